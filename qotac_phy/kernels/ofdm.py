"""The loops that demodulate OFDM symbols, and those that read the preamble and the signature."""

import numpy as np

from ..dsp import Complex, Integer, Real, power
from .fft import fft, fill_tone
from .jit import helper, kernel
from .simd import WIDTH, ZERO, empty_vectors, slice_at, slices


@kernel
def demodulate_symbols(
    samples: Complex,
    starts: Real,
    stretch: float,
    shift: float,
    early: float,
    cfo: float,
    gain: float,
    twiddles: Complex,
    regressors: bool,
) -> Complex:
    """Return the resource grid `[antenna, symbol, subcarrier]` without the CFO, times `gain`.

    A symbol begins at the time `stretch` · `starts[symbol]` + `shift`. Its FFT window begins at the
    whole sample that is nearest to `early` samples before that. The used subcarriers are 3/8 of the
    FFT's bins on each side of DC. With `regressors`, the N antennas are followed by their N
    conjugates and by a constant 1.
    """
    (antennas, length), size = samples.shape, len(twiddles)
    rows, edge = 2 * antennas + 1 if regressors else antennas, 3 * size // 8
    grid = np.empty((rows, len(starts), 2 * edge), np.complex64)
    x, work = np.empty(size, np.complex64), empty_vectors((2, size // WIDTH), np.complex64)
    correction, ramp = np.empty(size, np.complex64), np.empty(2 * edge + WIDTH, np.complex64)
    negative, positive, positive_ramp = x[size - edge :], x[1:], ramp[edge + 1 :]
    fill_tone(correction, gain, 0.0, -cfo)
    for symbol in range(len(starts)):
        # A phase ramp over the subcarriers makes the window look as if it had begun exactly with
        # the symbol. Its constant part is the phase that the CFO has reached there.
        start = stretch * starts[symbol] + shift
        first = int(np.rint(start - early))
        fill_tone(ramp, 1.0, -cfo * first - (start - first) * edge / size, (start - first) / size)
        first = min(max(first, 0), length - size)
        for row in range(rows):
            window = samples[row % antennas, first:]
            for t in slices(size):
                if row < antennas:
                    x[t] = window[t] * correction[t]
                elif row < 2 * antennas:
                    x[t] = window[t].conjugate() * correction[t]
                else:
                    x[t] = correction[t]
            fft(x, twiddles, work)
            lower, upper = grid[row, symbol], grid[row, symbol, edge:]
            for c in slices(edge):
                lower[c], upper[c] = negative[c] * ramp[c], positive[c] * positive_ramp[c]
    return grid


@helper
def preamble_spectra(
    samples: Complex, timing: float, cfo: float, signs: Real, lag: int, twiddles: Complex
) -> tuple[Complex, complex]:
    """Remove the CFO and the known signs from the preamble, and add up its segments.

    Returns the DFT of that sum, `[antenna, bin]`, and the autocorrelation Σ conj(x[t]) x[t + lag]
    of the corrected preamble x, summed over the antennas. The lag is given in segments.
    """
    segments, size = len(signs), len(twiddles)
    first = min(max(int(np.rint(timing)), 0), samples.shape[1] - segments * size)
    spectra, correction = (
        np.empty((len(samples), size), np.complex64),
        np.empty(segments * size, np.complex64),
    )
    x, work = empty_vectors(segments, np.complex64), empty_vectors((2, size // WIDTH), np.complex64)
    fill_tone(correction, 1.0, 0.0, -cfo)
    autocorrelation = ZERO
    for n in range(len(samples)):
        for t in range(0, size, WIDTH):
            total = ZERO
            for i in range(segments):
                at = i * size + t
                x[i] = signs[i] * correction[slice_at(at)] * samples[n, slice_at(first + at)]
                total += x[i]
            spectra[n, slice_at(t)] = total
            for i in range(segments - lag):
                autocorrelation += x[i].conjugate() * x[i + lag]
        fft(spectra[n], twiddles, work)
    return spectra, complex(autocorrelation.sum())


@helper
def _column_power(x: Complex) -> Real:
    out = np.empty(x.shape[1], np.float32)
    for c in slices(len(out)):
        total = ZERO
        for row in range(len(x)):
            total += power(x[row, c])
        out[c] = total
    return out


@helper
def best_bin_pattern(spectra: Complex, patterns: Real) -> tuple[int, float, float]:
    """Find the row of `patterns[pattern, bin]` whose ones hold most of `spectra[antenna, bin]`.

    Returns its index, its share of the total power, and its lowest share on any one antenna.
    """
    powers, best, most = _column_power(spectra), 0, 0.0
    for p in range(len(patterns)):
        inside = ZERO
        for c in slices(len(powers)):
            inside += patterns[p, c] * powers[c]
        if inside.sum() > most:
            best, most = p, inside.sum()
    total, lowest = 0.0, 1.0
    for n in range(len(spectra)):
        inside = own = ZERO
        for c in slices(len(powers)):
            inside += patterns[best, c] * power(spectra[n, c])
            own += power(spectra[n, c])
        total, lowest = total + own.sum(), min(lowest, (inside.sum() + 1e-30) / (own.sum() + 1e-30))
    return best, most / (total + 1e-30), lowest


@helper
def compare_pairs(symbol: Complex, on: Integer, off: Integer) -> tuple[Real, float, float, float]:
    """Compare the powers P of the subcarriers `on[pair]` and `off[pair]` of `symbol[antenna]`.

    Returns a = (P_on − P_off) / (P_on + P_off) for each pair, and the means of a, of abs(a) and
    of P_off. The powers are summed over the antennas.
    """
    powers, pairs = _column_power(symbol), len(on)
    agreement, mean, contrast, noise = np.empty(pairs, np.float32), 0.0, 0.0, 0.0
    for i in range(pairs):
        used, empty = powers[on[i]], powers[off[i]]
        agreement[i] = (used - empty) / (used + empty + 1e-30)
        mean, contrast, noise = mean + agreement[i], contrast + abs(agreement[i]), noise + empty
    return agreement, mean / pairs, contrast / pairs, noise / pairs
