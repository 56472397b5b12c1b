"""Read the devices' sensor readings from tables."""
