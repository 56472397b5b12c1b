"""Any radio with a SoapySDR module, through the Python binding."""

from .endpoint import check_address, load_driver, silence
from .sink import SoapySink
from .source import SoapySource

__all__ = ["SoapySink", "SoapySource", "check_address", "load_driver", "silence"]
