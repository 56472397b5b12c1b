"""Sources and sinks of samples: the loopback, PlutoSDR and SoapySDR."""
