"""Emulated radios on a simulated channel. The real drivers connect to them on 127.0.0.1.

`virtual.py` builds a whole bench. `emulated_pluto.py` and `soapy/` answer the drivers' calls.
`medium.py` keeps the time and the radios' queues, and `propagation.py` computes what is received.
"""
