"""Made-up readings that follow a profile's prior, and the demonstration's profile."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtr

from ..dsp import Array
from ..frame.codec import codec_of
from ..frame.scaling import Scaling, typical_readings
from ..profile import Profile, Stream

DEMO_PROFILE = Profile(devices=4, f=Stream("mean", (-10, 50)), g=Stream("geometric_mean", (0.5, 2)))


def _quantiles(stream: Stream, scaling: Scaling, device: int) -> Array:
    """Evenly spaced quantiles of a device's readings, ordered as their φ."""
    typical = typical_readings(stream)
    if not scaling.uniform_after_phi or scaling.stream != stream:
        return typical
    mapped = scaling.function.phi(scaling.grid, device)
    order = np.argsort(mapped)
    levels = np.linspace(mapped.min(), mapped.max(), len(typical))
    return scaling.grid[order[np.searchsorted(mapped[order], levels)]]


@lru_cache(maxsize=8)
def _tables(profile: Profile) -> Array:
    pairs = list(zip(profile.streams, codec_of(profile).scalings, strict=True))
    return np.array([[_quantiles(*pair, k) for pair in pairs] for k in range(profile.devices)])


def draw_readings(profile: Profile, seed: int, burst: int) -> Array:
    """One burst's readings, `[device, stream, row]`. Every host draws the same for a seed."""
    rng, tables = np.random.default_rng([seed, 0, burst]), _tables(profile)
    normal = rng.standard_normal((profile.devices + 1, 2, profile.values_per_burst))
    # Normal draws this correlated give uniform ones with the stream's correlation.
    rho = 2 * np.sin(np.pi / 6 * np.array([[stream.correlation] for stream in profile.streams]))
    uniform = ndtr(np.sqrt(rho) * normal[0] + np.sqrt(1 - rho) * normal[1:])
    rank = np.minimum(uniform * tables.shape[-1], tables.shape[-1] - 1).astype(np.intp)
    readings = np.take_along_axis(tables, rank, axis=-1)
    if profile.g.name == "variance":
        readings[:, 1] = readings[:, 0]
    return readings
