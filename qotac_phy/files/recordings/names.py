"""Read the sample rate, centre frequency and channel count from a recording's file name."""

import re
from dataclasses import dataclass

_NUMBER = r"\d+(?:[._]\d+)?[kmg]?"
_RECORDERS = [
    re.compile(pattern)
    for pattern in (
        r"^gqrx_\d+_\d+_(?P<tuning>\d+)_(?P<rate>\d+)_fc$",
        r"^sigdigger_(?:\d{8}_\d{6}z_)?(?P<rate>\d+)_(?P<tuning>\d+)_float32_iq$",
        # Universal Radio Hacker, which writes an underscore for the decimal point.
        rf"-(?P<tuning>{_NUMBER})hz-(?P<rate>{_NUMBER})sps",
        # rtl_433
        r"_(?P<tuning>\d+(?:\.\d+)?m)_(?P<rate>\d+(?:\.\d+)?k)$",
        # SDR#, HDSDR, SDRuno and SDR++. A shorter number, as in 2.4GHz, only names a band.
        r"(?<![a-z\d.])(?P<tuning>\d{7,}|\d{5,}k)hz",
    )
]
_RATE = re.compile(r"(?<![\d.])(\d+(?:\.\d+)?[km]?)sps")
_CHANNELS = re.compile(r"(?<![a-z\d.])(\d+)ch(?![a-z\d])")


@dataclass(frozen=True)
class NameHints:
    """What a file's name states about its samples. Frequencies are in Hz."""

    sample_rate: float | None
    frequency: float | None
    channels: int
    #: True for Gqrx and SigDigger, which write 32-bit floats to files that end in `.raw`.
    floats: bool


def _hertz(text: str | None) -> float | None:
    """Convert text such as `2_5m` or `1024k` to Hz."""
    exponent = {"k": 3, "m": 6, "g": 9}.get((text or " ")[-1], 0)
    return float(f"{text.rstrip('kmg').replace('_', '.')}e{exponent}") if text else None


def read_name(stem: str) -> NameHints:
    """Return what a file name, without its suffix, states about the recording."""
    stem = stem.lower()
    fields = next((found.groupdict() for form in _RECORDERS if (found := form.search(stem))), {})
    rate, channels = _RATE.search(stem), _CHANNELS.search(stem)
    return NameHints(
        sample_rate=_hertz(fields.get("rate") or (rate[1] if rate else None)),
        frequency=_hertz(fields.get("tuning")),
        channels=int(channels[1]) if channels else 1,
        floats="rate" in fields and stem.startswith(("gqrx", "sigdigger")),
    )
