"""Read and write recordings of IQ samples."""
