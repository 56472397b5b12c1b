"""The loops before and after the FFT, and those that read the preamble and the signature."""

import math

import numpy as np

from ..dsp import Complex, Integer, Real
from .jit import helper, kernel


@helper
def _phase_ramp(out: Complex, start: float, step: float) -> None:
    """Fill `out[t]` with exp(2πj (start + step t)). Each pass doubles the filled part."""
    angle, advance = 2 * math.pi * (start - math.floor(start)), 2 * math.pi * step
    out[0] = complex(math.cos(angle), math.sin(angle))
    rotation, done = complex(math.cos(advance), math.sin(advance)), 1
    while done < len(out):
        rest, factor = out[done : 2 * done], np.complex64(rotation)
        for t in range(len(rest)):
            rest[t] = out[t] * factor
        rotation, done = rotation * rotation, 2 * done


@kernel
def fold_preamble(
    samples: Complex, timing: float, cfo: float, signs: Real, segment: int, lag: int
) -> tuple[Complex, complex]:
    """Remove the CFO and the known signs from the preamble, and add up its segments.

    Returns the sum `[antenna, segment]`, and the autocorrelation Σ conj(x[t]) x[t + lag] of the
    corrected preamble x, summed over the antennas.
    """
    length = len(signs) * segment
    first = min(max(int(np.rint(timing)), 0), samples.shape[1] - length)
    correction, x = np.empty(length, np.complex64), np.empty(length, np.complex64)
    _phase_ramp(correction, 0.0, -cfo)
    for i in range(len(signs)):
        part = correction[i * segment :]
        for t in range(segment if signs[i] < 0 else 0):
            part[t] = -part[t]
    folded, autocorrelation = np.zeros((len(samples), segment), np.complex64), np.complex64(0)
    for n in range(len(samples)):
        window, total, late = samples[n, first:], folded[n], x[lag:]
        for t in range(length):
            x[t] = window[t] * correction[t]
        for i in range(len(signs)):
            part = x[i * segment :]
            for t in range(segment):
                total[t] += part[t]
        for t in range(len(late)):
            autocorrelation += x[t].conjugate() * late[t]
    return folded, complex(autocorrelation)


@helper
def _column_power(x: Complex) -> Real:
    power = np.zeros(x.shape[1], np.float32)
    for row in range(len(x)):
        for i in range(len(power)):
            power[i] += x[row, i].real * x[row, i].real + x[row, i].imag * x[row, i].imag
    return power


@kernel
def best_bin_pattern(spectra: Complex, patterns: Integer) -> tuple[int, float, float]:
    """Find the row of `patterns[pattern, bin]` whose bins hold most of `spectra[antenna, bin]`.

    Returns its index, its share of the total power, and its lowest share on any one antenna.
    """
    power, total = _column_power(spectra), 1e-30
    for i in range(len(power)):
        total += power[i]
    best, most = 0, 0.0
    for p in range(len(patterns)):
        inside = 0.0
        for i in range(patterns.shape[1]):
            inside += power[patterns[p, i]]
        if inside > most:
            best, most = p, inside
    lowest = 1.0
    for row in spectra:
        own_total = own_inside = np.float32(1e-30)
        for i in range(len(row)):
            own_total += row[i].real * row[i].real + row[i].imag * row[i].imag
        for i in patterns[best]:
            own_inside += row[i].real * row[i].real + row[i].imag * row[i].imag
        lowest = min(lowest, float(own_inside / own_total))
    return best, most / total, lowest


@kernel
def compare_pairs(symbol: Complex, on: Integer, off: Integer) -> tuple[Real, float, float, float]:
    """Compare the powers P of the subcarriers `on[pair]` and `off[pair]` of `symbol[antenna]`.

    Returns a = (P_on − P_off) / (P_on + P_off) for each pair, and the means of a, of abs(a) and
    of P_off. The powers are summed over the antennas.
    """
    power, pairs = _column_power(symbol), len(on)
    agreement, mean, contrast, noise = np.zeros(pairs, np.float32), 0.0, 0.0, 0.0
    for i in range(pairs):
        agreement[i] = (power[on[i]] - power[off[i]]) / (power[on[i]] + power[off[i]] + 1e-30)
        mean += agreement[i] / pairs
        contrast += abs(agreement[i]) / pairs
        noise += power[off[i]] / pairs
    return agreement, mean, contrast, noise


@kernel
def cut_fft_windows(
    samples: Complex, starts: Real, early: float, cfo: float, size: int, regressors: bool
) -> Complex:
    """Cut the FFT windows `[antenna, symbol, time]`, and remove the CFO inside each.

    A window begins at the whole sample that is nearest to `starts[symbol] - early`. With
    `regressors`, the N antennas are followed by their N conjugates and by a constant 1.
    """
    antennas = len(samples)
    rows = 2 * antennas + 1 if regressors else antennas
    out, correction = (
        np.empty((rows, len(starts), size), np.complex64),
        np.empty(size, np.complex64),
    )
    _phase_ramp(correction, 0.0, -cfo)
    for row in range(rows):
        for symbol in range(len(starts)):
            first = min(max(int(np.rint(starts[symbol] - early)), 0), samples.shape[1] - size)
            x, window = samples[row % antennas, first:], out[row, symbol]
            if row < antennas:
                for t in range(size):
                    window[t] = x[t] * correction[t]
            elif row < 2 * antennas:
                for t in range(size):
                    window[t] = x[t].conjugate() * correction[t]
            else:
                for t in range(size):
                    window[t] = correction[t]
    return out


@kernel
def pick_subcarriers(
    spectra: Complex, starts: Real, early: float, cfo: float, subcarriers: int
) -> Complex:
    """Take the used subcarriers, on both sides of DC, from the FFTs of `cut_fft_windows`.

    A phase ramp over the subcarriers makes each window look as if it had begun exactly at
    `starts[symbol]`. Its constant part is the phase that the CFO has reached there.
    """
    rows, symbols, size = spectra.shape
    edge = subcarriers // 2
    out = np.empty((rows, symbols, subcarriers), np.complex64)
    ramp = np.empty(subcarriers + 1, np.complex64)
    upper_ramp = ramp[edge + 1 :]
    for symbol in range(symbols):
        first = np.rint(starts[symbol] - early)
        slope = (starts[symbol] - first) / size
        _phase_ramp(ramp, -cfo * first - slope * edge, slope)
        for row in range(rows):
            negative, positive = spectra[row, symbol, size - edge :], spectra[row, symbol, 1:]
            lower, upper = out[row, symbol], out[row, symbol, edge:]
            for c in range(edge):
                lower[c] = negative[c] * ramp[c]
            for c in range(edge):
                upper[c] = positive[c] * upper_ramp[c]
    return out
