"""Emulated radios behind a SoapySDR plug-in, one class for each real module."""
