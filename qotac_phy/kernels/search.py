"""The loops that see every sample of a stream: the search for preambles, and cutting windows."""

import numpy as np

from ..dsp import Complex, Integer, Real
from .jit import helper, kernel

_ZERO = np.float32(0)


@helper
def _obvious_mean(x: Complex, obvious: float) -> tuple[np.complex64, float]:
    """Return the DC offset of x, and the energy of x without it.

    The offset is the mean if that has `obvious` times the power that chance gives it, or else 0.
    """
    re = im = total = _ZERO
    for t in range(len(x)):
        re += x[t].real
        im += x[t].imag
        total += x[t].real * x[t].real + x[t].imag * x[t].imag
    steady = (float(re) * re + float(im) * im) / len(x)
    if steady * len(x) <= obvious * total:
        return np.complex64(0), float(total)
    mean, total = np.complex64(complex(re / len(x), im / len(x))), _ZERO
    for t in range(len(x)):
        rest = x[t] - mean
        total += rest.real * rest.real + rest.imag * rest.imag
    return mean, float(total)


@kernel
def lagged_sums(
    samples: Complex,
    first: int,
    obvious: float,
    recent: Complex,
    scratch: Complex,
    products: Complex,
    energies: Real,
) -> None:
    """Add up conj(x[t − lag]) x[t] and |x[t]|² over the antennas, after removing obvious DC.

    Each row of `products` and `energies` splits one block of `samples[antenna, first:]` evenly.
    `scratch` is one block long. `recent[antenna]` is one lag longer, and keeps the last samples
    for the next call.
    """
    block = len(scratch)
    lag, step = recent.shape[1] - block, block // products.shape[1]
    for b in range(len(products)):
        for t in range(block):
            scratch[t] = 0
        for n in range(len(samples)):
            x = samples[n, first + b * block : first + (b + 1) * block]
            mean, early, late = _obvious_mean(x, obvious)[0], recent[n], recent[n, lag:]
            for t in range(lag):
                early[t] = early[block + t]
            for t in range(block):
                late[t] = x[t] - mean
            for t in range(block):
                scratch[t] += early[t].conjugate() * late[t]
            for i in range(energies.shape[1]):
                part, total = late[i * lag : (i + 1) * lag], _ZERO
                for t in range(lag):
                    total += part[t].real * part[t].real + part[t].imag * part[t].imag
                energies[b, i] += total
        sums = products[b]
        for t in range(step):
            column = scratch[t::step]
            for i in range(len(sums)):
                sums[i] += column[i]


@kernel
def match_pattern(products: Complex, pattern: Real, steps: int, match: Complex, size: Real) -> None:
    """match[t] = Σ_i pattern[i] P[t + steps (i + 1)], where P sums `steps` products from there on.

    `size[0]` is |match|, and `size[1]` is Σ_i |P|². `match` starts as zeros, and so does `size`.
    """
    for t in range(len(products) - steps + 1):
        total = np.complex64(0)
        for i in range(steps):
            total += products[np.uint64(t + i)]
        products[t] = total
    magnitude, spread = size[0], size[1]
    for i in range(len(pattern)):
        part, sign = products[steps * (i + 1) :], pattern[i]
        for t in range(len(match)):
            re, im = part[t].real, part[t].imag
            match[t] += complex(sign * re, sign * im)
            spread[t] += float(re) * re + float(im) * im
    for t in range(len(match)):
        re, im = np.float64(match[t].real), np.float64(match[t].imag)
        magnitude[t] = np.sqrt(re * re + im * im)


@kernel
def cut_normalised(
    samples: Complex, start: int, length: int, obvious: float
) -> tuple[Complex, float]:
    """Copy a window `[antenna, time]`, remove an obvious DC offset, and scale it to unit power.

    Returns the window, and the RMS that it had before the scaling.
    """
    out, means = (
        np.empty((len(samples), length), np.complex64),
        np.empty(len(samples), np.complex64),
    )
    total = 0.0
    for n in range(len(samples)):
        means[n], energy = _obvious_mean(samples[n, start : start + length], obvious)
        total += energy
    rms = np.sqrt(total / out.size) + 1e-18
    scale = np.float32(1 / rms)
    for n in range(len(samples)):
        x, window, mean = samples[n, start : start + length], out[n], means[n]
        for t in range(length):
            rest = x[t] - mean
            window[t] = complex(rest.real * scale, rest.imag * scale)
    return out, rms


@kernel
def count_extremes(bits: Integer, start: int, length: int) -> Integer:
    """Count how often a stretch of each row of floats reaches its lowest or its highest value.

    The floats are given as their bit patterns, because integer comparisons are vectorised.
    """
    counts = np.empty(len(bits), np.int32)
    for n in range(len(bits)):
        x = bits[n, start : start + length]
        # As integers, positive floats rise with their size, and so do negative ones unsigned.
        top, bottom = np.int32(0), np.uint32(0)
        for t in range(len(x)):
            top, bottom = max(top, x[t]), max(bottom, np.uint32(x[t]))
        count, lowest = np.int32(0), np.int32(bottom)
        for t in range(len(x)):
            count = np.int32(count + np.int32((x[t] == top) | (x[t] == lowest)))
        counts[n] = count
    return counts
