"""Files in and out: profiles, readings, recordings and results."""
