"""Matrix products and linear solves for large batches of small matrices.

NumPy calls BLAS or LAPACK once for each matrix, and for a 2 × 2 matrix that call is nearly all of
the cost. So for many matrices of up to 4 rows, these functions loop over the entries of the matrix
and are vectorised over the batch.
"""

import numpy as np

from ..dsp import Numbers, Real

_SMALL = 4
_MANY = 64


def _is_small(a: Numbers) -> bool:
    rows, columns = a.shape[-2:]
    return max(rows, columns) <= _SMALL and a.size >= _MANY * rows * columns


def adjoint(a: Numbers) -> Numbers:
    """Return the conjugate transpose Aᴴ over the last two axes."""
    return a.conj().mT


def matmul(a: Numbers, b: Numbers) -> Numbers:
    """Return the product A B over the last two axes."""
    if not _is_small(a):
        return np.ascontiguousarray(a) @ np.ascontiguousarray(b)
    product = a[..., :, :1] * b[..., :1, :]
    for i in range(1, a.shape[-1]):
        product += a[..., :, i : i + 1] * b[..., i : i + 1, :]
    return product


def solve_loaded(gram: Numbers, loading: Real | float, b: Numbers) -> Numbers:
    """Return (G + loading · I)⁻¹ B for a positive semi-definite matrix G, which is overwritten."""
    size = gram.shape[-1]
    np.einsum("...ii->...i", gram)[...] += np.asarray(loading)[..., None]
    if not _is_small(gram):
        return np.linalg.solve(gram, b)
    # Gauss-Jordan elimination; a positive definite matrix needs no pivoting.
    x = b.astype(gram.dtype, order="K")
    for i in range(size):
        pivot = 1 / gram[..., i, i : i + 1].real
        gram[..., i, i + 1 :] *= pivot
        x[..., i, :] *= pivot
        for row in set(range(size)) - {i}:
            factor = gram[..., row, i : i + 1]
            gram[..., row, i + 1 :] -= factor * gram[..., i, i + 1 :]
            x[..., row, :] -= factor * x[..., i, :]
    return x
