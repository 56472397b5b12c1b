"""Open a radio by its address."""

from functools import partial

from ..errors import require
from ..profile import Profile
from . import pluto, soapy, zeromq
from .base import RadioSettings, Sink, Source, open_watched


def is_radio(target: str) -> bool:
    """Return True if the text is a radio's address, and not the name of a file."""
    return target.startswith(("pluto:", "soapy:")) or is_stream(target)


def is_stream(target: str) -> bool:
    """Return True if the address is that of a ZeroMQ stream, which has no hardware behind it."""
    return target.startswith("zmq:")


def _split(settings: RadioSettings) -> tuple[bool, str]:
    forms = "zmq:tcp://HOST:PORT, pluto:URI or soapy:ARGS"
    require(is_radio(settings.radio), f"{settings.radio}: a radio is {forms}")
    kind, _, address = settings.radio.partition(":")
    return kind == "pluto", address


def check_address(settings: RadioSettings) -> None:
    """Refuse an address that names no single radio. This opens nothing, so it is quick."""
    is_pluto, address = _split(settings)
    if not is_stream(settings.radio):
        (pluto if is_pluto else soapy).check_address(address, settings.radio)


def load_driver(radio: str) -> None:
    """Import the driver for an address, or raise an error with how to install it."""
    (zeromq if is_stream(radio) else pluto if radio.startswith("pluto") else soapy).load_driver()


def open_source(settings: RadioSettings, profile: Profile) -> Source:
    """Open a radio for receiving, at the profile's frequency and sample rate."""
    is_pluto, address = _split(settings)
    if is_stream(settings.radio):
        return zeromq.ZmqSource(address, settings, profile)
    return (pluto.PlutoSource if is_pluto else soapy.SoapySource)(address, settings, profile)


def open_sink(settings: RadioSettings, profile: Profile, watched: bool = True) -> Sink:
    """Open a radio for transmitting. Use the result in a `with` block.

    With `watched`, a watchdog process silences the radio if this process dies.
    """
    is_pluto, address = _split(settings)
    if is_stream(settings.radio):  # A socket falls silent by itself when its process dies.
        return zeromq.ZmqSink(address, settings, profile)
    opener = partial(pluto.PlutoSink if is_pluto else soapy.SoapySink, address, settings, profile)
    return open_watched(settings.radio, opener) if watched else opener()


def silence(radio: str) -> None:
    """Silence the radio at this address, after the process that used it has died."""
    settings = RadioSettings(radio=radio)
    is_pluto, address = _split(settings)
    (pluto.silence if is_pluto else soapy.silence)(address, settings)


def can_share(radio: str) -> bool:
    """Return True if one process can receive on this radio while another transmits on it."""
    return radio.startswith("pluto:ip:")
