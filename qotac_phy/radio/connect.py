"""Open a radio by its address."""

from ..errors import require
from ..profile import Profile
from .base import RadioSettings, Sink, Source
from .pluto import PlutoSink, PlutoSource
from .soapy import SoapySink, SoapySource


def is_radio(target: str) -> bool:
    return target.startswith(("pluto:", "soapy:"))


def _split(settings: RadioSettings) -> tuple[bool, str]:
    require(is_radio(settings.radio), f"{settings.radio}: a radio is pluto:URI or soapy:ARGS")
    kind, _, address = settings.radio.partition(":")
    return kind == "pluto", address


def open_source(settings: RadioSettings, profile: Profile) -> Source:
    pluto, address = _split(settings)
    return (PlutoSource if pluto else SoapySource)(address, settings, profile)


def open_sink(settings: RadioSettings, profile: Profile) -> Sink:
    pluto, address = _split(settings)
    return (PlutoSink if pluto else SoapySink)(address, settings, profile)
