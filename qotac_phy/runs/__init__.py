"""Whole runs: simulate, transmit, replay, receive and inspect."""
