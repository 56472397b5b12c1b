"""Estimate the noise covariance across the antennas, and whiten it, as the paper's model needs."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ..dsp import Complex
from ..kernels.pilots import scatter_matrix

# The probability that white noise is not recognised as white. That costs only time.
_FALSE_ALARM = 1e-3
# The noise counts as coloured if its largest eigenvalue is 6 dB above its smallest.
_COLOURED = 4


class Noise(NamedTuple):
    """The noise and interference in one resource element."""

    #: Its variance, averaged over the antennas.
    level: float
    #: `[antenna, antenna]`, its covariance R.
    covariance: Complex
    #: R^−½ and R^½, or None where R is a multiple of the identity matrix.
    whitener: Complex | None = None
    colourer: Complex | None = None
    #: Whether an interferer or unequal antennas stand out.
    coloured: bool = False

    def whiten(self, x: Complex, axis: int) -> Complex:
        """Multiply x by R^−½ along its antenna axis, which is the first or the last one."""
        if self.whitener is None:
            return x * self.level**-0.5
        if axis == 0:
            return (self.whitener @ x.reshape(len(x), -1)).reshape(x.shape)
        return (x.reshape(-1, x.shape[-1]) @ self.whitener.T).reshape(x.shape)


@lru_cache(maxsize=64)
def _white_noise(antennas: int) -> tuple[float, Complex]:
    """Return the limit of the sphericity test, and the identity matrix."""
    limit = chdtri(antennas**2 - 1, _FALSE_ALARM) if antennas > 1 else np.inf
    return float(limit), np.eye(antennas, dtype=np.complex64)


def estimate_noise(
    residual: Complex, antennas: int, freedom: int, scale: float, floor: float
) -> Noise:
    """Estimate R as the sample covariance of what no channel explains in the pilots.

    Parameters:
        residual: `[sample, column]`, the unexplained part of the pilot gains.
        antennas: How many of the first columns are antennas.
        freedom: Its degrees of freedom for each antenna.
        scale: The power of a pilot, by which the gains were divided.
        floor: The smallest noise variance to give.
    """
    sample, trace, squares = scatter_matrix(residual, antennas)
    # John's sphericity test. For white noise the statistic is chi-square with N² − 1 degrees.
    limit, identity = _white_noise(antennas)
    spread = antennas * squares / (trace**2 + 1e-60) - 1
    if freedom * antennas * spread < limit:
        level = max(trace * scale / (freedom * antennas), floor)
        return Noise(level, identity * level)

    levels, directions = np.linalg.eigh(sample * (scale / freedom))
    # Equal eigenvalues scatter between the Marchenko-Pastur limits, so those are made equal again.
    scatter, median = (antennas / freedom) ** 0.5, np.median(levels)
    lowest, highest = (1 - scatter) * abs(1 - scatter) * median, (1 + scatter) ** 2 * median
    alike = (levels >= lowest) & (levels <= highest)
    levels[alike] = levels[alike].sum() / max(np.count_nonzero(alike), 1)
    levels = np.maximum(levels, floor)
    back, root = directions.conj().T, np.sqrt(levels)
    return Noise(
        level=float(levels.mean()),
        covariance=(directions * levels) @ back,
        whitener=(directions / root) @ back,
        colourer=(directions * root) @ back,
        coloured=bool(levels.max() > _COLOURED * levels.min()),
    )
