"""Compute the functions from a recording."""

import logging
from collections.abc import Sequence
from contextlib import nullcontext, suppress

from ..errors import InputError, require
from ..files.output import check_outputs
from ..files.recordings.capture import Capture, Pipe, tracks_of
from ..files.recordings.opening import open_capture
from ..files.recordings.recording import NO_CHANNEL, new_recording, recording_paths
from ..files.text import StrPath
from ..metrics.bound import warn_of_shortage
from ..plugins import Choice
from ..profile import Profile
from ..schemes import SchemeChoice, is_built_in, missing_scheme, scheme_name, with_scheme
from .collect import Reception, collecting
from .format_detection import align_antennas
from .interrupt import stop_requests
from .playback import Playback, Progress

log = logging.getLogger(__name__)

CaptureLike = Capture | StrPath | Sequence[StrPath]


def as_capture(capture: CaptureLike) -> Capture:
    return capture if isinstance(capture, Capture) else open_capture(capture)


def warn_of_no_channel(capture: Capture) -> None:
    if any(NO_CHANNEL in str(t.metadata.get("core:description")) for t in tracks_of(capture)):
        log.warning(
            "%s: transmit files are replayed as antennas, so no channel was involved: "
            "no fading, no noise, and no sum in the air. For those, use qotac simulate --values",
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
) -> Reception:
    """Decode a recording, under its own profile if none is given.

    With `out`, the rows go to that file as they come and memory stays bounded. A run without
    rows leaves `out` as it was. `reports` gets one JSON line per burst. `scheme` is the name
    of a built-in scheme or an instance of `Scheme`, in place of the profile's scheme.
    """
    capture = as_capture(capture)
    profile = profile_for(capture, profile, scheme)
    if profile is None:
        raise InputError(f"{capture.name}: carries no profile; give one with --profile")
    check_outputs([out, reports], capture.paths)
    # Ctrl-C ends a recorder that is piped in, and its samples so far are the recording.
    with (
        collecting(out, reports) as collector,
        stop_requests() if isinstance(capture, Pipe) else nullcontext() as stop,
    ):
        warn_of_no_channel(capture)
        playback = Playback(align_antennas(capture, profile), profile, stop=stop)
        warn_of_shortage(profile, capture.antennas)
        for bursts in playback.bursts(progress, combiner, keep_cells):
            collector.add(bursts)
    collector.reception.lost_samples = playback.lost_samples
    return collector.reception


def convert(
    capture: CaptureLike,
    out: StrPath,
    profile: Profile | None = None,
    *,
    progress: Progress | None = None,
) -> None:
    """Copy any recording into one `cf32_le` SigMF pair, with the profile if one is known."""
    copy_capture(as_capture(capture), out, profile, [], progress)


def copy_capture(
    capture: Capture,
    out: StrPath,
    profile: Profile | None,
    annotations: list[tuple[int, int, str, str]],
    progress: Progress | None = None,
) -> None:
    """`convert`, with the arguments of `Recording.annotate` for each annotation."""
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
