"""Check drivers, radios, the rate that their links sustain, and levels. It never searches."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import RadioError
from ..profile import Profile
from ..radio import pluto, soapy
from ..radio.base import RadioSettings, block_samples
from ..radio.connect import open_sink, open_source
from ..receiver.survey import Survey
from ..settings import require_within
from .bound import shortage

_SLOW = 0.9
_QUIETEST_DBFS = -66
_LOUDEST_PEAK_DBFS = -1


@dataclass(frozen=True)
class Check:
    """`outcome` is "ok", "note" or "fault". The text of the last two says what to do."""

    subject: str
    outcome: str
    text: str


def _drivers(named: Sequence[RadioSettings]) -> Iterator[Check]:
    for kind, load in (("pluto", pluto.load_driver), ("soapy", soapy.load_driver)):
        try:
            load()
        except RadioError as error:
            needed = any(radio.radio.startswith(kind) for radio in named)
            yield Check(f"{kind} driver", "fault" if needed else "note", str(error))
        else:
            yield Check(f"{kind} driver", "ok", "loads")


def _rate(name: str, profile: Profile, samples: int, elapsed_s: float, losses: int) -> Check:
    rate = samples / max(elapsed_s, 1e-9)
    text = f"{rate / 1e6:.2f} of {profile.sample_rate / 1e6:.2f} MS/s, with {losses} loss(es)"
    if losses or rate < _SLOW * profile.sample_rate:
        fix = "Lower sample_rate or the number of channels, and use a USB port without a hub"
        return Check(f"{name} rate", "fault", f"{text}. {fix}")
    return Check(f"{name} rate", "ok", text)


def _levels(name: str, survey: Survey) -> Iterator[Check]:
    for n, (rms, peak) in enumerate(zip(survey.rms_dbfs, survey.peak_dbfs, strict=True)):
        subject, text = f"{name} antenna {n}", f"RMS {rms:.0f} dBFS, peak {peak:.0f} dBFS"
        if peak < -290:
            yield Check(subject, "fault", "gives only zeros. Raise the gain, and check the port")
        elif peak > _LOUDEST_PEAK_DBFS or (
            survey.clipped_stretches and peak == survey.peak_dbfs.max()
        ):
            yield Check(subject, "fault", f"{text}: it clips. Lower the gain or add an attenuator")
        elif rms < _QUIETEST_DBFS:
            yield Check(subject, "note", f"{text}: near the converter's last bit. Raise the gain")
        else:
            yield Check(subject, "ok", text)


def _receiver(radio: RadioSettings, profile: Profile, seconds: float) -> Iterator[Check]:
    with open_source(radio, profile) as source:
        survey, first = Survey(source.antennas), source.read()
        start, blocks = time.monotonic(), [source.read()]
        while blocks[-1].end - first.end < seconds * profile.sample_rate:
            blocks = [*blocks[-63:], source.read()]
        elapsed_s = time.monotonic() - start
    yield Check(radio.radio, "ok", f"receives on {source.antennas} channel(s)")
    if message := shortage(profile, source.antennas):
        yield Check(radio.radio, "note", message)
    yield _rate(radio.radio, profile, blocks[-1].end - first.end, elapsed_s, source.overflows)
    for block in blocks:
        survey.add(block)
    yield from _levels(radio.radio, survey)


def _transmitter(radio: RadioSettings, profile: Profile, seconds: float) -> Iterator[Check]:
    silence = np.zeros(block_samples(profile), np.complex64)
    blocks = 1 + int(seconds * profile.sample_rate / len(silence))
    with open_sink(radio, profile) as sink:
        sink.write(silence)
        start = time.monotonic()
        for _ in range(blocks):
            sink.write(silence)
        elapsed_s, slips = time.monotonic() - start, sink.slips
    yield Check(radio.radio, "ok", "transmits (only silence was sent)")
    yield _rate(radio.radio, profile, blocks * len(silence), elapsed_s, slips)


def doctor(
    profile: Profile,
    receivers: Sequence[RadioSettings] = (),
    transmitters: Sequence[RadioSettings] = (),
    *,
    seconds: float = 1.0,
) -> list[Check]:
    """Check the drivers, then stream each named radio for `seconds` at the profile's settings."""
    require_within("seconds", seconds, 0.01, 600)
    checks = list(_drivers([*receivers, *transmitters]))
    for examine, radios in ((_receiver, receivers), (_transmitter, transmitters)):
        for radio in radios:
            try:
                checks += examine(radio, profile, seconds)
            except RadioError as error:
                checks.append(
                    Check(radio.radio, "fault", str(error).removeprefix(f"{radio.radio}: "))
                )
    return checks
