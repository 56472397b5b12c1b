"""The transmitter of one device, which turns readings into bursts of samples.

`device.py` asks the scheme for the data, `grid.py` adds the pilots and the header to them, and
`modulate.py` is the OFDM modulator.
"""
