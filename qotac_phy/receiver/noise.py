"""Estimate the noise covariance across the antennas, and whiten it, as the paper's model needs."""

import statistics
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ..dsp import Complex
from ..kernels.jit import helper
from ..kernels.pilots import mix_antennas, scatter_matrix

# The probability that white noise is not recognised as white. That costs only time.
_FALSE_ALARM = 1e-3
# The noise counts as coloured if its largest eigenvalue is 6 dB above its smallest.
_COLOURED = 4
#: A matrix without entries stands for a multiple of the identity matrix.
WHITE = np.zeros((0, 0), np.complex64)


class Noise(NamedTuple):
    """The noise and interference in one resource element."""

    #: Its variance, averaged over the antennas.
    level: float
    #: `[antenna, antenna]`, its covariance over `level`, which is called R.
    shape: Complex
    #: R^−½ and R^½. They are `WHITE` where R is the identity matrix.
    whitener: Complex = WHITE
    colourer: Complex = WHITE
    #: Whether an interferer or unequal antennas stand out.
    coloured: bool = False

    @property
    def is_white(self) -> bool:
        return self.whitener is WHITE

    def whiten(self, x: Complex) -> Complex:
        """Return `x[antenna, ...]` with independent noise of unit variance on each antenna."""
        rows = x.reshape(1, 1, len(x), -1)
        return mix_antennas(rows, self.whitener, self.level**-0.5).reshape(x.shape)


@lru_cache(maxsize=64)
def white_limit(antennas: int) -> float:
    """Return the limit of John's sphericity test, whose statistic has N² − 1 degrees of freedom."""
    return float(chdtri(antennas**2 - 1, _FALSE_ALARM)) if antennas > 1 else 1e38


@helper
def sample_covariance(
    residual: Complex, antennas: int, freedom: int, limit: float
) -> tuple[float, Complex | None]:
    """Return the mean variance of the pilots' residual, and its covariance unless that is white.

    Parameters:
        residual: `[device, block, row, vector]`, what no channel explains in the pilot gains.
        antennas: How many of the first rows are antennas.
        freedom: The degrees of freedom of each row.
        limit: The result of `white_limit`.
    """
    covariance, trace, squares = scatter_matrix(residual, antennas, 1 / freedom)
    spread = antennas * squares / (trace**2 + 1e-60) - 1
    coloured = None if freedom * antennas * spread < limit else covariance
    return trace / antennas, coloured


@lru_cache(maxsize=64)
def _identity(antennas: int) -> Complex:
    return np.eye(antennas, dtype=np.complex64)


def white_noise(level: float, antennas: int) -> Noise:
    """Return noise that is independent and equally strong on all antennas."""
    return Noise(level, _identity(antennas))


def coloured_noise(covariance: Complex, freedom: int, scale: float, floor: float) -> Noise:
    """Estimate the noise from `scale` times a sample covariance, with eigenvalues ≥ `floor`."""
    values, directions = np.linalg.eigh(covariance)
    levels, antennas = (scale * values).tolist(), len(values)
    # Equal eigenvalues scatter between the Marchenko-Pastur limits, so those are made equal again.
    scatter, median = (antennas / freedom) ** 0.5, statistics.median(levels)
    lowest, highest = (1 - scatter) * abs(1 - scatter) * median, (1 + scatter) ** 2 * median
    alike = [x for x in levels if lowest <= x <= highest]
    levels = [max(sum(alike) / len(alike) if x in alike else x, floor) for x in levels]
    level = sum(levels) / antennas
    powers = np.array([[[(x / level) ** p for x in levels]] for p in (1, -0.5, 0.5)], np.float32)
    shape, whitener, colourer = (directions * powers) @ directions.conj().T
    return Noise(level, shape, whitener, colourer, max(levels) > _COLOURED * min(levels))
