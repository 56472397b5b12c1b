"""Apply the post-processing function ψ to a sum, to its standard error and to its interval.

The receiver estimates the centred sum S = Σ (φ_k − centre_k). It also gives the standard error of
S, and a half width h such that the true sum lies in [S − h, S + h]. The interval of the function
is the smallest one that contains ψ(x) for every possible sum x between those two ends.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..dsp import Integer, Real
from .extrema import extrema_between, local_extrema
from .scaling import COUNTS, Scaling

#: A Gaussian error exceeds this many standard errors with a probability of 10⁻⁶ on each side.
#: Where ψ bends or steps, the function's standard error is widened until a sum with such an error
#: gives a result within `ERROR_BARS` standard errors of the truth.
RARE_ERROR = 4.8
ERROR_BARS = 6

#: The relative margin that covers the rounding errors of a function in double precision.
ROUNDING = 1e-13
# The receiver's sums are in single precision, whose relative rounding error is at most 2⁻²⁴.
_SINGLE_ROUNDING = 2.0**-23
# The local extrema of a user's own ψ are searched at this many sums.
_SEARCH_POINTS = 2**14 + 1

_LINEAR = ("sum", "mean", "weighted_mean", "polynomial", "variance", "private_weighted_mean")
_EXPONENTIAL = ("product", "geometric_mean")


class Estimate(NamedTuple):
    """A function's estimate, its standard error, and the two ends of its interval."""

    value: Real
    std: Real
    low: Real
    high: Real


class SumLimits(NamedTuple):
    """What the range of the readings implies for their sum and for the function."""

    #: The sum of the devices' centres.
    centre: float
    #: The smallest and the largest sum.
    least: float
    most: float
    #: This is added to every half width, to cover the rounding errors of the sum.
    margin: float
    #: The smallest and the largest result, if ψ is monotonic.
    lowest: float
    highest: float


def rounded_outwards(low: Real | float, high: Real | float) -> tuple[Real, Real]:
    """Move both ends of an interval outwards by more than their rounding errors."""
    return low - ROUNDING * np.abs(low), high + ROUNDING * np.abs(high)


def _nearly_whole(x: float) -> float:
    """Undo the rounding error in 1 / (1 / K), so that a mean is divided by exactly K."""
    return float(np.rint(x) if abs(x - np.rint(x)) < ROUNDING * abs(x) else x)


