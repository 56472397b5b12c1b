"""Allocate arrays for the kernels."""

import numpy as np

from ..dsp import Real
from .jit import helper

_CACHE_LINE = 64


@helper
def new_stack(matrices: int, rows: int, columns: int, parts: int, subcarriers: int) -> Real:
    """Return a stack of zeros for `linalg`, which begins at the start of a cache line.

    Otherwise every load of a 512-bit vector may touch two lines, which costs a third of the speed.
    """
    size = matrices * rows * columns * parts * subcarriers
    memory = np.zeros(size + _CACHE_LINE // 4, np.float32)
    first = -np.int64(memory.ctypes.data) % _CACHE_LINE // 4
    return memory[first : first + size].reshape(matrices, rows, columns, parts, subcarriers)
