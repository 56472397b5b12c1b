"""A device's side: readings in, bursts of samples out."""
