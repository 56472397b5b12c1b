"""The table of all flags that a burst's report can carry.

To add a flag:

1. Add a `_define(...)` entry below, and a row to the table of flags in `docs/files.md`.
2. Check its condition where the measurement is. `flags.MY_FLAG("a message")` makes the flag.

   - For the pilots or the samples, write a generator in `receiver/diagnose.py` that yields the
     flag. Add `*my_flags(...)` to the tuple `found` in `report` (`receiver/report.py`).
   - For the data, append the flag to `found` in `data_flags` (`schemes/combining/diagnose.py`).
   - A slow check, which only explains why a burst has other flags, belongs in `receiver/causes/`.
     It runs after the rows have been marked or withheld, and it does not change them.

The rest follows from the entry: whether rows are marked or withheld, whether a bench sends the
burst again, and the advice that `qotac inspect` prints.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum

from .results import Flag


class Severity(IntEnum):
    """What a flag does to the rows of its burst."""

    #: The rows are as good as any others.
    NOTE = 0
    #: The rows are delivered with `flagged` = 1, and their intervals may not hold.
    FLAGGED = 1
    #: The burst gives no rows.
    WITHHELD = 2


@dataclass(frozen=True)
class FlagType:
    """One row of the table. Call it with a message to get the `Flag` for a report."""

    code: str
    severity: Severity
    #: Whether the rows are damaged in a way that sending the burst again may mend.
    resend: bool
    #: What the user can do about it.
    advice: str

    def __call__(self, message: str) -> Flag:
        return Flag(self.code, message)


#: All flag types, by their code.
TABLE: dict[str, FlagType] = {}


def _define(code: str, severity: Severity, *, resend: bool, advice: str) -> FlagType:
    TABLE[code] = FlagType(code, severity, resend, advice)
    return TABLE[code]


CUT = _define(
    "cut",
    Severity.WITHHELD,
    resend=True,
    advice="bursts are cut short: if samples were lost, lower the sample rate",
)
LATE_START = _define(
    "late_start",
    Severity.WITHHELD,
    resend=True,
    advice="switch the transmitters' amplifiers on earlier, and record without a trigger",
)
OTHER_PROFILE = _define(
    "other_profile",
    Severity.WITHHELD,
    resend=True,
    advice="wrong profile: the bursts were sent with another profile",
)
OTHER_VERSION = _define(
    "other_version",
    Severity.WITHHELD,
    resend=True,
    advice="the bursts have another frame format; upgrade qotac-phy",
)
HEADER = _define(
    "header",
    Severity.WITHHELD,
    resend=True,
    advice="headers cannot be decoded: the signal is too weak, or the devices are out of step",
)
BURST_NUMBERS = _define(
    "burst_numbers",
    Severity.WITHHELD,
    resend=True,
    advice="the devices send different burst numbers: start them together",
)
OUT_OF_STEP = _define(
    "out_of_step",
    Severity.WITHHELD,
    resend=True,
    advice="devices out of step in time: synchronise them with qotac bench, or raise max_delay_us",
)
DUPLICATE = _define(
    "duplicate",
    Severity.WITHHELD,
    resend=False,
    advice="a burst number came twice, and the better copy was kept",
)
UNDEFINED = _define(
    "undefined",
    Severity.WITHHELD,
    resend=True,
    advice="the function has no value over the devices that were heard: check the missing devices",
)
LOST_SAMPLES = _define(
    "lost_samples",
    Severity.FLAGGED,
    resend=True,
    advice="a radio or its computer cannot keep up: lower the sample rate, or use larger buffers",
)
GAIN_STEP = _define(
    "gain_step",
    Severity.FLAGGED,
    resend=True,
    advice="turn off the receiver's automatic gain control (AGC), and set a fixed gain",
)
DELAY_SPREAD = _define(
    "delay_spread",
    Severity.FLAGGED,
    resend=False,
    advice="raise max_echo_us in the profile of the access point and of every device",
)
COLLIDED = _define(
    "collided",
    Severity.FLAGGED,
    resend=True,
    advice="something disturbs parts of the bursts: look for other transmitters in the band",
)
CHECKS = _define(
    "checks",
    Severity.FLAGGED,
    resend=True,
    advice="the data are worse than the pilots predict: look for interference or distortion",
)
SILENT = _define(
    "silent",
    Severity.FLAGGED,
    resend=True,
    advice="a device is not heard: check its gain, its antenna and its timing",
)
CUT_OFF = _define(
    "cut_off",
    Severity.FLAGGED,
    resend=False,
    advice="the precoder mutes a weak device: lower inversion_cutoff, or use another precoder",
)
CLIPPED = _define(
    "clipped", Severity.FLAGGED, resend=False, advice="clipping: lower the receiver's gain"
)
INTERFERENCE = _define(
    "interference",
    Severity.FLAGGED,
    resend=False,
    advice="strong interference comes from one direction: try another center_frequency",
)
DELAY = _define(
    "delay",
    Severity.FLAGGED,
    resend=False,
    advice="devices nearly out of step in time: synchronise them with qotac bench, or raise "
    "max_delay_us",
)
OFFSET = _define(
    "offset",
    Severity.FLAGGED,
    resend=False,
    advice="the devices' CFOs differ: share a clock, or synchronise them with qotac bench",
)
MOTION = _define(
    "motion",
    Severity.FLAGGED,
    resend=False,
    advice="the channel fades too fast: raise the sample rate, or use fewer devices",
)
PRIOR = _define(
    "prior",
    Severity.FLAGGED,
    resend=False,
    advice="the readings do not follow the profile's prior: learn a new one with qotac fit",
)
STALE = _define(
    "stale",
    Severity.FLAGGED,
    resend=False,
    advice="the precoding weights are out of date: share a clock, or use spreading",
)
WEAK = _define(
    "weak",
    Severity.FLAGGED,
    resend=False,
    advice="the results are little better than a guess: raise the SNR, or use more antennas",
)
INEXACT = _define(
    "inexact",
    Severity.FLAGGED,
    resend=True,
    advice="rows of an exact stream fail their checksum: raise the SNR, or lower base",
)
SWAPPED = _define(
    "swapped",
    Severity.NOTE,
    resend=False,
    advice="I and Q are swapped in the capture, which the receiver has undone",
)


def severity_of(found: Iterable[Flag]) -> Severity:
    """Return the highest severity among some flags, or `NOTE` if there are none."""
    return max((TABLE[flag.code].severity for flag in found), default=Severity.NOTE)


def needs_resending(found: Iterable[Flag]) -> bool:
    """Return True if any of the flags marks damage that sending the burst again may mend."""
    return any(TABLE[flag.code].resend for flag in found)
