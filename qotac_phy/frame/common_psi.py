"""The compiled post-processing of the most common functions, whose ψ is linear or exponential.

`postprocessing.py` explains the terms. Each function takes the centred sums, their standard errors
and their half widths, and returns the four rows of an `Estimate`.
"""

import math

import numpy as np

from ..dsp import Real
from ..kernels.jit import strict_kernel
from .postprocessing import ERROR_BARS, RARE_ERROR, SumLimits

# Beyond this standard error of a logarithm, the result is no better known than its range.
_LARGEST_LOG_STD = 15.0
_HALVINGS = 10


@strict_kernel
def _clip(x: float, lowest: float, highest: float) -> float:
    """Limit x to a range. NaN stays NaN."""
    x = lowest if x < lowest else x
    return highest if x > highest else x


@strict_kernel
def linear(centred: Real, std: Real, half_width: Real, limits: SumLimits, divisor: float) -> Real:
    """Apply ψ(x) = x / divisor, which also divides the error and the half width."""
    out, slope = np.empty((4, len(centred))), 1 / divisor
    for i in range(len(centred)):
        total = _clip(centred[i] + limits.centre, limits.least, limits.most)
        value = _clip(total / divisor, limits.lowest, limits.highest)
        reach = (half_width[i] + limits.margin) * slope
        out[0, i], out[1, i] = value, std[i] * slope
        out[2, i] = _clip(value - reach, limits.lowest, math.inf)
        out[3, i] = _clip(value + reach, -math.inf, limits.highest)
    return out


@strict_kernel
def _growth(x: float) -> float:
    """Return exp(x) − 1 for x ≥ 0. Unlike `math.expm1`, this can run on several numbers at once.

    It takes the Taylor series at x / 1024, and then doubles the argument ten times.
    """
    x /= 2**_HALVINGS
    y = x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120)))))
    for _ in range(_HALVINGS):
        y *= 2 + y
    return y


@strict_kernel
def exponential(
    centred: Real, std: Real, half_width: Real, limits: SumLimits, divisor: float
) -> Real:
    """Apply ψ(x) = exp(x / divisor), which turns an error of the sum into a factor."""
    out, slope = np.empty((4, len(centred))), 1 / abs(divisor)
    for i in range(len(centred)):
        out[0, i] = _clip(centred[i] + limits.centre, limits.least, limits.most) / divisor
    for i in range(len(centred)):  # This is a loop of its own, so that the others are vectorised.
        out[0, i] = math.exp(out[0, i])
    for i in range(len(centred)):
        value = _clip(out[0, i], limits.lowest, limits.highest)
        log_std = _clip(std[i] * slope, 0.0, _LARGEST_LOG_STD)
        # The typical error is the mean of the relative errors at +2 and −2 standard errors, per
        # standard error. That is sinh(2 σ) / 2, whose series suffices where it exceeds `rare`.
        typical = log_std * (1 + log_std * log_std * (2 / 3 + log_std * log_std * (2 / 15)))
        rare = _growth(RARE_ERROR * log_std) * (1 / ERROR_BARS)
        factor = 1 + _growth((half_width[i] + limits.margin) * slope)
        out[0, i] = value
        out[1, i] = _clip(value * max(typical, rare), 0.0, (limits.highest - limits.lowest) / 2)
        out[2, i] = _clip(value / factor, limits.lowest, math.inf)
        out[3, i] = value * factor if value * factor < limits.highest else limits.highest
    return out
