"""Let a kernel work on eight numbers at once, with the processor's vector (SIMD) instructions.

A loop over `slices(n)` visits the last axis of an array in slices of eight entries. This kernel is
a matched filter, for H and y with the axes `[antenna, subcarrier]`:

    import numpy as np

    from qotac_phy.kernels.jit import kernel
    from qotac_phy.kernels.simd import ZERO, slices

    @kernel
    def matched_filter(H, y):
        antennas, subcarriers = H.shape
        out = np.empty(subcarriers, np.complex64)
        for c in slices(subcarriers):
            total = ZERO
            for n in range(antennas):
                total += H[n, c].conjugate() * y[n, c]
            out[c] = total
        return out

This is ordinary NumPy code, and it means the same in a kernel. But there each slice is a *vector*
that stays in the processor's registers, which is several times faster. These rules hold:

- The length is a multiple of eight, as the number of subcarriers always is.
- The array is contiguous, and its type is float32, float64 or complex64. If it is not, Numba
  reports "No implementation of function getitem".
- No index is negative or beyond the end of its axis. As elsewhere in Numba, this is not checked.
- A vector has `+`, `-`, `*`, `.real`, `.imag`, `.conjugate()`, `.sum()` and `dsp.power`.
- A real vector also has `/`, `abs`, `np.sqrt`, `np.minimum`, `np.maximum`, `.max()` and `>`. The
  result of `>` counts as 1 or 0.
- There are no other operations. To divide a complex vector x by a real r, write `x * (1 / r)`.
- A number that meets a vector takes on the precision of that vector.

Vectors are optional. A kernel may use plain loops over single numbers, and all else that Numba has.

The functions below say what a kernel does when it runs as Python, under `NUMBA_DISABLE_JIT=1`.
`simd_instructions.py` has their compiled form, which you need not read to write a kernel.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

WIDTH = 8
WRONG_LENGTH = f"slices() needs a length that is a multiple of {WIDTH}"
#: A sum of vectors starts from this. It is a plain zero, which type checkers let become a vector.
ZERO: Any = np.float32(0)


def slices(length: int) -> Iterator[slice]:
    """Yield the slices of eight entries that make up an axis, whose length must be a multiple."""
    if length % WIDTH:
        raise ValueError(WRONG_LENGTH)
    return (slice(first, first + WIDTH) for first in range(0, length, WIDTH))


def slice_at(first: int) -> slice:
    """Return the slice of eight entries that begins at any index."""
    return slice(first, first + WIDTH)


def empty_vectors(shape: int | tuple[int, ...], dtype: Any) -> Any:
    """Return a new array whose entries are vectors, such as one matrix for eight subcarriers.

    In Python, the vectors are a further last axis. A kernel does not see that axis.
    """
    return np.empty((*np.atleast_1d(shape), WIDTH), dtype)


def is_real(vectors: Any) -> bool:
    """Return True if an array from `empty_vectors` is real. A kernel pays nothing for this test."""
    return bool(np.isrealobj(vectors))


def complex_vector(real: Any, imag: Any) -> Any:
    """Return real + j imag, for two real vectors."""
    return real + 1j * imag
