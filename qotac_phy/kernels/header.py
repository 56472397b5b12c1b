"""The loops that demodulate the header."""

import math

import numpy as np

from ..dsp import Boolean, Complex, Integer, Real
from .jit import helper
from .simd import ZERO, slices


@helper
def soft_bits(
    grid: Complex, terms: Complex, time_basis: Complex, symbols: Integer, combs: Integer, bits: int
) -> Real:
    """Demodulate each device's QPSK header by maximum-ratio combining.

    Device k sends its pilot-comb subcarrier t of a word on `combs[k, t]` in `symbols[k, word, t]`.
    The channel is given as in `ChannelEstimate`. Returns `[word, device, bit]`, which is positive
    for a 0. Where a word repeats over the comb, the copies are added.
    """
    devices, words, pilots = symbols.shape
    out = np.zeros((words, devices, bits), np.float32)
    for word in range(words):
        for k in range(devices):
            for t in range(pilots):
                symbol, c, matched = symbols[k, word, t], combs[k, t], np.complex64(0)
                for j in range(terms.shape[1]):
                    total = np.complex64(0)
                    for n in range(len(grid)):
                        total += terms[k, j, n, c].conjugate() * grid[n, symbol, c]
                    matched += time_basis[k, symbol, j].conjugate() * total
                bit = 2 * t % bits
                out[word, k, bit] += matched.real
                out[word, k, bit + 1] += matched.imag
    return out


@helper
def add_copies(soft: Real, significance: Real, least: float) -> int:
    """Add the soft bits `[device, bit]` of the devices whose significance is above `least`.

    Returns the hard decisions on the sum as one integer, with the first bit highest.
    """
    word = 0
    for i in range(soft.shape[1]):
        total = np.float32(0)
        for k in range(len(soft)):
            total += soft[k, i] if significance[k] > least else np.float32(0)
        word = 2 * word + (1 if total < 0 else 0)
    return word


@helper
def heard_devices(
    soft: Real, word: int, limit: float, significance: Real, least: tuple[float, float]
) -> tuple[Boolean, float]:
    """Find the devices whose pilots stand out, and whose soft bits agree with the bits of a word.

    Each of `soft[device, bit]` is limited to `limit` times the device's mean magnitude. A device is
    heard if its `significance` exceeds `least[0]`, and if its correlation with the word exceeds
    `least[1]` standard deviations of chance. The second result is the lowest agreement of any
    single bit, which is negative if some device has some bit wrong.
    """
    devices, bits = soft.shape
    heard, signs, lowest = np.empty(devices, np.bool_), np.empty(bits, np.float32), limit
    for bit in range(bits):
        signs[bit] = 1 - 2 * (word >> (bits - 1 - bit) & 1)
    for k in range(devices):
        size = total = squares = ZERO
        for i in slices(bits):
            size += abs(soft[k, i])
        scale = 1 / (size.sum() / bits + 1e-30)
        for i in slices(bits):
            agreement = np.minimum(np.maximum(scale * signs[i] * soft[k, i], -limit), limit)
            total, squares = total + agreement, squares + agreement * agreement
            lowest = min(lowest, -(-agreement).max())  # A vector has no `min`.
        heard[k] = significance[k] > least[0] and total.sum() > least[1] * math.sqrt(squares.sum())
    return heard, lowest
