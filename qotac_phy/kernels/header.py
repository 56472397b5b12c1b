"""The loops that demodulate the header."""

import math

import numpy as np

from ..dsp import Complex, Integer, Real
from .jit import kernel


@kernel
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


@kernel
def add_copies(soft: Real, significance: Real, least: float) -> tuple[Real, int]:
    """Add the soft bits `[device, bit]` of the devices whose significance is above `least`.

    Returns the sum, and its hard decisions as one integer, with the first bit highest.
    """
    total, word = np.zeros(soft.shape[1], np.float32), 0
    for k in range(len(soft)):
        for i in range(len(total) if significance[k] > least else 0):
            total[i] += soft[k, i]
    for i in range(len(total)):
        word = 2 * word + int(total[i] < 0)
    return total, word


@kernel
def header_agreement(soft: Real, word: int, limit: float) -> tuple[Real, float]:
    """Measure how well each device's soft bits `[device, bit]` agree with the bits of a word.

    Each soft bit is limited to `limit` times the device's mean magnitude. Returns the correlation
    in standard deviations of chance, `[device]`, and the lowest agreement of any single bit, which
    is negative if some device has some bit wrong.
    """
    scores, lowest = np.zeros(len(soft), np.float32), limit
    for k in range(len(soft)):
        own, size = soft[k], 1e-30
        for i in range(len(own)):
            size += abs(own[i]) / len(own)
        total, squares = 0.0, 1e-30
        for i in range(len(own)):
            bit = word >> (len(own) - 1 - i) & 1
            agreement = min(max((-own[i] if bit else own[i]) / size, -limit), limit)
            total, squares = total + agreement, squares + agreement * agreement
            lowest = min(lowest, agreement)
        scores[k] = total / math.sqrt(squares)
    return scores, lowest
