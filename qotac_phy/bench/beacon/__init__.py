"""Synchronise devices by radio, with beacons that the access point broadcasts.

`message` and `waveform` define the format, and `detector` finds beacons in a stream of samples.
On a device, `follower` decides what to transmit, and `follow` connects it to a radio or to files.
At the access point, `downlink` sends the beacons, and `scheduler` decides what they announce.
"""
