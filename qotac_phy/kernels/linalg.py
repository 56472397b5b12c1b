"""Linear algebra on small matrices whose entries are the vectors of `simd.py`.

Each entry holds eight subcarriers, so a 2 × 2 system fills the processor's registers as well as a
20 × 20 one does. The matrices may be real or complex. Each result goes into the last argument.
"""

import numpy as np

from ..dsp import Numbers
from .jit import helper


@helper
def _add_row(out: Numbers, i: int, factor: Numbers, X: Numbers, r: int, first: int) -> None:
    """Add `factor` times row r of X to row i of `out`, from the column `first` on."""
    for j in range(np.uint64(first), np.uint64(out.shape[1])):
        out[i, j] += factor * X[r, j]


@helper
def adjoint(A: Numbers, out: Numbers) -> None:
    """Compute Aᴴ."""
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            out[j, i] = A[i, j].conjugate()


@helper
def multiply(A: Numbers, X: Numbers, out: Numbers) -> None:
    """Compute A X."""
    for i in range(len(out)):
        factor = A[i, 0]
        for j in range(out.shape[1]):
            out[i, j] = factor * X[0, j]
    for r in range(1, len(X)):
        for i in range(len(out)):
            _add_row(out, i, A[i, r], X, r, 0)


@helper
def cholesky(A: Numbers, Ah: Numbers, factor: Numbers) -> None:
    """Factorise A Aᴴ + I = Uᴴ U, with U upper triangular, for `solve`. `Ah` is Aᴴ.

    `factor` gets U above its diagonal, Uᴴ below it, and 1 / U_ii on it. It is finite even where
    rounding errors have made a pivot negative.
    """
    for i in range(len(A)):
        for j in range(i, len(A)):
            factor[i, j] = 0
        for r in range(len(Ah)):
            _add_row(factor, i, A[i, r], Ah, r, i)
        for r in range(i):
            _add_row(factor, i, -factor[i, r], factor, r, i)
        factor[i, i] = inverse = 1 / np.sqrt(1 + abs(factor[i, i].real))
        for j in range(i + 1, len(A)):
            factor[i, j] = inverse * factor[i, j]
            factor[j, i] = factor[i, j].conjugate()


@helper
def solve(factor: Numbers, X: Numbers) -> None:
    """Replace X by (A Aᴴ + I)⁻¹ X, by forward and then back substitution."""
    size = len(factor)
    for step in range(2 * size):
        forward = step < size
        r = step if forward else 2 * size - 1 - step
        inverse = factor[r, r].real
        for j in range(X.shape[1]):
            X[r, j] = inverse * X[r, j]
        for i in range(r + 1 if forward else 0, size if forward else r):
            _add_row(X, i, -factor[i, r], X, r, 0)


@helper
def copy(X: Numbers, out: Numbers) -> None:
    """Copy X."""
    for i in range(X.shape[0]):
        for j in range(X.shape[1]):
            out[i, j] = X[i, j]
