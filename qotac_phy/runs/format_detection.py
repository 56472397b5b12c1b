"""Detect the real format of a recording, by trying other options and decoding its first bursts.

A wrong sample type, sample rate or antenna layout gives few bursts or none. The right options give
many, so the number and quality of the decoded bursts show which options are right.
"""

import itertools
import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..dsp import Real
from ..errors import InputError
from ..files.recordings.arrange import split_antennas
from ..files.recordings.capture import Capture, only_track, options_of, tracks_of
from ..files.recordings.capture_options import CaptureOptions
from ..files.recordings.opening import open_with_options
from ..files.recordings.plain_tracks import RAW_FORMATS
from ..files.recordings.tracks import SampleType, Track
from ..profile import Profile
from ..schemes import layout_of
from .playback import first_bursts

log = logging.getLogger(__name__)

# Each trial decodes this many samples, counted over all antennas.
_TRIAL_SAMPLES = 2**21
# In MS/s.
_COMMON_RATES = (1, 1.024, 1.92, 2, 2.048, 2.4, 2.5, 3, 3.2, 3.84, 4, 5, 6, 8, 10, 20)
_TYPES = ("cf32", "cs16", "cs8", "cu8", "cf64", "cu16", "cf32_be", "ci16_be")
_CHANNELS = (1, 2, 3, 4, 8)
# A delay of a few samples between antennas looks like multipath, and does no harm.
_ALIGNED_SAMPLES = 4
# A trial must score this many times higher than the best so far. The margin is empirical, and
# `test_inspect_prints_the_command_that_works` checks it.
_CLEARLY_BETTER = 1.15
#: The fault in words, and the changes to `CaptureOptions` that would correct it.
Trial = tuple[str, dict[str, Any]]


def _burst_positions(capture: Capture, track: Track, profile: Profile) -> dict[int, float]:
    """Decode one track alone, and return the first position of each burst number."""
    alone = only_track(capture, track)
    found = first_bursts(alone, profile, _TRIAL_SAMPLES / 2)
    return {b.number: b.position for b in reversed(found) if b.number is not None}


def _lags(positions: list[dict[int, float]]) -> Real:
    """Return how many samples later each track has its bursts than the earliest track has."""
    reference = max(positions, key=len)
    lags = [[own[n] - reference[n] for n in own.keys() & reference.keys()] for own in positions]
    medians = np.array([np.median(own) if own else 0 for own in lags])
    return medians - medians.min()


def _check_alignment(capture: Capture, profile: Profile, tracks: list[Track]) -> Trial | None:
    """Check that the tracks are antennas that start at the same time, and return None if so.

    Tracks with no burst number in common are consecutive parts of one recording. Tracks that hold
    the same bursts at different positions started at different times. A difference of less than a
    quarter of the cyclic prefix is left alone, because the channel estimate absorbs it.
    """
    positions = [_burst_positions(capture, track, profile) for track in tracks]
    if all(positions) and all(
        max(a) < min(b) for a, b in itertools.permutations(positions, 2) if min(a) <= min(b)
    ):
        return "the files are parts of one recording, not antennas", {"parts": True}
    skips = np.repeat(_lags(positions).round().astype(int), [track.antennas for track in tracks])
    ratio = (capture.sample_rate or profile.sample_rate) / profile.sample_rate
    if skips.max() <= max(_ALIGNED_SAMPLES, layout_of(profile).cyclic_prefix / 4) * ratio:
        return None
    late = ", ".join(f"antenna {n} by {x}" for n, x in enumerate(skips.tolist()) if x)
    return f"the antennas start apart: {late:.120} samples late", {"skip": tuple(skips.tolist())}


def align_antennas(capture: Capture, profile: Profile) -> Capture:
    """Return the capture with its antennas aligned, if their files start at different times."""
    if len(tracks_of(capture)) < 2 or options_of(capture).skip:
        return capture
    if (found := _check_alignment(capture, profile, tracks_of(capture))) is None:
        return capture
    cause, change = found
    if "parts" in change:
        raise InputError(f"{capture.name}: {cause}; give --parts, with the files in order")
    log.warning("%s: %s. They have been aligned", capture.name, cause)
    return open_with_options(replace(options_of(capture), **change), quiet=True)


def _as_raw(capture: Capture) -> CaptureOptions:
    """Return options that read a SigMF data file as raw samples.

    The sample type in SigMF metadata cannot be overridden, so a trial has to ignore the metadata.
    """
    if not all(track.paths[-1].suffix.lower() == ".sigmf-data" for track in tracks_of(capture)):
        return options_of(capture)
    return replace(
        options_of(capture),
        paths=tuple(dict.fromkeys(track.paths[-1] for track in tracks_of(capture))),
        format=options_of(capture).format or capture.datatype,
        sample_rate=capture.sample_rate,
        channels=options_of(capture).channels or tracks_of(capture)[0].channels,
        center_frequency=capture.center_frequency,
    )


