"""Compute the functions from a recording."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress

from ..errors import InputError, require
from ..files.output import check_outputs
from ..files.readings.load import Readings
from ..files.recordings.capture import Capture, Pipe, tracks_of
from ..files.recordings.opening import open_capture
from ..files.recordings.recording import NO_CHANNEL, new_recording, recording_paths
from ..files.text import StrPath
from ..metrics.bound import warn_of_shortage
from ..plugins import Choice
from ..profile import Profile
from ..results import Burst
from ..schemes import SchemeChoice, is_built_in, missing_scheme, scheme_name, with_scheme
from .collect import Reception, collecting
from .format_detection import align_antennas
from .interrupt import deferred_interrupt, stop_requests
from .playback import Playback, Progress
from .scoring import RecordingScore

log = logging.getLogger(__name__)

CaptureLike = Capture | StrPath | Sequence[StrPath]


def as_capture(capture: CaptureLike) -> Capture:
    return capture if isinstance(capture, Capture) else open_capture(capture)


def warn_of_no_channel(capture: Capture) -> None:
    """Warn if the recording holds a device's transmitted samples, and not received ones."""
    if any(NO_CHANNEL in str(t.metadata.get("core:description")) for t in tracks_of(capture)):
        log.warning(
            "%s: each transmit file is treated as one antenna, so no channel was involved: there "
            "is no fading, no noise and no over-the-air sum. To get them, use "
            "qotac simulate --values",
            capture.name,
        )


def profile_for(capture: Capture, profile: Profile | None, scheme: SchemeChoice) -> Profile | None:
    """Return the profile with which to decode a recording: the given one, or else its own.

    If the recording was made with a user's scheme, that scheme must be given.
    """
    recorded = capture.profile if profile is None else None
    with suppress(InputError):  # A given profile may replace one that cannot be read.
        recorded = capture.profile
    if (chosen := profile or recorded) is None:
        return None
    chosen = with_scheme(chosen, scheme)
    if recorded is not None and not is_built_in(recorded):
        require(
            chosen.custom_scheme and chosen.scheme == recorded.scheme,
            f"{capture.name}: {missing_scheme(scheme_name(recorded))}",
        )
    return chosen


def replay(
    capture: CaptureLike,
    profile: Profile | None = None,
    *,
    out: StrPath | None = None,
    reports: StrPath | None = None,
    scheme: SchemeChoice = None,
    combiner: Choice = None,
    keep_cells: bool = False,
    progress: Progress | None = None,
    values: Readings | None = None,
    on_burst: Callable[[Burst], None] | None = None,
) -> Reception:
    """Decode a recording, and compute the functions.

    Parameters:
        capture: A file name, a list of file names, or the result of `open_capture`.
        profile: The settings of the link. The default is the profile that the recording holds.
        out: Write the rows to this `.csv`, `.jsonl`, `.npy` or `.mat` file as they are decoded, and
            do not keep them in memory. If there are no rows, the file is left as it was.
        reports: Write one line of JSON for each burst to this file.
        scheme: A built-in name or an instance of `Scheme`, in place of the profile's scheme.
        combiner: A built-in name or a function, in place of the MMSE combiner.
        keep_cells: Keep y and H of each resource element in `Burst.cells`.
        progress: A function that is called with the samples done so far and their total.
        values: The readings that were sent, from `line_up`. The rows then get `true_f` and
            `true_g`, and the result's `scores` has the NMSE.
        on_burst: A function that is called with the report of each burst.

    Returns:
        A `Reception`, with the counts of bursts and flags. Without `out`, it also has the rows.

    Raises:
        InputError: If the recording cannot be read, or it holds no profile and none is given.

    Example:
        >>> import tempfile
        >>> from qotac_phy import Channel, Profile, Stream, replay, simulate
        >>> profile = Profile(devices=2, f=Stream("mean", (0, 50)))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = simulate(profile, Channel(snr_db=40), f=[[10], [30]], record=f"{folder}/run")
        ...     replay(f"{folder}/run").results.f.round()
        array([20.])
    """
    capture = as_capture(capture)
    profile = profile_for(capture, profile, scheme)
    if profile is None:
        raise InputError(f"{capture.name}: carries no profile; give one with --profile")
    check_outputs([out, reports], capture.paths)
    score = None if values is None else RecordingScore(profile, values)
    # For a pipe, Ctrl-C is the normal end of the input. For a file, it interrupts the run, and the
    # rows so far are kept in a file of their own.
    live = isinstance(capture, Pipe)
    interruption = stop_requests if live else deferred_interrupt
    with collecting(out, reports, live, on_burst) as collector, interruption() as stop:
        warn_of_no_channel(capture)
        playback = Playback(align_antennas(capture, profile), profile, stop=stop)
        warn_of_shortage(profile, capture.antennas)
        for bursts in playback.bursts(progress, combiner, keep_cells):
            collector.add(list(map(score.add, bursts)) if score else bursts)
    reception = collector.reception
    reception.lost_samples = playback.lost_samples
    if score:
        reception.scores = score.figures(reception.bursts_received, reception.bursts_missing)
    return reception


def convert(
    capture: CaptureLike,
    out: StrPath,
    profile: Profile | None = None,
    *,
    progress: Progress | None = None,
) -> None:
    """Copy a recording of any format to a SigMF recording with `cf32_le` samples.

    The samples are not resampled.

    Parameters:
        capture: A file name, a list of file names, or the result of `open_capture`.
        out: The name of the copy, such as "copy.sigmf-meta".
        profile: The profile to store in the copy. The default is the recording's own, if it has
            one.
        progress: A function that is called with the samples done so far and their total.

    Raises:
        InputError: If the recording cannot be read, or its sample rate is not known.

    Example:
        >>> import tempfile
        >>> from qotac_phy import Profile, Stream, convert, open_capture, transmit
        >>> profile = Profile(devices=2, f=Stream("mean", (0, 50)))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = transmit(profile, 0, f=[20.5], to=f"{folder}/raw.cf32")
        ...     raw = open_capture(f"{folder}/raw.cf32", format="cf32")
        ...     convert(raw, f"{folder}/copy.sigmf-meta", profile)
        ...     open_capture(f"{folder}/copy.sigmf-meta").profile == profile
        True
    """
    copy_capture(as_capture(capture), out, profile, [], progress)


def copy_capture(
    capture: Capture,
    out: StrPath,
    profile: Profile | None,
    annotations: list[tuple[int, int, str, str]],
    progress: Progress | None = None,
) -> None:
    """Like `convert`, with annotations. Each holds the arguments of `Recording.annotate`."""
    profile = profile or capture.profile
    rate = capture.sample_rate or (profile and profile.sample_rate)
    if not rate:
        raise InputError(f"{capture.name}: states no sample rate; give one with --rate")
    check_outputs(recording_paths(out), capture.paths)
    with new_recording(out, rate, profile, capture.description) as recording:
        for block, frequency in capture.blocks():
            recording.write(block, frequency)
            if progress and capture.length:
                progress(recording.length, capture.length)
        for annotation in annotations:
            recording.annotate(*annotation)
