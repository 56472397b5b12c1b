"""Choose the base of an exact stream's digits.

A small base needs more digits and so more air time, but more rows pass their checksum.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..dsp import Real
from ..errors import InputError
from ..frame.codec import codec_of
from ..metrics.synthetic import draw_readings
from ..profile import Profile
from ..schemes import layout_of

_BASES = (2, 3, 4, 6, 8, 16, 32, 128)
# A base is good enough if this fraction of the rows passes. It is estimated from this many rows.
_ENOUGH, _ROWS = 0.99, 4000


@dataclass(frozen=True, kw_only=True)
class Base:
    """The predicted performance of an exact stream with one base of its digits.

    Attributes:
        base: The base, which you can give to `Stream`.
        cells_per_pair: The number of resource elements that one pair of values takes.
        passing: The fraction of the rows that pass their checksum without a retransmission.
        air_time_ms: The duration of one burst, including the short pause after it.

    Example:
        >>> from qotac_phy import Profile, Stream, plan
        >>> profile = Profile(devices=2, f=Stream("sum", (0, 255), resolution=1))
        >>> plan(profile, antennas=4, snr_db=30).base.passing >= 0.99
        True
    """

    base: int
    cells_per_pair: int
    passing: float
    air_time_ms: float


def _with_base(profile: Profile, base: int) -> Profile:
    f, g = (replace(stream, base=base) if stream.exact else stream for stream in profile.rails)
    return replace(profile, f=f, g=profile.g and g)


def _passing(profile: Profile, nmse: Real) -> float:
    """Return the fraction of simulated rows that pass the checksum.

    Each row gets Gaussian errors with the NMSE of one channel draw, from `nmse[draw, stream]`.
    """
    small = replace(profile, values_per_burst=40, spreading=1, scheme="qotac", power_split=0.5)
    codec, devices, rng = codec_of(small), np.arange(profile.devices), np.random.default_rng(0)
    readings = np.concatenate([draw_readings(small, 0, n) for n in range(10)], axis=-1)
    sums = np.tile(codec.centred_sums(readings, devices), (1, _ROWS // readings.shape[-1], 1))
    own = nmse[np.arange(sums.shape[1]) % len(nmse)].T[: len(sums), :, None]
    std = np.broadcast_to(np.sqrt(own * profile.devices), sums.shape)
    noisy = (1 - own) * sums + std * np.sqrt(np.maximum(1 - own, 0)) * rng.standard_normal(
        sums.shape
    )
    decoded = codec.decode(noisy, std, std, devices)
    errors = decoded["f_std"], decoded["g_std"]
    failed = [
        error > 0 for error, stream in zip(errors, profile.streams, strict=False) if stream.exact
    ]
    return float(1 - np.any(failed, axis=0).mean())


def bases(profile: Profile, nmse: Real, slots: int = 1) -> list[Base]:
    """Return the prediction for each base with which a burst can hold the digits.

    For time division, `slots` is the number of devices that send one after another.
    """
    found = []
    for base in _BASES:
        with suppress(InputError):
            layout = layout_of(link := _with_base(profile, base))
            seconds = slots * layout.period_samples / profile.sample_rate
            passing = _passing(link, nmse) ** slots
            found.append(
                Base(
                    base=base,
                    cells_per_pair=layout.width,
                    passing=passing,
                    air_time_ms=1e3 * seconds,
                )
            )
    return found


def best_base(found: list[Base]) -> Base | None:
    """Return the fastest base with which 99 % of the rows pass, or else the most reliable one."""
    enough = [own for own in found if own.passing >= _ENOUGH]
    if enough:
        return min(enough, key=lambda own: own.air_time_ms)
    return max(found, key=lambda own: own.passing, default=None)
