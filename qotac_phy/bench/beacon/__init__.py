"""Synchronise devices by radio, with beacons that the access point broadcasts.

| module | job |
|---|---|
| `message`, `waveform` | Define the beacon's format. |
| `detector` | Finds beacons in a stream of samples. |
| `follower` | Decides what a device transmits, and when. |
| `on_radio`, `on_samples` | Run a device on a radio, or on recordings and ZeroMQ streams. |
| `downlink`, `output` | Make the stream of beacons, and write it. |
| `scheduler`, `pool` | Decide what a bench's beacons ask for, and start its local devices. |
| `settings`, `check` | Check a profile and its radios, and try the downlink for `doctor`. |
"""
