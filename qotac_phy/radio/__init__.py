"""Sources and sinks of samples: the simulated loopback, the PlutoSDR and SoapySDR radios."""
