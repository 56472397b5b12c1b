"""Random readings of f and g that follow a profile's prior."""

from functools import lru_cache

import numpy as np

from ..dsp import Real
from ..profile import Profile, Stream
from .codec import codec_of
from .digits import Digits
from .scaling import Scaling, typical_readings


def _quantiles(stream: Stream, scaling: Scaling | Digits, device: int) -> Real:
    """Return evenly spaced quantiles of a device's readings, in the order of their φ."""
    typical = typical_readings(stream)
    if isinstance(scaling, Digits) or not scaling.uniform_after_phi or scaling.stream != stream:
        return typical
    mapped = scaling.function.phi(scaling.grid, device)
    order = np.argsort(mapped)
    levels = np.linspace(mapped.min(), mapped.max(), len(typical))
    return scaling.grid[order[np.searchsorted(mapped[order], levels)]]


@lru_cache(maxsize=8)
def _quantile_tables(profile: Profile) -> Real:
    pairs = list(zip(profile.streams, codec_of(profile).scalings, strict=True))
    return np.array([[_quantiles(*pair, k) for pair in pairs] for k in range(profile.devices)])


def draw_stream_readings(profile: Profile, seed: int, burst: int, device: int | None) -> Real:
    """Return the readings `[device, stream, row]` of one burst, of all devices or of one.

    Correlated readings come from a Gaussian copula. A seed gives the same readings on every host.
    """
    from scipy.special import ndtr  # It is slow to import, and a device seldom needs it.

    first, stop = (0, profile.devices) if device is None else (device, device + 1)
    rng, tables = np.random.default_rng([seed, 0, burst]), _quantile_tables(profile)[first:stop]
    normal = rng.standard_normal((stop + 1, len(profile.streams), profile.rows_per_burst))
    own = normal[1 + first :]
    if any(stream.correlation for stream in profile.streams):
        # Normal variables with this correlation give uniform ones with the stream's correlation.
        rho = 2 * np.sin(np.pi / 6 * np.array([[s.correlation] for s in profile.streams]))
        own = np.sqrt(rho) * normal[0] + np.sqrt(1 - rho) * own
    levels = tables.shape[-1]
    rank = np.minimum(ndtr(own) * levels, levels - 1).astype(np.intp)
    readings = tables.take(rank + np.arange(0, tables.size, levels).reshape(*tables.shape[:2], 1))
    for i, stream in enumerate(profile.streams):
        if stream.resolution:  # Every step must occur, and the table of quantiles is too short.
            readings[:, i] = np.interp(ndtr(own[:, i]), (0, 1), stream.range)
    if profile.rails[1].name == "variance":
        readings[:, 1] = readings[:, 0]
    return readings
