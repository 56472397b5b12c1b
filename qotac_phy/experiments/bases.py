"""Which base serves an exact stream best: the rows that pass, against the air that they take."""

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
_ENOUGH, _ROWS = 0.99, 4000


@dataclass(frozen=True, kw_only=True)
class Base:
    base: int
    cells_per_pair: int
    #: The share of the rows that pass at the first try.
    passing: float
    air_time_ms: float


def _with_base(profile: Profile, base: int) -> Profile:
    f, g = (replace(stream, base=base) if stream.exact else stream for stream in profile.rails)
    return replace(profile, f=f, g=profile.g and g)


def _passing(profile: Profile, nmse: Real) -> float:
    """By the receiver's own check, on rows that each have one draw's NMSE `[draw, rail]`."""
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


def bases(profile: Profile, nmse: Real, turns: int = 1) -> list[Base]:
    """Those that fit into a burst. With `turns`, so many such links go one after another."""
    found = []
    for base in _BASES:
        with suppress(InputError):
            layout = layout_of(link := _with_base(profile, base))
            seconds = turns * layout.period_samples / profile.sample_rate
            passing = _passing(link, nmse) ** turns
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
    """The least air at which 99 % pass, or else the most that pass."""
    enough = [own for own in found if own.passing >= _ENOUGH]
    if enough:
        return min(enough, key=lambda own: own.air_time_ms)
    return max(found, key=lambda own: own.passing, default=None)
