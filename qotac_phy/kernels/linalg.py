"""Linear algebra on stacks of small matrices, with one matrix for each subcarrier.

A stack has the axes `[matrix, row, column, part, subcarrier]`, in single precision. A complex stack
has two parts, real and imaginary, and a real stack has one. The subcarriers are the inner loop, so
a 2 × 2 system fills the processor's vector registers as well as a 20 × 20 one does.
"""

import numpy as np

from ..dsp import Real
from .jit import helper, kernel
from .memory import new_stack

_PLUS, _MINUS = np.float32(1), np.float32(-1)


@helper
def _add_dot(
    out: Real, a: Real, b: Real, i: int, j: int, first: int, stop: int, sign: np.float32
) -> None:
    """out[i, j] += sign Σ_r conj(a[r, i]) b[r, j], over the rows from `first` to `stop`."""
    for r in range(first, stop):
        if out.shape[2] == 2:
            for c in range(out.shape[3]):
                p, q, x, y = a[r, i, 0, c], a[r, i, 1, c], b[r, j, 0, c], b[r, j, 1, c]
                out[i, j, 0, c] += sign * (p * x + q * y)
                out[i, j, 1, c] += sign * (p * y - q * x)
        else:
            for c in range(out.shape[3]):
                out[i, j, 0, c] += sign * a[r, i, 0, c] * b[r, j, 0, c]


@helper
def _scale(x: Real, i: int, j: int, factor: Real) -> None:
    """Divide x[i, j] by U_ii, whose inverse is on the diagonal of `factor`."""
    for part in range(x.shape[2]):
        for c in range(x.shape[3]):
            x[i, j, part, c] *= factor[i, i, 0, c]


@kernel
def adjoint(a: Real) -> Real:
    """Return Aᴴ."""
    out = new_stack(len(a), a.shape[2], a.shape[1], a.shape[3], a.shape[4])
    for m in range(len(a)):
        for i in range(a.shape[1]):
            for j in range(a.shape[2]):
                for part in range(a.shape[3]):
                    sign = _MINUS if part else _PLUS
                    for c in range(a.shape[4]):
                        out[m, j, i, part, c] = sign * a[m, i, j, part, c]
    return out


@kernel
def adjoint_times(a: Real, b: Real) -> Real:
    """Return Aᴴ B."""
    out = new_stack(len(a), a.shape[2], b.shape[2], a.shape[3], a.shape[4])
    for m in range(len(out)):
        for i in range(out.shape[1]):
            for j in range(out.shape[2]):
                _add_dot(out[m], a[m], b[m], i, j, 0, a.shape[1], _PLUS)
    return out


@kernel
def cholesky(a: Real) -> Real:
    """Factorise Aᴴ A + I = Uᴴ U, with U upper triangular, for `solve`.

    The result holds U above the diagonal, Uᴴ below it, and 1 / U_ii on it. It is finite even where
    rounding errors have made a pivot negative.
    """
    size = a.shape[2]
    out = new_stack(len(a), size, size, a.shape[3], a.shape[4])
    for m in range(len(a)):
        factor = out[m]
        for i in range(size):
            pivot = factor[i, i, 0]
            for j in range(i, size):
                _add_dot(factor, a[m], a[m], i, j, 0, a.shape[1], _PLUS)
                _add_dot(factor, factor, factor, i, j, 0, i, _MINUS)
            for c in range(len(pivot)):
                pivot[c] = _PLUS / np.sqrt(_PLUS + abs(pivot[c]))
            for j in range(i + 1, size):
                _scale(factor, i, j, factor)
                for part in range(a.shape[3]):
                    sign = _MINUS if part else _PLUS
                    for c in range(len(pivot)):
                        factor[j, i, part, c] = sign * factor[i, j, part, c]
    return out


@kernel
def solve(factor: Real, b: Real) -> Real:
    """Return (Aᴴ A + I)⁻¹ B, by forward and back substitution with the `cholesky` factor of A."""
    x, size = new_stack(len(b), b.shape[1], b.shape[2], b.shape[3], b.shape[4]), b.shape[1]
    source, target = b.reshape(b.size), x.reshape(b.size)
    for i in range(b.size):
        target[i] = source[i]
    for m in range(len(x)):
        triangles, result = factor[m], x[m]
        for j in range(x.shape[2]):
            for i in range(size):
                _add_dot(result, triangles, result, i, j, 0, i, _MINUS)
                _scale(result, i, j, triangles)
            for i in range(size - 1, -1, -1):
                _add_dot(result, triangles, result, i, j, i + 1, size, _MINUS)
                _scale(result, i, j, triangles)
    return x


@kernel
def difference_products(a: Real, b: Real, out: Real) -> None:
    """Add Re(bᴴ (a − b)) for each pair of columns to `out[matrix and column, subcarrier]`."""
    for m in range(len(a)):
        for j in range(a.shape[2]):
            total = out[m * a.shape[2] + j]
            for i in range(a.shape[1]):
                for part in range(a.shape[3]):
                    x, y = a[m, i, j, part], b[m, i, j, part]
                    for c in range(len(total)):
                        total[c] += y[c] * (x[c] - y[c])
