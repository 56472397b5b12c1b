"""Whole runs: simulate, replay, receive live, and a bench of radios."""
