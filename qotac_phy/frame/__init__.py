"""The waveform that both ends share. `docs/frame.md` is its specification."""
