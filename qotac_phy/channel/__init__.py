"""The simulated air: fading, the devices' errors and the receiving radio's faults."""
