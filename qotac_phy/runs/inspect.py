"""Find out what a recording holds, and why its bursts fail."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .. import flags
from ..dsp import finite_runs
from ..errors import InputError
from ..files.output import check_outputs
from ..files.recordings.capture import Capture, Pipe, options_of
from ..files.recordings.capture_options import CaptureOptions
from ..files.recordings.opening import open_with_options
from ..files.recordings.recording import recording_paths
from ..files.text import StrPath
from ..metrics.bound import shortage
from ..metrics.synthetic import DEMO_PROFILE
from ..profile import Profile
from ..results import Burst, Results
from ..schemes import SchemeChoice, layout_of
from .collect import Reception, mostly_bad
from .format_detection import better_options
from .missed_bursts import explain_missed_bursts
from .playback import Playback, Progress
from .replay import CaptureLike, as_capture, copy_capture, profile_for, warn_of_no_channel
from .survey import Survey

MAX_BURSTS = 100_000
_DETAILED_BURSTS = 20
# `to_db` returns -300 dB for a power of zero.
_SILENCE_DBFS = -290


@dataclass(eq=False, kw_only=True)
class Inspection:
    """What `inspect` found in a recording.

    Attributes:
        capture: The recording.
        profile: The profile that was given, or that the recording holds. If it is None, the bursts
            are counted but not decoded.
        decoded_rate: The sample rate in Hz to which the positions of the bursts refer.
        reception: The counts of bursts, rows and flags.
        bursts: The reports of the first 100,000 bursts. To save memory, only the first 20 delivered
            bursts keep their rows and their channel estimate on every subcarrier.
        findings: Sentences that say what is wrong, and what to do about it.

    Example:
        >>> import tempfile
        >>> from qotac_phy import Channel, Profile, Stream, inspect, simulate
        >>> profile = Profile(devices=2, f=Stream("mean", (0, 50)))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = simulate(profile, Channel(antennas=4), bursts=2, record=f"{folder}/run")
        ...     found = inspect(f"{folder}/run")
        >>> found.findings, found.reception.bursts_received, found.summary()["antennas"]
        ([], 2, 4)
    """

    capture: Capture
    profile: Profile | None
    decoded_rate: float
    reception: Reception
    bursts: list[Burst] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)
    _survey: Survey
    _suggested_options: CaptureOptions | None = None

    def summary(self) -> dict[str, Any]:
        """Return what was found as plain values, which can be written as JSON.

        Returns:
            The dictionary that `qotac inspect --json` prints. It also has the RMS, peak and DC
            level of each antenna, as `rms_dbfs`, `peak_dbfs` and `dc_dbfs`.
        """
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


def survey_of(inspection: Inspection) -> Survey:
    """Return the recording's levels and spectrum, which are not part of the public interface."""
    return inspection._survey


def suggested_options(inspection: Inspection) -> CaptureOptions | None:
    """Return the options with which the recording decodes clearly better, if any were found."""
    return inspection._suggested_options


def _format_findings(found: Inspection, profile: Profile) -> Iterator[str]:
    """Yield a finding if the recording decodes clearly better with other options."""
    capture, survey = found.capture, found._survey
    all_zero = survey.peak_dbfs.max() < _SILENCE_DBFS
    centre = 0 if all_zero else (survey.occupied_band() or [0])[0]
    if better := better_options(capture, profile, centre if mostly_bad(found.reception) else None):
        cause, found._suggested_options = better
        given, flags = options_of(capture).flags(), better[1].flags()
        new = flags[len(given) :] if flags[: len(given)] == given else flags
        yield f"{cause}: the bursts decode with {' '.join(new)}"
    elif all_zero:
        yield "no signal: every sample is zero or invalid"


def _no_burst_finding(survey: Survey, rate: float) -> str:
    """Use the spectrum to explain why no burst was found."""
    if (band := survey.occupied_band()) is None:
        return (
            "no signal: nothing is stronger than the noise. Check the frequency, gains and cables"
        )
    centre_khz, width_khz = (x * rate / 1e3 for x in band)
    return (
        f"a signal {width_khz:.0f} kHz wide lies at {centre_khz:+.0f} kHz, but has no preamble. "
        "It may belong to another system, the sample rate or type may be wrong, or the devices "
        "may not be synchronised"
    )


