"""The simulated channel: fading and multipath, and the impairments of the radios at both ends."""