def _rate_and_frequency_trials(
    capture: Capture, profile: Profile, centre: float
) -> Iterator[Trial]:
    """Yield common sample rates, and the centre frequencies that the spectrum suggests."""
    rate = capture.sample_rate or profile.sample_rate
    rates = [profile.sample_rate * x for x in (1, 2, 4)] + [1e6 * r for r in _COMMON_RATES]
    for other in dict.fromkeys(r for r in rates if r != rate):
        yield "wrong sample rate", {"sample_rate": other}
    for offset in dict.fromkeys((0, centre * rate)):
        yield (
            "wrong frequency",
            {"center_frequency": float(round(profile.center_frequency - offset))},
        )


def _planar_trial(options: CaptureOptions, profile: Profile) -> Trial:
    """Find the header of a raw file whose N antennas are stored one after another.

    The file's size gives the header's length modulo one sample of every antenna. If the header is
    in fact d such samples longer, antenna n appears to start d samples later than antenna n + 1,
    so the positions of the bursts give the rest.
    """
    options = replace(options, planar=True, header=0)
    tracks = tracks_of(open_with_options(options, quiet=True))
    step = len(tracks) * tracks[0].sample_type.size
    header = tracks[0].paths[-1].stat().st_size % step
    capture = open_with_options(replace(options, header=header), quiet=True)
    first, last = tracks_of(capture)[0], tracks_of(capture)[-1]
    lags = _lags([_burst_positions(capture, track, profile) for track in (first, last)])
    # Multipath can delay an antenna by a sample, which is then no evidence of a header.
    if header or lags[0] > 1.5:
        header += step * round(lags[0] / (len(tracks) - 1))
    cause = "the file begins with a header, and " if header else ""
    change = {"channels": options.channels, "planar": True, "header": header}
    return f"{cause}the antennas are stored one after another", change


def _layout_trials(capture: Capture, profile: Profile) -> Iterator[Trial]:
    """Yield other sample types, channel counts, antenna layouts and header lengths.

    Before interleaved antennas, a header of a whole number of samples only adds noise at the
    start. So only the lengths that are shorter than one sample are tried there.
    """
    track = tracks_of(capture)[0]
    size = track.paths[-1].stat().st_size
    for name in _TYPES:
        yield "wrong sample type", {"format": name}
    for count in _CHANNELS:
        yield "wrong number of channels", {"channels": count, "planar": False}
    for count in _CHANNELS[1:]:
        with suppress(InputError):
            yield _planar_trial(replace(_as_raw(capture), channels=count), profile)
    for header in range(1, track.sample_type.size):
        yield "the file begins with a header", {"header": header}
    for name, count in itertools.product(_TYPES[:4], _CHANNELS[:4]):
        change: dict[str, Any] = {"format": name, "channels": count}
        yield "wrong sample type and number of channels", change
        # Bytes that are left over after the last whole sample may belong to a header.
        if header := size % (count * SampleType.parse(RAW_FORMATS[name]).size):
            yield "wrong layout, and the file begins with a header", change | {"header": header}


def _score(capture: Capture, profile: Profile) -> tuple[int, float]:
    """Decode the first bursts, and return the number of unflagged ones and a total score.

    A burst scores -log2(NMSE), which is about the number of bits that each of its values carries,
    up to 10. It scores 0.1 more for being found at all. If its scheme predicts no NMSE, a delivered
    burst scores one bit.
    """
    clean, bits = set(), {}
    for burst in first_bursts(capture, profile, _TRIAL_SAMPLES):
        if burst.number is not None:
            nmse = np.nan_to_num(max(burst.nmse or [1]), nan=0.5)
            bits[burst.number] = 0.1 - np.log2(np.clip(nmse, 1e-3, 1))
            clean |= set() if burst.flags else {burst.number}
    return len(clean), sum(bits.values())


def better_options(
    capture: Capture, profile: Profile, centre: float | None
) -> tuple[str, CaptureOptions] | None:
    """Search for options with which the recording decodes clearly better.

    `centre` is the centre of the occupied band, in cycles per sample. If it is None, only the
    alignment of the antennas is checked. Return the fault in words and the best options, or None.
    """
    trials, (clean, bits), best = [], (0, 0.0), None
    with suppress(InputError):
        if capture.antennas > 1 and (
            found := _check_alignment(capture, profile, split_antennas(tracks_of(capture)))
        ):
            trials.append((options_of(capture), found))
    if centre is not None:
        trials += [
            (options_of(capture), trial)
            for trial in _rate_and_frequency_trials(capture, profile, centre)
        ]
        trials += [(_as_raw(capture), trial) for trial in _layout_trials(capture, profile)]
    if trials:
        with suppress(InputError):
            clean, bits = _score(capture, profile)
    # If some bursts decode already, a better score from flagged bursts alone may be chance.
    least_clean = max(clean, 1) if bits else 0
    for given, (cause, change) in trials:
        with suppress(InputError):
            trial = replace(given, **change)
            own_clean, own_bits = _score(open_with_options(trial, quiet=True), profile)
            if own_clean >= least_clean and own_bits > _CLEARLY_BETTER * bits:
                best, bits = (cause, trial), own_bits
    return best
