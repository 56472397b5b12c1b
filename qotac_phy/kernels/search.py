"""The loops that see every sample of a stream: the search for preambles, and cutting windows."""

import math

import numpy as np

from ..dsp import Complex, Integer, Real, power
from .jit import helper, kernel
from .simd import WIDTH, ZERO, empty_vectors, slice_at, slices


@helper
def _obvious_mean(x: Complex, obvious: float) -> tuple[np.complex64, float]:
    """Return the DC offset of x, and the energy of x without it.

    The offset is the mean if that has `obvious` times the power that chance gives it, or else 0.
    """
    total, energy = ZERO, ZERO
    for t in slices(len(x)):
        total, energy = total + x[t], energy + power(x[t])
    if power(complex(total.sum())) <= obvious * energy.sum():
        return np.complex64(0), float(energy.sum())
    mean, energy = np.complex64(total.sum() * (1 / len(x))), ZERO
    for t in slices(len(x)):
        energy += power(x[t] - mean)
    return mean, float(energy.sum())


@kernel
def lagged_sums(
    samples: Complex, first: int, obvious: float, recent: Complex, products: Complex, energies: Real
) -> None:
    """Add up conj(x[t − lag]) x[t] and |x[t]|² over the antennas, after removing obvious DC.

    Each row of `products` and `energies` splits one block of `samples[antenna, first:]` evenly.
    Each energy covers one lag. `recent[antenna, lag]` keeps the last samples for the next call.
    """
    (antennas, lag), (blocks, segments) = recent.shape, energies.shape
    length, per_lag = segments * lag, lag // WIDTH
    lagged = empty_vectors(segments * per_lag, np.complex64)
    powers, per_step = empty_vectors(segments, np.float32), len(lagged) // products.shape[1]
    for b in range(blocks):
        for i in range(len(lagged)):
            lagged[i] = powers[i // per_lag] = 0
        for n in range(antennas):
            x = samples[n, first + b * length : first + (b + 1) * length]
            mean = _obvious_mean(x, obvious)[0]
            for t in range(per_lag):
                before = recent[n, slice_at(WIDTH * t)]
                for i in range(segments):
                    now = x[slice_at(i * lag + WIDTH * t)] - mean
                    lagged[i * per_lag + t] += before.conjugate() * now
                    powers[i], before = powers[i] + power(now), now
                recent[n, slice_at(WIDTH * t)] = before
        for i in range(products.shape[1]):
            total = ZERO
            for t in range(per_step):
                total += lagged[i * per_step + t]
            products[b, i] = total.sum()
        for i in range(segments):
            energies[b, i] = powers[i].sum()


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
def highest_peaks(sizes: Real, least: Real, steps: int, evenness: float, span: int) -> Integer:
    """Return the local maxima of the match that have no higher one within `span`.

    `sizes` is from `match_pattern`. A maximum at t counts if its magnitude exceeds
    `least[t // steps]`, and if its square exceeds `evenness` times Σ_i |P|².
    """
    size, spread = sizes[0], sizes[1]
    peaks, count = np.empty(len(size), np.int64), 0
    for t in range(1, len(size) - 1):
        if size[t] * size[t] > evenness * spread[t] and size[t] > least[t // steps]:
            peaks[count] = t
            count += size[t] >= max(size[t - 1], size[t + 1])
    highest, kept = np.empty(count, np.int64), 0
    for i in range(count):
        beaten = False
        for j in range(max(i - span, 0), min(i + span + 1, count)):
            top, other = size[peaks[i]], size[peaks[j]]
            beaten |= abs(peaks[j] - peaks[i]) <= span and (other >= top if j < i else other > top)
        highest[kept], kept = peaks[i], kept + (not beaten)
    return highest[:kept]


@kernel
def cut_normalised(
    samples: Complex, start: int, length: int, obvious: float
) -> tuple[Complex, float]:
    """Copy a window `[antenna, time]`, remove an obvious DC offset, and scale it to unit power.

    Returns the window, and the RMS that it had before the scaling.
    """
    antennas, total = len(samples), 0.0
    out, means = np.empty((antennas, length), np.complex64), np.empty(antennas, np.complex64)
    for n in range(antennas):
        means[n], energy = _obvious_mean(samples[n, start : start + length], obvious)
        total += energy
    rms = math.sqrt(total / out.size) + 1e-18
    for n in range(antennas):
        x, mean = samples[n, start:], means[n]
        for t in slices(length):
            out[n, t] = 1 / rms * (x[t] - mean)
    return out, rms


@kernel
def most_extremes(samples: Complex, start: int, length: int) -> int:
    """Count how often I and Q reach their lowest or highest value in a stretch of each antenna.

    Returns the largest count. It compares bit patterns, because integer comparisons are vectorised.
    """
    most = 0
    for n in range(len(samples)):
        x = samples[n, start : start + length].view(np.int32)
        # As integers, positive floats rise with their size, and so do negative ones unsigned.
        top, bottom = np.int32(0), np.uint32(0)
        for t in range(len(x)):
            top, bottom = max(top, x[t]), max(bottom, np.uint32(x[t]))
        count, lowest = np.int32(0), np.int32(bottom)
        for t in range(len(x)):
            count = np.int32(count + np.int32((x[t] == top) | (x[t] == lowest)))
        most = max(most, int(count))
    return most
