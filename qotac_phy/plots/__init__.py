"""Figures of results, recordings, sweeps and the paper's experiments."""
