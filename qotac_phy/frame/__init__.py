"""The frame format, which the devices and the access point share. `docs/frame.md` specifies it.

- `layout.py` says where each subcarrier, OFDM symbol and resource element lies in a burst.
- `training.py` makes the known signals: the preamble, the signature and the pilots.
- `header.py` encodes the burst's number, and `energy_header.py` sends it without pilots.
- `codec.py` maps readings to the values that are sent, and sums of values back to results.
"""