def _findings(found: Inspection, profile: Profile) -> Iterator[str]:
    """Yield one sentence for each problem. A wrong file format comes first."""
    reception, survey, capture = found.reception, found._survey, found.capture
    # Without a profile, finding a preamble is the best possible outcome, so nothing else is tried.
    unknown = found.profile is None and found.bursts
    causes = [] if unknown else list(_format_findings(found, profile))
    yield from causes
    if causes and not any(burst.number is not None for burst in found.bursts):
        return
    missed = None
    if found.profile and mostly_bad(reception) and flags.LATE_START.code not in reception.flags:
        missed = explain_missed_bursts(capture, profile)
    if missed:
        yield missed
    elif not found.bursts:
        yield _no_burst_finding(survey, capture.sample_rate or profile.sample_rate)
    if survey.clipped_stretches and "clipped" not in reception.flags:
        yield flags.CLIPPED.advice
    if found.profile is None:
        if found.bursts:
            yield f"{len(found.bursts)} bursts were found; give --profile to decode them"
        return
    for code, count in reception.flags.most_common():
        advice = f". Advice: {flags.TABLE[code].advice}"
        yield f"{count} burst(s): {reception.messages[code]}{advice}"
    heard = [burst.measurement.heard for burst in found.bursts if burst.measurement is not None]
    if heard and not reception.rows and not reception.bursts_withheld:
        never = ", ".join(map(str, np.flatnonzero(~np.any(heard, axis=0))))
        yield "there are only sounding bursts, which carry no data" + (
            f". Device {never} was never heard" if never else ""
        )
    if reception.bursts_missing:
        yield f"{reception.bursts_missing} burst number(s) are missing between those delivered"
    if message := shortage(profile, capture.antennas):
        yield message


def _without_details(burst: Burst) -> Burst:
    """Return a smaller report, with the centre subcarrier's channel and only the row count."""
    measurement = burst.measurement
    if measurement is not None:
        measurement = replace(
            measurement,
            channel=measurement.channel.take([measurement.channel.shape[-1] // 2], axis=-1),
        )
    index = burst.results.index
    rows = Results(index=np.broadcast_to(index[:1].copy(), index.shape))
    return replace(burst, measurement=measurement, results=rows, centred_sums=None)


def inspect(
    capture: CaptureLike,
    profile: Profile | None = None,
    *,
    scheme: SchemeChoice = None,
    annotate: StrPath | None = None,
    progress: Progress | None = None,
) -> Inspection:
    """Measure the levels and the spectrum of a recording, decode it, and explain any failure.

    If most bursts fail, other sample rates, sample types and antenna layouts are tried.

    Parameters:
        capture: A file name, a list of file names, or the result of `open_capture`.
        profile: The link's profile. The default is the profile that the recording holds.
        scheme: A built-in name or an instance of `Scheme`, in place of the profile's scheme.
        annotate: If given, a SigMF copy with an annotation for each burst is written there.
        progress: A function that is called with the samples done so far and their total.

    Returns:
        An `Inspection`. Its `findings` are empty if nothing is wrong.

    Example:
        One of the three devices is silent in this recording.

        >>> import tempfile
        >>> from qotac_phy import Channel, Profile, Stream, inspect, simulate
        >>> profile = Profile(devices=3, f=Stream("mean", (0, 50)))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = simulate(profile, Channel(silent_devices=[2]), bursts=2, record=f"{folder}/run")
        ...     found = inspect(f"{folder}/run")
        >>> "device 2 not heard" in found.findings[0]
        True
    """
    capture = as_capture(capture)
    capture = open_with_options(options_of(capture)) if isinstance(capture, Pipe) else capture
    warn_of_no_channel(capture)
    check_outputs(recording_paths(annotate), capture.paths)
    profile = profile_for(capture, profile, scheme)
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
        found.findings += _format_findings(found, trial)
        return found
    for bursts in playback.bursts(progress):
        for burst in bursts:
            found.reception.count(burst)
            if len(found.bursts) < MAX_BURSTS:
                detailed = found.reception.bursts_received <= _DETAILED_BURSTS
                found.bursts.append(burst if detailed else _without_details(burst))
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
