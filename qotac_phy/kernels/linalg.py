"""Linear algebra on small matrices whose entries are the vectors of `simd.py`.

Each entry holds eight subcarriers, so a 2 × 2 system fills the processor's registers as well as a
20 × 20 one does. The matrices may be real or complex. Each result goes into the last argument.

The loops take two columns j and k at a time. A last column that is left over counts as both.
"""

import numpy as np

from ..dsp import Numbers
from .jit import helper
from .simd import ZERO, is_real


@helper
def _two_products(
    A: Numbers, i: int, X: Numbers, j: int, k: int, first: int, last: int
) -> tuple[Numbers, Numbers]:
    """Return `A[i, first:last] @ X[first:last, j]`, and the same for column k.

    The two columns share each entry of A. Four separate sums keep the processor busy.
    """
    j_re = j_im = k_re = k_im = ZERO
    for r in range(np.uint64(first), np.uint64(last)):
        re, im = A[i, r].real, A[i, r].imag
        j_re, j_im = j_re + re * X[r, j], j_im + im * X[r, j]
        k_re, k_im = k_re + re * X[r, k], k_im + im * X[r, k]
    return (j_re, k_re) if is_real(A) else (j_re + 1j * j_im, k_re + 1j * k_im)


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
        for j in range(0, out.shape[1], 2):
            k = min(j + 1, out.shape[1] - 1)
            out[i, j], out[i, k] = _two_products(A, i, X, j, k, 0, len(X))


@helper
def cholesky(A: Numbers, Ah: Numbers, factor: Numbers) -> None:
    """Factorise A Aᴴ + I = Uᴴ U, with U upper triangular, for `solve`. `Ah` is Aᴴ.

    `factor` gets U above its diagonal, Uᴴ below it, and 1 / U_ii on it. It is finite even where
    rounding errors have made a pivot negative.
    """
    size = len(A)
    for i in range(size):
        for j in range(i, size, 2):
            k = min(j + 1, size - 1)
            whole = _two_products(A, i, Ah, j, k, 0, len(Ah))
            known = _two_products(factor, i, factor, j, k, 0, i)
            factor[i, j], factor[i, k] = whole[0] - known[0], whole[1] - known[1]
        factor[i, i] = inverse = 1 / np.sqrt(1 + abs(factor[i, i].real))
        for j in range(i + 1, size):
            factor[i, j] = inverse * factor[i, j]
            factor[j, i] = factor[i, j].conjugate()


@helper
def solve(factor: Numbers, X: Numbers) -> None:
    """Replace X by (A Aᴴ + I)⁻¹ X, by forward and then back substitution."""
    size = len(factor)
    for step in range(2 * size):
        i = step if step < size else 2 * size - 1 - step
        first, last = (0, i) if step < size else (i + 1, size)
        inverse = factor[i, i].real
        for j in range(0, X.shape[1], 2):
            k = min(j + 1, X.shape[1] - 1)
            known = _two_products(factor, i, X, j, k, first, last)
            X[i, j], X[i, k] = inverse * (X[i, j] - known[0]), inverse * (X[i, k] - known[1])


@helper
def copy(X: Numbers, out: Numbers) -> None:
    """Copy X."""
    for i in range(X.shape[0]):
        for j in range(X.shape[1]):
            out[i, j] = X[i, j]
