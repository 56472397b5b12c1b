"""Say what a recording holds, and why its bursts fail."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..dsp import finite_runs
from ..errors import InputError
from ..files.output import check_outputs
from ..files.recordings.capture import Capture, Pipe
from ..files.recordings.capture_options import CaptureOptions
from ..files.recordings.opening import open_with_options
from ..files.recordings.recording import recording_paths
from ..files.text import StrPath
from ..metrics.bound import shortage
from ..metrics.synthetic import DEMO_PROFILE
from ..profile import Profile
from ..results import Burst, Results
from ..schemes import layout_of
from .collect import Reception
from .format_detection import better_options
from .playback import Playback, Progress
from .replay import CaptureLike, as_capture, copy_capture, warn_of_no_channel
from .survey import Survey

MAX_BURSTS = 100_000
_BURSTS_IN_FULL = 20
_ADVICE = {
    "other_profile": "wrong profile: the bursts were sent under another one",
    "other_version": "the bursts have another frame format; upgrade qotac-phy",
    "clipped": "clipping: lower the receiver's gain",
    "out_of_step": "devices out of step: lock them with qotac bench, or raise max_delay_us",
    "delay": "devices out of step, or nearly: lock them with qotac bench, or raise max_delay_us",
    "offset": "devices out of step in frequency: share a clock, or lock them with qotac bench",
    "burst_numbers": "devices out of step by whole bursts: start them together",
    "header": "headers fail: the signal is too weak, or the devices are out of step",
}


@dataclass(eq=False, kw_only=True)
class Inspection:
    capture: Capture
    #: The profile that was given or carried. Without one, bursts are only counted.
    profile: Profile | None
    #: The sample rate in which the bursts' positions count.
    decoded_rate: float
    reception: Reception
    #: The first 100,000 reports. Only the first few keep their rows and their whole channel.
    bursts: list[Burst] = field(default_factory=list)
    #: What is wrong, and what to do about it.
    findings: list[str] = field(default_factory=list)
    _survey: Survey
    #: How the capture decodes far better.
    _better: CaptureOptions | None = None

    def summary(self) -> dict[str, Any]:
        """As `qotac inspect --json` prints it."""
        capture, survey = self.capture, self._survey
        return {
            "antennas": capture.antennas,
            "samples": capture.length,
            "datatype": capture.datatype,
            "sample_rate": capture.sample_rate,
            "center_frequency": capture.center_frequency,
            "description": capture.description,
            "rms_dbfs": survey.rms_dbfs.round(1).tolist(),
            "peak_dbfs": survey.peak_dbfs.round(1).tolist(),
            "dc_dbfs": survey.dc_dbfs.round(1).tolist(),
            "bursts_received": self.reception.bursts_received,
            "bursts_withheld": self.reception.bursts_withheld,
            "rows": self.reception.rows,
            "findings": self.findings,
            "bursts": [burst.summary() for burst in self.bursts],
        }


def _misread(found: Inspection, profile: Profile) -> Iterator[str]:
    """What is wrong with the capture's description, if anything is."""
    capture, survey = found.capture, found._survey
    nothing = survey.peak_dbfs.max() < -290
    centre = 0 if nothing else (survey.occupied_band() or [0])[0]
    if better := better_options(capture, profile, centre if found.reception._mostly_bad else None):
        cause, found._better = better
        given, flags = capture._options.flags(), better[1].flags()
        new = flags[len(given) :] if flags[: len(given)] == given else flags
        yield f"{cause}: the bursts decode with {' '.join(new)}"
    elif nothing:
        yield "no signal: every sample is zero or invalid"


def _no_burst(survey: Survey, rate: float) -> str:
    if (band := survey.occupied_band()) is None:
        return "no signal: nothing stands above the noise. Check the frequency, gains and cables"
    centre_khz, width_khz = (x * rate / 1e3 for x in band)
    return (
        f"a signal {width_khz:.0f} kHz wide lies at {centre_khz:+.0f} kHz, but has no preamble: "
        "another system, a wrong sample rate or type, or devices on free-running crystals"
    )


def _findings(found: Inspection, profile: Profile) -> Iterator[str]:
    tally, survey, capture = found.reception, found._survey, found.capture
    # Without a profile, a burst of any other is all that there is to find.
    unknown = found.profile is None and found.bursts
    causes = [] if unknown else list(_misread(found, profile))
    yield from causes
    if causes and not any(burst.number is not None for burst in found.bursts):
        return
    if not found.bursts:
        yield _no_burst(survey, capture.sample_rate or profile.sample_rate)
    if survey.clipped_stretches and "clipped" not in tally.flags:
        yield _ADVICE["clipped"]
    if found.profile is None:
        if found.bursts:
            yield f"{len(found.bursts)} bursts were found; give --profile to decode them"
        return
    for code, count in tally.flags.most_common():
        advice = f". Likely cause: {_ADVICE[code]}" if code in _ADVICE else ""
        yield f"{count} burst(s): {tally.messages[code]}{advice}"
    if tally.bursts_missing:
        yield f"{tally.bursts_missing} burst number(s) are missing between those delivered"
    if message := shortage(profile, capture.antennas):
        yield message


def _slim(burst: Burst) -> Burst:
    """A report without its bulk. The rows keep only their count."""
    seen = burst.measurement
    if seen is not None:
        seen = replace(seen, channel=seen.channel.take([seen.channel.shape[-1] // 2], axis=-1))
    index = burst.results.index
    rows = Results(index=np.broadcast_to(index[:1].copy(), index.shape))
    return replace(burst, measurement=seen, results=rows, _sums=None)


def inspect(
    capture: CaptureLike,
    profile: Profile | None = None,
    *,
    annotate: StrPath | None = None,
    progress: Progress | None = None,
) -> Inspection:
    """Survey and decode a recording. `annotate` names a SigMF copy with the bursts marked."""
    capture = as_capture(capture)
    capture = open_with_options(capture._options) if isinstance(capture, Pipe) else capture
    warn_of_no_channel(capture)
    check_outputs(recording_paths(annotate), capture.paths)
    profile = profile or capture.profile
    trial = profile or replace(
        DEMO_PROFILE,
        sample_rate=min(max(capture.sample_rate or 2e6, 1e3), 2e6),
        center_frequency=capture.center_frequency or DEMO_PROFILE.center_frequency,
    )
    found = Inspection(
        capture=capture,
        profile=profile,
        decoded_rate=trial.sample_rate,
        reception=Reception(),
        _survey=Survey(capture.antennas),
    )
    for block, _ in capture.blocks():
        for run in finite_runs(block):
            found._survey.add(run)
    try:
        playback = Playback(capture, trial)
    except InputError as error:
        found.findings = [f"wrong sample rate: {error}"]
        found.findings += _misread(found, trial)
        return found
    for bursts in playback.bursts(progress):
        for burst in bursts:
            found.reception.count(burst)
            if len(found.bursts) < MAX_BURSTS:
                in_full = found.reception.bursts_received <= _BURSTS_IN_FULL
                found.bursts.append(burst if in_full else _slim(burst))
    found.findings = list(_findings(found, trial))
    if annotate is not None:
        length = round(layout_of(trial).burst_samples / playback.ratio)
        marks = [
            (
                round(burst.position / playback.ratio),
                length,
                "unreadable burst" if burst.number is None else f"burst {burst.number}",
                "; ".join(flag.message for flag in burst.flags),
            )
            for burst in found.bursts
        ]
        copy_capture(capture, annotate, profile, marks)
    return found
