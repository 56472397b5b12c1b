"""Hold the profile's prior against the data, so that a wrong prior shows in the error bars.

Each stream's symbols have two levels: the variance of what the devices share, and that of their
differences. The combiner's scores are linear in the four, so one scoring step measures them.
"""

from functools import cache

import numpy as np
import scipy.fft

from ..dsp import Array
from .combine import Combined, stream_selectors


def prior_levels(devices: int, correlations: tuple[float, float]) -> Array:
    """The levels of `stream_covariance`: f shared, f differences, g shared, g differences."""
    return np.ravel([(1 + (devices - 1) * rho, 1 - rho) for rho in correlations])


@cache
def _modes(devices: int) -> tuple[Array, Array]:
    """An orthonormal basis, shared mode first in each stream, and each mode's level, `[2K, 4]`."""
    basis = np.kron(np.eye(2), scipy.fft.dct(np.eye(devices), norm="ortho"))
    shared = np.arange(devices) == 0
    return basis, np.kron(np.eye(2), np.stack([shared, ~shared], axis=1))


def error_factors(
    combined: Combined, select: Array, used: Array, assumed: Array, stated: Array
) -> tuple[Array, Array]:
    """What `combined.variance` must be multiplied by, `[burst, stream]`.

    The first factor is for symbols at the `stated` levels, and the second for the levels that
    the `used` cells `[burst, cell]` show. `assumed` are the levels that the combiner took.
    """
    bursts, _, devices = select.shape
    basis, level_of = _modes(devices)
    M = basis.T @ combined.response.swapaxes(1, 2) @ basis
    c = (basis.T @ stream_selectors(select))[:, None]
    shaped = (level_of @ assumed)[:, None] * c
    leak = M @ shaped - c
    sensitivity = (leak**2).mean(axis=1).mT @ level_of
    variance = -np.vecdot(shaped, leak, axis=-2).mean(axis=1)
    variance = np.maximum(variance, sensitivity @ assumed + 1e-9)

    information = level_of.T @ (M**2).mean(axis=1) @ level_of * used.sum(axis=1)[:, None, None]
    whole, shared = (
        np.vecdot(excess.reshape(bursts, 2, -1), used[:, None])
        for excess in (combined.excess_power, combined.excess_common)
    )
    surprise = np.stack([shared, whole - shared], axis=-1).reshape(bursts, 4)
    surprise = surprise - information @ (stated - assumed)
    # Where the antennas cannot tell the levels apart, they stay near the stated ones.
    stiffness = 2 / np.where(stated > 0, np.tile([devices**2, 1.0], 2), 1e-12)
    change = np.linalg.solve(information + np.diag(stiffness), surprise[..., None])[..., 0]
    measured = np.maximum(stated + change, 0)

    def factor(levels: Array) -> Array:
        return np.maximum(1 + np.vecdot(sensitivity, levels - assumed) / variance, 1e-6)

    return factor(stated), factor(measured[:, None])
