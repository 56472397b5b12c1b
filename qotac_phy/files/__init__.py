"""Read and write files: profiles, sensor readings, recordings of IQ samples, and results."""
