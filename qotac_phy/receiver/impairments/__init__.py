"""Impairments of the radios: how each is detected, and how it is removed from the samples."""
