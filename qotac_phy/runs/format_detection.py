"""Find how a recording should have been described, by what decodes."""

import itertools
import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..files.recordings.arrange import split_antennas
from ..files.recordings.capture import Capture
from ..files.recordings.capture_options import CaptureOptions
from ..files.recordings.opening import open_with_options
from ..files.recordings.tracks import Track
from ..profile import Profile
from ..schemes import layout_of
from .playback import first_bursts

log = logging.getLogger(__name__)

_TRIAL_SAMPLES = 2**21
_COMMON_RATES = (1, 1.024, 1.92, 2, 2.048, 2.4, 2.5, 3, 3.2, 3.84, 4, 5, 6, 8, 10, 20)
_TYPES = ("cf32", "cs16", "cs8", "cu8", "cf64", "cu16", "cf32_be", "ci16_be")
_CHANNELS = (1, 2, 3, 4, 8)
# Antennas a few samples apart only look like echoes.
_TOGETHER_SAMPLES = 4
Trial = tuple[str, dict[str, Any]]


def _sightings(capture: Capture, track: Track, profile: Profile) -> dict[int, float]:
    """Where one track alone first has each burst number."""
    alone = replace(capture, antennas=track.antennas, _tracks=[track])
    found = first_bursts(alone, profile, _TRIAL_SAMPLES / 2)
    return {b.number: b.position for b in reversed(found) if b.number is not None}


def arrangement(capture: Capture, profile: Profile, tracks: list[Track]) -> Trial | None:
    """What the tracks' burst numbers say against their being antennas that start together."""
    seen = [_sightings(capture, track, profile) for track in tracks]
    fullest = max(seen, key=len)
    if all(seen) and all(
        max(a) < min(b) for a, b in itertools.permutations(seen, 2) if min(a) <= min(b)
    ):
        return "the files are parts of one recording, not antennas", {"parts": True}
    lags = [[own[n] - fullest[n] for n in own.keys() & fullest.keys()] for own in seen]
    skips = np.array([np.median(own) if own else 0 for own in lags]).round().astype(int)
    skips = np.repeat(skips - skips.min(), [track.antennas for track in tracks])
    ratio = (capture.sample_rate or profile.sample_rate) / profile.sample_rate
    if skips.max() <= max(_TOGETHER_SAMPLES, layout_of(profile).cyclic_prefix / 4) * ratio:
        return None
    late = ", ".join(f"antenna {n} by {x}" for n, x in enumerate(skips.tolist()) if x)
    return f"the antennas start apart: {late:.120} samples late", {"skip": tuple(skips.tolist())}


def lined_up(capture: Capture, profile: Profile) -> Capture:
    """Separate tracks are held against each other before they are taken as one array."""
    if len(capture._tracks) < 2 or capture._options.skip:
        return capture
    if (found := arrangement(capture, profile, capture._tracks)) is None:
        return capture
    cause, change = found
    if "parts" in change:
        raise InputError(f"{capture.name}: {cause}; give --parts, with the files in order")
    log.warning("%s: %s. They are lined up", capture.name, cause)
    return open_with_options(replace(capture._options, **change), quiet=True)


def _as_raw(capture: Capture) -> CaptureOptions:
    """SigMF's metadata cannot be overruled, but its data file can be read without them."""
    if not all(track.paths[-1].suffix == ".sigmf-data" for track in capture._tracks):
        return capture._options
    return replace(
        capture._options,
        paths=tuple(dict.fromkeys(track.paths[-1] for track in capture._tracks)),
        format=capture._options.format or capture.datatype,
        sample_rate=capture.sample_rate,
        channels=capture._options.channels or capture._tracks[0].channels,
        center_frequency=capture.center_frequency,
    )


def _retunings(capture: Capture, profile: Profile, centre: float) -> Iterator[Trial]:
    rate = capture.sample_rate or profile.sample_rate
    rates = [profile.sample_rate * x for x in (1, 2, 4)] + [1e6 * r for r in _COMMON_RATES]
    for other in dict.fromkeys(r for r in rates if r != rate):
        yield "wrong sample rate", {"sample_rate": other}
    for offset in dict.fromkeys((0, centre * rate)):
        yield (
            "wrong frequency",
            {"center_frequency": float(round(profile.center_frequency - offset))},
        )


def _rereadings(capture: Capture) -> Iterator[Trial]:
    """Of a header, only its length past a whole number of samples matters."""
    track = capture._tracks[0]
    for name in _TYPES:
        yield "wrong sample type", {"format": name}
    for count in _CHANNELS:
        yield "wrong number of channels", {"channels": count, "planar": False}
    for count in _CHANNELS[1:]:
        yield "the antennas are stored one after another", {"channels": count, "planar": True}
    for size in range(1, track.sample_type.size):
        yield "the file begins with a header", {"header": size}
    for name, count in itertools.product(_TYPES[:4], _CHANNELS[:4]):
        yield "wrong sample type and number of channels", {"format": name, "channels": count}


def _worth(capture: Capture, profile: Profile) -> tuple[int, float]:
    """Of its first bursts: how many are unflagged, and roughly the bits that all deliver."""
    clean, bits = set(), {}
    for burst in first_bursts(capture, profile, _TRIAL_SAMPLES):
        if burst.number is not None:
            bits[burst.number] = 0.1 - np.log2(np.clip(max(burst.nmse or [1]), 1e-3, 1))
            clean |= set() if burst.flags else {burst.number}
    return len(clean), sum(bits.values())


def better_options(
    capture: Capture, profile: Profile, centre: float | None
) -> tuple[str, CaptureOptions] | None:
    """The fault, and what decodes clearly better.

    `centre` is the signal's, in turns per sample. Without it, only the antennas' starts are tried.
    """
    trials, (clean, bits), best = [], (0, 0.0), None
    with suppress(InputError):
        if capture.antennas > 1 and (
            found := arrangement(capture, profile, split_antennas(capture._tracks))
        ):
            trials.append((capture._options, found))
    if centre is not None:
        trials += [(capture._options, trial) for trial in _retunings(capture, profile, centre)]
        trials += [(_as_raw(capture), trial) for trial in _rereadings(capture)]
    if trials:
        with suppress(InputError):
            clean, bits = _worth(capture, profile)
    # Where bursts were read already, a gain among flagged ones may be luck.
    least_clean = max(clean, 1) if bits else 0
    for given, (cause, change) in trials:
        with suppress(InputError):
            trial = replace(given, **change)
            own_clean, own_bits = _worth(open_with_options(trial, quiet=True), profile)
            if own_clean >= least_clean and own_bits > 1.15 * bits:
                best, bits = (cause, trial), own_bits
    return best
