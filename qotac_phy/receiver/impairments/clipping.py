"""Detect clipping in the receiver's converter, without knowing its full scale.

A clipped signal reaches its highest or lowest value many times, and any other signal only once.
"""

import numpy as np

from ...dsp import Complex
from ...kernels.search import most_extremes

# How many different samples must lie at an extreme. The value is empirical, and
# `test_clipping_at_any_level_is_flagged` checks it.
_SAMPLES_AT_EXTREME = 5


def is_clipped(samples: Complex, start: int, length: int) -> bool:
    """Return True if some antenna of `samples[antenna, time]` clips in the given stretch."""
    if most_extremes(samples, start, length) <= _SAMPLES_AT_EXTREME:
        return False
    return any(
        most_extremes(own, start, length) > _SAMPLES_AT_EXTREME
        and _piles_up(own[0, start : start + length])
        for own in samples[:, None]
    )


def _piles_up(samples: Complex) -> bool:
    """Rule out the two other causes of repeated extremes: no noise, and a coarse converter."""
    values = samples.view(np.float32)
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) <= 8:
        return False
    # Without noise the frame's own peaks repeat, but then both I and Q repeat.
    at = np.flatnonzero((values == levels[0]) | (values == levels[-1]))
    span = float(levels[-1]) - float(levels[0])
    different = len(np.unique(np.rint(np.abs(values[at ^ 1]) * (128 / span))))
    # A coarse converter repeats all of its values. The extremes must then be more frequent than
    # the next two levels inside them, by three standard deviations.
    coarse = np.diff(levels).min() > span / 1000
    inner = counts[1:3].sum() + counts[-3:-1].sum()
    needed = inner + coarse * (_SAMPLES_AT_EXTREME + 3 * (inner + 1) ** 0.5)
    return bool(different >= _SAMPLES_AT_EXTREME and len(at) > needed)
