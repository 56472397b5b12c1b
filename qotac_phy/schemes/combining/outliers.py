"""Find resource elements whose readings are far from the prior, such as an alarm, and solve them.

An MMSE combiner pulls such readings towards the prior's mean, by far more than its usual error. So
they are solved again by Bayesian model averaging: under each prior s ~ CN(0, a I + b 1 1ᵀ / K) on
a grid of a and b, with the results weighted by each prior's likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from ...dsp import Complex, Integer, Real, energy, power
from ...kernels.jit import helper
from ..resource_grid import DataBlock, ElementModel

# A power with d degrees of freedom is an outlier at 1 + (9 + 4 / d) √(2 / d) times its mean. For
# Gaussian readings, that has a false-alarm probability of 1e-5 or less.
_MARGIN, _TAIL = 9, 4
# If all of a burst's readings are large, an outlier must also pass their median this many times.
# A lower value gives a smaller error under a wrong prior, but more elements take longer to solve.
_OVER_MEDIAN = 9
_LEVELS = 6.0 ** np.arange(-0.5, 9)
_INDIVIDUAL, _COMMON = (x.reshape(-1, 1) for x in np.meshgrid(_LEVELS, _LEVELS))
# The resource elements that are solved at once, times the square of their matrices' size.
_MOST_ENTRIES = 2**18


class Outliers(NamedTuple):
    """The new solution for some resource elements."""

    #: `[stream, element]`
    sums: Real
    variance: Real
    #: True if some device's symbol lies beyond its range, so that it must be interference.
    impossible: bool


@helper
def outlier_limits(statistics: Real, dimensions: int) -> Real:
    """Return the power beyond which a resource element may be an outlier, for each level.

    Parameters:
        statistics: From `power_statistics`. The check values show what ordinary readings give.
        dimensions: How many of the devices' symbols the antennas can tell apart.
    """
    limits = np.empty(len(statistics))
    for row in range(len(statistics)):
        freedom = max(dimensions - 1, 1) if row % 2 else 1
        factor = 1 + (_MARGIN + _TAIL / freedom) * math.sqrt(2 / freedom)
        limits[row] = statistics[row, 0] * factor + 1e-3
    return limits


def find_outliers(powers: Real, limits: Real, statistics: Real, data: Real) -> Integer | None:
    """Return the flat indices of the outliers among the `data` elements, or None if there are none.

    Parameters:
        powers: `[4, element]`, the common and the individual power of ŝ on I and on Q.
        limits: `[4]`, from `outlier_limits`.
        statistics: `[4, 3]`, from `power_statistics`.
        data: `[element]`, 1 where there are readings.
    """
    found = []
    for row, (usual, _, largest) in enumerate(statistics.tolist()):
        if largest > (limit := limits[row]):
            limit += _OVER_MEDIAN * max(np.median(powers[row, data > 0]) - usual, 0)
            found += np.flatnonzero(powers[row] * data > limit).tolist()
    return np.unique(found) if found else None


def solve_outliers(block: DataBlock, elements: Integer, c: Real, limits: Real) -> Outliers:
    """Estimate the sums with the weights `c[stream, device]` in some resource elements.

    `limits[I or Q, device]` is the largest symbol that a reading can give.
    """
    size = c.shape[1] + max(block.spare_antennas, 0)
    step = 1 + _MOST_ENTRIES // (size * max(size, len(_COMMON)))
    all_sums, variances, impossible = [], [], False
    for first in range(0, len(elements), step):
        model = block.model(elements[first : first + step])
        (sums, variance), (symbols, symbol_variance) = _average_over_priors(model, c)
        beyond = np.abs(np.stack([symbols.real, symbols.imag], axis=1)) - limits
        hit = (beyond > 6 * np.sqrt(symbol_variance)[:, None]).any(axis=(1, 2))
        all_sums.append(np.stack([sums[:, 0].real, sums[:, -1].imag])[: len(c)])
        variances.append(variance.T + hit * energy(symbols) * energy(c)[:, None])
        impossible |= bool(hit.any())
    return Outliers(np.hstack(all_sums), np.hstack(variances), impossible)


def _average_over_priors(
    model: ElementModel, c: Real
) -> tuple[tuple[Complex, Real], tuple[Complex, Real]]:
    """Return the estimates of c s and of s, each with the error variance of its I and its Q.

    In the eigenvectors V of Hᴴ H, every prior's solution is a diagonal system plus a term of rank
    one for the common part, which the matrix inversion lemma gives.
    """
    H, y, (antennas, devices) = model.H.astype(complex), model.y.astype(complex), model.H.shape[1:]
    gains, V = np.linalg.eigh(H.conj().mT @ H)
    gains, matched = np.maximum(gains, 0)[:, None], (y[:, None] @ H.conj()) @ V.conj()
    ones = V.conj().sum(axis=1, keepdims=True) / devices**0.5

    # From here on the axes are [element, prior, eigenvector]. The error of H grows with s.
    channel_error = model.channel_error_variance[:, None, None] * (_INDIVIDUAL + _COMMON / devices)
    noise = model.noise_variance[:, None, None] + channel_error
    inverse = 1 / (_INDIVIDUAL * gains + noise)
    common_precision = 1 / _COMMON + np.vecdot(inverse, gains * power(ones))[..., None]
    common = np.vecdot(ones, inverse * matched)[..., None] / common_precision
    s = inverse * (_INDIVIDUAL * matched + noise * common * ones)

    # The negative log-likelihood of y under each prior is yᴴ R⁻¹ y + log det R.
    unexplained = energy(y)[:, None] - _INDIVIDUAL[:, 0] * np.vecdot(inverse, power(matched))
    cost = unexplained / noise[..., 0] - (common_precision * power(common))[..., 0]
    cost += (antennas * np.log(noise) + np.log(_COMMON * common_precision))[..., 0]
    cost -= np.log(inverse * noise).sum(axis=-1)
    weights = np.exp(np.maximum(cost.min(axis=1, keepdims=True) - cost, -200))
    weights = (weights / weights.sum(axis=1, keepdims=True))[:, None]

    def estimate(rows: Complex) -> tuple[Complex, Real]:
        values = s @ rows.mT
        errors = (_INDIVIDUAL * noise * inverse) @ power(rows).mT
        errors += power((noise * inverse * ones) @ rows.mT) / common_precision
        mean = weights @ values
        return mean[:, 0], (weights @ (errors / 2 + power(values - mean)))[:, 0]

    return estimate(c @ V), estimate(V)
