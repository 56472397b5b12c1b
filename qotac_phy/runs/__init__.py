"""Complete runs, from readings or samples to results: simulate, transmit, replay and so on."""
