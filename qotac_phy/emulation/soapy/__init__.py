"""Emulated radios behind a SoapySDR plug-in. `models.py` has one class for each real module."""
