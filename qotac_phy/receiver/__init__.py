"""The access point's side: from samples to a resource grid and a channel estimate.

Start with `decode_burst` in `decode.py`, which has all stages in order.
"""
