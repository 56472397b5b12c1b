"""Simple operations on small arrays, for which a call of NumPy costs more than the work itself."""

import numpy as np

from ..dsp import Integer, Real
from .jit import helper, kernel, strict_kernel


@helper
def value_of_rank(x: Real, rank: int) -> float:
    """Return `np.sort(x)[rank]` for numbers that are not negative."""
    found, too_high = np.float32(0), np.float32(3e38)
    for value in x:
        if found < value < too_high:
            below = np.int32(0)
            for i in range(len(x)):
                below = np.int32(below + np.int32(x[i] < value))
            found, too_high = (value, too_high) if below <= rank else (found, value)
    return float(found)


@strict_kernel
def all_finite(x: Real, y: Real) -> bool:
    """Return True if two rows of numbers hold no NaN and no infinity."""
    finite = 0
    for row in x, y:
        for i in range(len(row)):
            finite += abs(row[i]) < np.inf
    return finite == len(x) + len(y)


@kernel
def label_rows(rows: int, first: int, labels: tuple[int, int, int]) -> Integer:
    """Return `[4, row]`: a count from `first` on, and each of the three labels repeated."""
    out = np.empty((4, rows), np.int64)
    for i in range(rows):
        out[0, i] = first + i
        out[1, i], out[2, i], out[3, i] = labels
    return out
