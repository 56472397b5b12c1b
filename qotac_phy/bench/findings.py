"""The result of one of `doctor`'s checks."""

from dataclasses import dataclass

#: The advice for a radio that loses samples.
THROUGHPUT_ADVICE = "Lower sample_rate or the number of channels, and use a USB port without a hub"


@dataclass(frozen=True)
class Check:
    """The result of one check.

    `outcome` is "ok", "note" or "fault". For a note or a fault, `text` says what to do.
    """

    subject: str
    outcome: str
    text: str
