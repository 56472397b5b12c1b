"""Which rows of an exact stream have failed their checksum, and mending them from another copy."""

from dataclasses import replace

import numpy as np

from ..dsp import Boolean
from ..profile import Profile
from ..results import Burst, Flag, Results

INEXACT = "inexact"
_FEWER_DEVICES = {"silent", "cut_off"}


def _exact_names(profile: Profile) -> list[str]:
    return [name for name, stream in zip("fg", profile.streams, strict=False) if stream.exact]


def failures(profile: Profile, rows: Results) -> Boolean:
    """`[exact stream, row]`"""
    return np.array([getattr(rows, f"{name}_std") > 0 for name in _exact_names(profile)])


def flag_failures(profile: Profile, burst: Burst) -> Burst:
    """Where every stream is exact, a row that passes is beyond any doubt but who is in it."""
    if not (profile.exact and len(burst.results)):
        return burst
    failed = failures(profile, burst.results)
    flags = tuple(flag for flag in burst.flags if flag.code != INEXACT)
    codes = {flag.code for flag in flags} - {"swapped"}
    doubted = bool(codes & _FEWER_DEVICES if len(failed) == len(profile.streams) else codes)
    if count := np.count_nonzero(failed.any(axis=0)):
        flags += (Flag(INEXACT, f"{count} row(s) fail their checksum, and are estimates"),)
    return replace(
        burst,
        flags=flags,
        results=replace(burst.results, flagged=np.where(failed.any(axis=0), 1, int(doubted))),
    )


def same_devices(a: Burst, b: Burst) -> bool:
    assert a.measurement is not None and b.measurement is not None
    return len(a.results) == len(b.results) and np.array_equal(
        a.measurement.heard, b.measurement.heard
    )


def mended(profile: Profile, burst: Burst, other: Burst) -> Burst:
    """With another copy's results wherever those pass and its own do not."""
    if not (profile.exact and same_devices(burst, other)):
        return burst
    rows, columns = burst.results, {}
    better = failures(profile, rows) & ~failures(profile, other.results)
    for name, own in zip(_exact_names(profile), better, strict=True):
        for key in (name, f"{name}_std", f"{name}_low", f"{name}_high"):
            columns[key] = np.where(own, getattr(other.results, key), getattr(rows, key))
    return flag_failures(profile, replace(burst, results=replace(rows, **columns)))
