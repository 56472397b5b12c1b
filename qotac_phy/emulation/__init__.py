"""Emulated radios on one simulated medium, which the real drivers talk to on 127.0.0.1."""
