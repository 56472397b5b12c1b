"""The result of one of `doctor`'s checks."""

from dataclasses import dataclass

#: The advice for a radio that loses samples.
THROUGHPUT_ADVICE = "Lower sample_rate or the number of channels, and use a USB port without a hub"


@dataclass(frozen=True)
class Check:
    """The result of one check that `doctor` has made.

    Attributes:
        subject: What was checked, such as a driver, a radio's sample rate or this host.
        outcome: "ok", "note" or "fault".
        text: What was found. For a note or a fault, it also says what to do.

    Example:
        Without any radios, only the drivers and this host are checked.

        >>> from qotac_phy import Profile, Stream, doctor
        >>> checks = doctor(Profile(devices=2, f=Stream("mean", (0, 50))))
        >>> [check.subject for check in checks]
        ['pluto driver', 'soapy driver', 'this host']
    """

    subject: str
    outcome: str
    text: str
