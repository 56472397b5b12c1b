"""Facts about each SoapySDR module that its interface does not report.

Each fact was read in the module's source code.
"""

from dataclasses import dataclass, field

_LIME_QUEUE = 2**17
# LimeSuite keeps 16 USB transfers in flight, each of a few packets of 1020 samples.
_LIME_IN_FLIGHT = 16 * 4 * 1020
_HACKRF_BUFFER, _HACKRF_BUFFERS, _HACKRF_IN_FLIGHT = 2**17, 3, 4


@dataclass(frozen=True, kw_only=True)
class Module:
    """The special behaviour of one module. The defaults are for an unknown module."""

    #: Arguments for the transmit stream. They shorten a queue that would hold seconds.
    stream_args: dict[str, str] = field(default_factory=dict)
    #: Arguments for the receive stream. They shorten buffers that would arrive too seldom.
    receive_args: dict[str, str] = field(default_factory=dict)
    #: At most this many samples lie between a write and the antenna.
    queue_samples: int = 2**17
    #: The module sends only whole buffers of this size, even at the end of a burst.
    buffer_samples: int = 1
    #: The hardware time continues between programs, so another program may have set it.
    keeps_time: bool = True
    #: The hardware time advances even if the radio only transmits.
    tells_time: bool = True
    #: Several receive channels are aligned only if they start at a given hardware time.
    timed_start: bool = False
    #: With more receive channels than this, the timestamps are not valid.
    stamped_channels: int | None = None
    #: A warning for anyone who opens this module.
    advice: str = ""


PLUTO_ADVICE = (
    "SoapySDR's Pluto module searches for radios, cannot tell two of them apart, and reports no "
    "lost samples. Use pluto:URI"
)

_MODULES = {
    "b200": Module(keeps_time=False, timed_start=True),
    "uhd": Module(timed_start=True),
    "lime": Module(
        stream_args={"bufferLength": str(_LIME_QUEUE)},
        queue_samples=_LIME_QUEUE + _LIME_IN_FLIGHT,
        keeps_time=False,
        tells_time=False,
    ),
    "hackrf": Module(
        stream_args={"buffers": str(_HACKRF_BUFFERS)},
        queue_samples=(_HACKRF_BUFFERS + _HACKRF_IN_FLIGHT + 1) * _HACKRF_BUFFER,
        buffer_samples=_HACKRF_BUFFER,
    ),
    "bladerf": Module(queue_samples=33 * 4096, keeps_time=False, stamped_channels=1),
    # By default it delivers 131,072 samples at a time. These buffers hold 16,384 samples of two
    # bytes each, and there are more of them, so that the queue still lasts a second.
    "rtlsdr": Module(receive_args={"bufflen": "32768", "buffers": "64"}, keeps_time=False),
    "pluto": Module(advice=PLUTO_ADVICE),
}


def driver_name(args: str) -> str:
    """Return the value of `driver=` in a radio's arguments, or an empty text."""
    pairs = (part.partition("=") for part in args.lower().split(","))
    return next((value.strip() for key, _, value in pairs if key.strip() == "driver"), "")


def identify(*names: str) -> Module:
    """Return the module that matches a driver's name, its key or its hardware key."""
    text = " ".join(names).lower()
    return next((module for name, module in _MODULES.items() if name in text), Module())
