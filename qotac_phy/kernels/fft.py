"""An FFT and a complex tone, for use inside other kernels.

A kernel cannot call SciPy's FFT. From Python, one call of it takes as long as twenty transforms of
128 points, and a burst with two antennas has only fifty, in five batches.
"""

import math
from functools import lru_cache

import numpy as np

from ..dsp import Complex
from .jit import helper
from .simd import WIDTH, slice_at, slices


@lru_cache(maxsize=16)
def twiddle_factors(size: int) -> Complex:
    """Return exp(−2πj t k / size) as `[t, k]`, for all times t and the first eight bins k."""
    angles = np.outer(np.arange(size), np.arange(WIDTH)) * (2 * np.pi / size)
    return np.exp(-1j * angles).astype(np.complex64)


@helper
def fft(x: Complex, twiddles: Complex, work: Complex) -> None:
    """Replace x by its DFT. Its length is a power of two, and `work` is `[2, length / 8]` vectors.

    This is the Cooley-Tukey algorithm. With R = length / 8 rows of eight entries,

        X[8 q + k] = Σ_r exp(−2πj r q / R) · Σ_i x[r + R i] exp(−2πj (r + R i) k / length).

    The inner sum is computed directly. The outer one is an FFT over the rows, in Stockham's form.
    """
    rows, bins = len(x) // WIDTH, slice_at(0)
    for r in range(rows):
        total = x[np.uint64(r)] * twiddles[r, bins]
        for i in range(1, WIDTH):
            total += x[np.uint64(r + rows * i)] * twiddles[r + rows * i, bins]
        work[0, r] = total
    old, stride, half = 0, 1, rows // 2
    while stride < rows:
        for r in range(half):
            p = r & -stride  # This rounds r down to a multiple of the stride.
            a, b = work[old, r], work[old, r + half]
            work[1 - old, r + p] = a + b
            work[1 - old, r + p + stride] = twiddles[WIDTH * p, 1] * (a - b)
        old, stride = 1 - old, 2 * stride
    for q in range(rows):
        x[slice_at(WIDTH * q)] = work[old, q]


@helper
def unit_phasor(cycles: float) -> complex:
    """Return exp(2πj · cycles)."""
    angle = 2 * math.pi * (cycles - np.rint(cycles))
    return complex(math.cos(angle), math.sin(angle))


@helper
def angle_in_cycles(x: complex | np.complex64) -> float:
    """Return the angle of x, from −1/2 to 1/2."""
    return math.atan2(x.imag, x.real) / (2 * math.pi)


@helper
def fill_tone(out: Complex, size: float, start: float, step: float) -> None:
    """Fill `out[t]` with size · exp(2πj (start + step t))."""
    rotation, power = unit_phasor(step), 1 + 0j
    for i in range(WIDTH):
        out[i], power = power, power * rotation
    first_eight, factor = out[slice_at(0)] * size, unit_phasor(start)
    for t in slices(len(out)):
        out[t], factor = factor * first_eight, factor * power
