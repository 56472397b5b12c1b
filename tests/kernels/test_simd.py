"""Each operation on vectors gives what the same code gives in NumPy."""

import importlib
import textwrap

import numpy as np
import pytest
from numba.core.errors import TypingError
from numpy.testing import assert_allclose

from qotac_phy.dsp import power
from qotac_phy.kernels import simd
from qotac_phy.kernels.jit import kernel
from qotac_phy.kernels.simd import ZERO, complex_vector, empty_vectors, is_real, slice_at, slices
from tests.kernels.support import real, single


@kernel
def on_complex_vectors(x, y, a, number, out):
    for c in slices(len(x)):
        out[0, c], out[1, c], out[2, c] = x[c] + y[c], x[c] - a[c], x[c] * y[c].conjugate()
        out[3, c], out[4, c], out[5, c] = a[c] * x[c], x[c] * number, number * a[c]
        out[6, c], out[7, c] = 2 - -x[c], complex_vector(x[c].imag, y[c].real)
        out[8, c], out[9, c] = power(x[c]), x[c].sum()


@kernel
def on_real_vectors(a, b, out):
    for c in slices(len(a)):
        out[0, c], out[1, c], out[2, c] = a[c] / b[c], 1 / b[c], np.sqrt(abs(a[c]))
        out[3, c], out[4, c], out[5, c] = np.minimum(a[c], b[c]), np.maximum(a[c], 0.1), a[c] > b[c]
        out[6, c], out[7, c], out[8, c] = a[c].sum(), b[c].max(), power(a[c]) + a[c].imag


@kernel
def through_an_array_of_vectors(x, out):
    held, total = empty_vectors((2, 3), x.dtype), ZERO
    for i in range(6):
        held[i % 2, i // 2] = x[slice_at(3 * i + 1)]
    for i in range(6):
        total += i * held[i // 3, i % 3]
    out[slice_at(0)] = total if is_real(held) else -total


def test_the_example_in_the_docstring(tmp_path, monkeypatch):
    text = simd.__doc__[simd.__doc__.index("    import numpy") : simd.__doc__.index("This is ord")]
    (tmp_path / "simd_example.py").write_text(textwrap.dedent(text))
    monkeypatch.syspath_prepend(tmp_path)
    H, y = single(0, 3, 16), single(1, 3, 16)
    found = importlib.import_module("simd_example").matched_filter(H, y)
    assert_allclose(found, (H.conj() * y).sum(axis=0), atol=1e-5)


def compare(function, inputs, shape, dtype):
    compiled, plain = np.zeros((2, *shape), dtype)
    function(*inputs, compiled)
    function.py_func(*inputs, plain)
    assert np.all(plain.any(axis=-1))
    assert_allclose(compiled, plain, rtol=1e-5, atol=1e-6)


def test_complex_vectors():
    inputs = single(0, 24), single(1, 24), real(2, 24), 0.3 - 2j
    compare(on_complex_vectors, inputs, (10, 24), np.complex64)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_real_vectors_in_both_precisions(dtype):
    compare(on_real_vectors, (real(0, 16), real(1, 16).astype(dtype)), (9, 16), dtype)


@pytest.mark.parametrize("x", [real(0, 24), single(0, 24)])
def test_arrays_of_vectors_and_slices_at_any_index(x):
    compare(through_an_array_of_vectors, (x,), (8,), x.dtype)


@pytest.mark.parametrize("function", [on_real_vectors, on_real_vectors.py_func])
def test_a_length_that_is_no_multiple_is_refused(function):
    a, out = real(0, 12), np.zeros((9, 12), np.float32)
    with pytest.raises(ValueError, match="a multiple of 8"):
        function(a, a, out)
    assert not out.any()


@pytest.mark.slow
def test_an_array_with_gaps_is_refused():
    with pytest.raises(TypingError):
        on_real_vectors(real(0, 32)[::2], real(1, 16), np.zeros((9, 16), np.float32))