class PostProcessing:
    """The post-processing of one analogue stream, for one set of devices that were heard.

    The constructor computes all that does not depend on the sums, because `decode` runs for
    every burst.
    """

    def __init__(self, scaling: Scaling, heard: Integer) -> None:
        self._scaling, self._heard = scaling, heard
        least, most = scaling.exact_limits[:, heard].sum(axis=1)
        margin = _SINGLE_ROUNDING * (most - least) + ROUNDING * max(abs(least), abs(most))
        name = scaling.stream.name
        self._compiled: Callable[..., Real] | None = None
        with np.errstate(all="ignore"):
            results = self._result_limits(least, most, margin)
            centre = scaling.centre[heard].sum()
            self._limits = SumLimits(*map(float, (centre, least, most, margin, *results)))
            if name in _LINEAR or name in _EXPONENTIAL:
                from . import common_psi  # Not before now, so that a device starts without Numba.

                self._compiled = common_psi.linear if name in _LINEAR else common_psi.exponential
                at_one = self._psi(np.ones(1))[0]
                self._divisor = _nearly_whole(1 / (at_one if name in _LINEAR else np.log(at_one)))
            elif name in COUNTS:
                self._apply = self._count
            elif name in ("max", "min"):
                self._apply = self._soft_extreme
            else:
                self._apply = self._general
                self._extrema = local_extrema(self._psi, np.linspace(least, most, _SEARCH_POINTS))

    def decode(self, centred: Real, std: Real, half_width: Real) -> Estimate:
        """Return the function from the centred sums, their standard errors and half widths."""
        limits = self._limits
        if self._compiled is None:
            total = self._possible(np.add(centred, limits.centre, dtype=float))
            return self._apply(total, std, np.add(half_width, limits.margin, dtype=float))
        out = self._compiled(
            centred.ravel(), std.ravel(), half_width.ravel(), limits, self._divisor
        )
        if centred.ndim != 1:
            out = out.reshape(4, *centred.shape)
        return Estimate(out[0], out[1], out[2], out[3])

    def _psi(self, total: Real) -> Real:
        return np.asarray(self._scaling.function.psi(total, self._heard), float)

    def _possible(self, total: Real) -> Real:
        """Clip sums to those that the readings can give."""
        return np.clip(total, self._limits.least, self._limits.most)

    def _result_limits(self, least: float, most: float, margin: float) -> tuple[Real, Real]:
        """Return the smallest and the largest result of a monotonic ψ, rounded outwards."""
        stream = self._scaling.stream
        lowest, highest = np.sort(self._psi(np.array([least, most])))
        if stream.name in ("sum", "mean") and all(
            float(np.float32(end)) == end for end in stream.range
        ):
            return lowest, highest  # Ends such as −10 and 50 add up without any rounding error.
        if stream.name == "polynomial":  # Its terms can cancel, so an end near 0 is not exact.
            return lowest - margin, highest + margin
        return rounded_outwards(lowest, highest)

    def _change(self, total: Real, value: Real, error: Real) -> Real:
        """Return how much the result changes at most if the sum is off by +error or −error."""
        above, below = (self._psi(self._possible(total + sign * error)) for sign in (1, -1))
        return np.maximum(abs(above - value), abs(below - value))

    def _count(self, total: Real, std: Real, half_width: Real) -> Estimate:
        """Apply a ψ that rounds. The true sum is a whole number, which narrows the interval."""
        value = self._psi(total)
        rare = self._change(total, value, RARE_ERROR * std) / ERROR_BARS
        first = np.ceil(self._possible(total - half_width))
        last = np.floor(self._possible(total + half_width))
        # If no whole number lies in the interval, then first > last, and both neighbours are kept.
        low, high = self._psi(np.minimum(first, last)), self._psi(np.maximum(first, last))
        return Estimate(value, np.maximum(self._miscount_std(total, std, value), rare), low, high)

    def _miscount_std(self, total: Real, std: Real, value: Real) -> Real:
        """Return the RMS error of a rounded result, over the counts weighted by likelihood."""
        counts = np.arange(len(self._heard) + 1.0)
        misfit = 0.5 * ((total[..., None] - counts) / np.maximum(std, 1e-9)[..., None]) ** 2
        likelihood = np.exp(misfit.min(axis=-1, keepdims=True) - misfit)
        errors = (self._psi(counts) - value[..., None]) ** 2
        return np.sqrt(np.vecdot(likelihood, errors) / likelihood.sum(axis=-1))

    def _soft_extreme(self, total: Real, std: Real, half_width: Real) -> Estimate:
        """Estimate the true maximum or minimum from the sum of the exponentials φ_k.

        The sum S does not determine the extreme reading. Its φ is at least S / K, which holds if
        all readings are equal. It is at most S − (K − 1) φ_min, which holds if all other readings
        are at the far end of the range. The estimate is halfway between these two readings.
        """
        count, smallest = len(self._heard), self._scaling.low[0]

        def extremes(error: Real | float) -> Real:
            all_equal = (total - error) / count
            one_alone = total + error - (count - 1) * smallest
            return self._psi(np.clip([all_equal, one_alone], smallest, 1))

        limits = self._scaling.stream.range
        value = np.clip(extremes(0).mean(axis=0), *limits)
        typical, rare = (abs(extremes(n * std) - value).max(axis=0) for n in (2, RARE_ERROR))
        ends, rounding = extremes(half_width), ROUNDING * np.abs(limits).max()
        low, high = np.clip([ends.min(axis=0) - rounding, ends.max(axis=0) + rounding], *limits)
        return Estimate(value, np.maximum(typical, rare / ERROR_BARS), low, high)

    def _general(self, total: Real, std: Real, half_width: Real) -> Estimate:
        """Apply any ψ. Over an interval, it is extreme at an end or at a local extremum inside."""
        with np.errstate(all="ignore"):
            value = self._psi(total)
            typical = self._change(total, value, 2 * std) / 2
            rare = self._change(total, value, RARE_ERROR * std) / ERROR_BARS
            left, right = self._possible(total - half_width), self._possible(total + half_width)
            candidates = np.array([value, self._psi(left), self._psi(right)])
            low, high = candidates.min(axis=0), candidates.max(axis=0)
            # If ψ is not defined at an end, nothing is known about its values near that end.
            low, high = np.fmax(low, -np.inf), np.fmin(high, np.inf)
            if len(self._extrema[0]):
                smallest, largest = extrema_between(*self._extrema, left, right)
                low, high = np.fmin(low, smallest), np.fmax(high, largest)
            return Estimate(value, np.maximum(typical, rare), *rounded_outwards(low, high))
