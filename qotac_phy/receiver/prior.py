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
    combined: Combined, select: Array, cells: Array, assumed: Array, stated: Array
) -> tuple[Array, Array]:
    """What `combined.variance` must be multiplied by, `[burst, stream]`.

    The first factor is for symbols at the `stated` levels, and the second for the levels that
    each burst's readings, `cells` many, show. `assumed` are the levels that the combiner took.
    """
    bursts, _, devices = select.shape
    basis, level_of = _modes(devices)
    M = basis.T @ combined.response.swapaxes(1, 2) @ basis
    c = (basis.T @ stream_selectors(select))[:, None]
    shaped = (level_of @ assumed)[:, None] * c
    leak = M @ shaped - c
    sensitivity = (leak**2).mean(axis=1).mT @ level_of
    variance = -np.vecdot(shaped.mT, leak.mT).mean(axis=1)
    variance = np.maximum(variance, sensitivity @ assumed + 1e-9)

    information = level_of.T @ (M**2).mean(axis=1) @ level_of * cells[:, None, None]
    shared, whole = np.moveaxis(combined.excess.sum(axis=2), -1, 0)
    surprise = np.stack([shared, whole - shared], axis=-1).reshape(bursts, 4)
    surprise = surprise - information @ (stated - assumed)
    # Where the antennas cannot tell the levels apart, they stay near the stated ones.
    stiffness = 2 / np.where(stated > 0, np.tile([devices**2, 1.0], 2), 1e-12)
    identity = np.broadcast_to(np.eye(4), information.shape)
    gain = np.linalg.solve(information + np.diag(stiffness), identity)
    change = np.maximum((gain @ surprise[..., None])[..., 0], -stated)

    slope = sensitivity / variance[..., None]
    as_stated = np.maximum(1 + slope @ (stated - assumed), 1e-6)
    shift = np.vecdot(slope, change[:, None])
    doubt = 2 * np.vecdot(slope @ gain @ information, slope @ gain)
    # A shift that chance explains is dropped, and none may promise less than its own doubt.
    shift *= np.maximum(0, 1 - 4 * doubt / np.maximum(shift**2, 1e-30))
    least = np.clip(2 * np.sqrt(np.abs(doubt)), 1e-6, as_stated)
    return as_stated, np.maximum(as_stated + shift, least)
