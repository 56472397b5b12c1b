"""Synchronise a bench of radios, and schedule its bursts.

The access point measures each device's timing and carrier frequency offset (CFO) from the bursts
that it receives. It tells each device when to send its next burst, and with what correction. The
devices only carry out these orders.

Start with `run.py`. `session.py` has the main loop, `scheduler.py` decides who sends when,
`tracker.py` estimates a device's clock, and `node.py` is the device's side.
"""
