"""Flag the rows of an exact stream that fail their checksum, and mend them from another copy."""

from dataclasses import replace

import numpy as np

from .. import flags
from ..dsp import Boolean
from ..profile import Profile
from ..results import Burst, Results
from ..schemes import has_combiner

_FEWER_DEVICES = {flags.SILENT.code, flags.CUT_OFF.code}


def _has_checksums(profile: Profile) -> bool:
    """Return True if the rows carry checksums. Only the linear schemes are known to send them."""
    return profile.exact and has_combiner(profile)


def _exact_names(profile: Profile) -> list[str]:
    return [name for name, stream in zip("fg", profile.streams, strict=False) if stream.exact]


def failures(profile: Profile, rows: Results) -> Boolean:
    """Return `[exact stream, row]`, which is true where the checksum has failed."""
    return np.array([getattr(rows, f"{name}_std") > 0 for name in _exact_names(profile)])


def flag_failures(profile: Profile, burst: Burst) -> Burst:
    """Mark the rows that fail their checksum, and clear the mark of rows that pass.

    If every stream is exact, a row that passes is right whatever else has happened to the burst.
    Only a missing device still matters then.
    """
    if not (_has_checksums(profile) and len(burst.results)):
        return burst
    failed = failures(profile, burst.results)
    found = tuple(flag for flag in burst.flags if flag.code != flags.INEXACT.code)
    if len(failed) == len(profile.streams):
        others = any(flag.code in _FEWER_DEVICES for flag in found)
    else:
        others = flags.severity_of(found) > flags.Severity.NOTE
    if count := np.count_nonzero(failed.any(axis=0)):
        found += (flags.INEXACT(f"{count} row(s) fail their checksum, and are estimates"),)
    marks = np.where(failed.any(axis=0), 1, int(others))
    return replace(burst, flags=found, results=replace(burst.results, flagged=marks))


def same_devices(a: Burst, b: Burst) -> bool:
    """Return True if two copies of a burst have the same rows from the same devices."""
    assert a.measurement is not None and b.measurement is not None
    return len(a.results) == len(b.results) and np.array_equal(
        a.measurement.heard, b.measurement.heard
    )


def mended(profile: Profile, burst: Burst, other: Burst) -> Burst:
    """Return the burst with another copy's results wherever those pass and its own do not."""
    if not (_has_checksums(profile) and same_devices(burst, other)):
        return burst
    rows, columns = burst.results, {}
    better = failures(profile, rows) & ~failures(profile, other.results)
    for name, own in zip(_exact_names(profile), better, strict=True):
        for key in (name, f"{name}_std", f"{name}_low", f"{name}_high"):
            columns[key] = np.where(own, getattr(other.results, key), getattr(rows, key))
    return flag_failures(profile, replace(burst, results=replace(rows, **columns)))
