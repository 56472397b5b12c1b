"""The loops of the spur canceller. `receiver/impairments/spurs.py` explains the method.

T is the number of spurs, N is the number of antennas, and F is the FFT size. Frequencies are in
cycles per sample.
"""

import math

import numpy as np

from ..dsp import Complex, Integer, Real
from .jit import helper, kernel

# `subtract_spurs` works in segments of this many samples, which share one table of phasors.
_SEGMENT = 64


@helper
def _phasor(cycles: float) -> complex:
    return complex(math.cos(2 * math.pi * cycles), math.sin(2 * math.pi * cycles))


@kernel
def fill_responses(
    frequencies: Real, centres: Real, subcarriers: Integer, fft_size: int, mask: Real, out: Complex
) -> None:
    """Compute the FFT output for each spur, and its derivative with respect to the frequency.

    The spur exp(2πj f t) gives D(f − c / F) exp(2πj f t_w) on subcarrier c of the window whose
    centre is at time t_w. D(x) = sin(πFx) / sin(πx) is the Dirichlet kernel. The result is
    multiplied by `mask[window, subcarrier]`.

    The first T rows of `out[row, window, subcarrier]` receive the responses. If it has T more
    rows, they receive the derivatives.
    """
    count = len(frequencies)
    dirichlet = np.empty(len(subcarriers), np.float32)
    slope = np.empty(len(subcarriers), np.float32)
    for i in range(count):
        # From one subcarrier to the next, sin(πFx) and cos(πFx) only change their sign.
        top = _phasor(frequencies[i] * fft_size / 2)
        for c in range(len(subcarriers)):
            sign = 1 - 2 * (subcarriers[c] & 1)
            bottom = _phasor((frequencies[i] - subcarriers[c] / fft_size) / 2)
            if abs(bottom.imag) < 1e-8:
                dirichlet[c], slope[c] = fft_size, 0
            else:
                value = sign * top.imag / bottom.imag
                dirichlet[c] = value
                rise = sign * fft_size * top.real - value * bottom.real
                slope[c] = math.pi * rise / bottom.imag
        for w in range(len(centres)):
            phase = np.complex64(_phasor(frequencies[i] * centres[w]))
            phase_slope = np.float32(2 * math.pi * centres[w])
            for c in range(len(subcarriers)):
                out[i, w, c] = mask[w, c] * dirichlet[c] * phase
            if len(out) > count:
                derivative = out[count + i, w]
                for c in range(len(subcarriers)):
                    both = complex(slope[c], phase_slope * dirichlet[c])
                    derivative[c] = mask[w, c] * both * phase


@kernel
def remove_pilots(rows: Complex, indices: Integer, phases: Complex, null_basis: Real) -> None:
    """Project the pilots in `rows[row, element]` onto the null space of the channel, in place.

    The pilots of one device in one block lie at `indices[device, block]`. They are multiplied by
    `phases[device, block]`, projected onto the orthonormal rows of `null_basis[comb]`, and
    divided by the same phases again. The devices use the combs in turn.
    """
    size = indices.shape[2]
    re, im = np.empty(size, np.float32), np.empty(size, np.float32)
    new_re, new_im = np.empty(size, np.float32), np.empty(size, np.float32)
    for r in range(len(rows)):
        row = rows[r]
        for device in range(len(indices)):
            basis = null_basis[device % len(null_basis)]
            for block in range(indices.shape[1]):
                at, phase = indices[device, block], phases[device, block]
                for p in range(size):
                    pilot = row[np.uint64(at[p])] * phase[p]
                    re[p], im[p], new_re[p], new_im[p] = pilot.real, pilot.imag, 0, 0
                for v in range(len(basis)):
                    dot_re, dot_im = np.float32(0), np.float32(0)
                    for p in range(size):
                        dot_re += basis[v, p] * re[p]
                        dot_im += basis[v, p] * im[p]
                    for p in range(size):
                        new_re[p] += dot_re * basis[v, p]
                        new_im[p] += dot_im * basis[v, p]
                for p in range(size):
                    row[np.uint64(at[p])] = complex(new_re[p], new_im[p]) * phase[p].conjugate()


@kernel
def gram_matrix(rows: Complex, first: int, extra: Complex) -> Complex:
    """Return the lower triangle of `rows` `rows`ᴴ, with `extra` added from row `first` on.

    `extra` is a square matrix, and it is added as a block on the diagonal.
    """
    gram = np.zeros((len(rows), len(rows)), np.complex128)
    # Real and imaginary parts alternate in these arrays, so both sums are real dot products.
    parts, times_minus_j = rows.view(np.float32), np.empty(2 * rows.shape[1], np.float32)
    for i in range(len(rows)):
        for m in range(rows.shape[1]):
            times_minus_j[2 * m], times_minus_j[2 * m + 1] = rows[i, m].imag, -rows[i, m].real
        for k in range(i + 1):
            re, im = np.float32(0), np.float32(0)
            for m in range(len(times_minus_j)):
                re += parts[i, m] * parts[k, m]
                im += times_minus_j[m] * parts[k, m]
            gram[i, k] = complex(re, im)
            if first <= k and i < first + len(extra):
                gram[i, k] += extra[i - first, k - first]
    return gram


@kernel
def inverse_cholesky(gram: Complex, size: int, loading: float) -> Complex:
    """Return L⁻¹, where L is lower triangular and L Lᴴ = `gram[:size, :size]`.

    If `gram` is X Xᴴ, the rows of L⁻¹ X are those that the Gram-Schmidt process makes from X.
    The diagonal of `gram` is taken to be 1 + `loading` times as large as it is, so that the
    result is finite when the rows of X are linearly dependent. Only the lower triangle is read.
    """
    out = np.zeros((size, size), np.complex128)
    for i in range(size):
        out[i, i] = 1
        energy = gram[i, i].real
        for j in range(i):
            overlap = 0j
            for k in range(j + 1):
                overlap += gram[i, k] * out[j, k].conjugate()
            for k in range(j + 1):
                out[i, k] -= overlap * out[j, k]
            energy -= overlap.real * overlap.real + overlap.imag * overlap.imag
        scale = 1 / math.sqrt(max(energy, 0.0) + loading * abs(gram[i, i].real) + 1e-20)
        for k in range(i + 1):
            out[i, k] *= scale
    return out


@kernel
def gauss_newton_step(gram: Complex, factor: Complex, step: Real) -> float:
    """Add the Gauss-Newton step of the T frequencies to `step`, which must hold zeros.

    `gram` is the Gram matrix of T responses, N observed rows and T derivatives, in that order.
    `factor` is the `inverse_cholesky` of its first T + N rows. With the whitened gains A, the
    whitened residual E, and the part D of the derivatives that is orthogonal to the responses,
    the step solves

        Re(D Dᴴ ⊙ Aᵀ A*) step = Re diag(Aᴴ E Dᴴ).

    Returns the expected decrease of the energy of E.
    """
    count, size = len(step), len(factor)
    # The inner products of the orthonormal rows with the derivatives.
    overlaps = np.zeros((size, count), np.complex128)
    for i in range(size):
        for k in range(i + 1):
            for t in range(count):
                overlaps[i, t] += factor[i, k] * gram[size + t, k].conjugate()
    gradient = np.empty(count, np.float32)
    curvature = np.zeros((count, count), np.complex128)
    for t in range(count):
        gradient[t] = 0
        for n in range(count, size):
            gradient[t] -= (factor[n, t].conjugate() * overlaps[n, t]).real  # A = −factor[T:, :T]
        for u in range(t + 1):
            derivatives, gains = gram[size + t, size + u], 0j
            for i in range(count):
                derivatives -= overlaps[i, t].conjugate() * overlaps[i, u]
            for n in range(count, size):
                gains += factor[n, t] * factor[n, u].conjugate()
            curvature[t, u] = (derivatives * gains).real
    # A little damping (Levenberg-Marquardt) keeps the step finite when two spurs coincide.
    root = inverse_cholesky(curvature, count, 1e-3)
    decrease = 0.0
    for t in range(count):
        part = 0.0
        for u in range(t + 1):
            part += root[t, u].real * gradient[u]
        for u in range(t + 1):
            step[u] += root[t, u].real * part
        decrease += part * part
    return decrease


@kernel
def column_energies(factor: Complex, upper: Real, lower: Real) -> None:
    """Write the energy of each column of `factor[:T, :T]` and of `factor[T:, :T]`."""
    count = len(upper)
    for t in range(count):
        upper[t], lower[t] = 0, 0
        for i in range(len(factor)):
            part, x = upper if i < count else lower, factor[i, t]
            part[t] += x.real * x.real + x.imag * x.imag


@kernel
def solve_gains(factor: Complex, gains: Complex) -> None:
    """Solve `factor[T:, T:]` `gains` = −`factor[T:, :T]` by forward substitution.

    `factor` is as in `gauss_newton_step`, and `gains` is `[antenna, spur]`.
    """
    count = gains.shape[1]
    for n in range(len(gains)):
        for t in range(count):
            total = factor[count + n, t]
            for m in range(n):
                total += factor[count + n, count + m] * gains[m, t]
            gains[n, t] = total * (-1 / factor[count + n, count + n].real)


@kernel
def orthonormalise(factor: Complex, rows: Complex, count: int, out: Complex, levels: Real) -> None:
    """Write `factor` `rows` to `out[row, window, subcarrier]`. `factor` is lower triangular.

    `levels[subcarrier]` receives the energy of the rows of `out` after the first T = `count`.
    Both `out` and `levels` must hold zeros.
    """
    for i in range(len(rows)):
        result = out[i].reshape(-1)
        for k in range(i + 1):
            weight, row = np.complex64(factor[i, k]), rows[k]
            for m in range(len(row)):
                result[m] += weight * row[m]
        if i < count:
            continue
        for w in range(out.shape[1]):
            x = out[i, w]
            for c in range(len(levels)):
                levels[c] += x[c].real * x[c].real + x[c].imag * x[c].imag


@kernel
def align_windows(spectra: Complex, frequencies: Real, centres: Real, out: Complex) -> None:
    """Remove the phase that the centre frequency of each band has in each window.

    `out[band, row, window, node]` = `spectra[row, window, band, node]` exp(−2πj f_band t_window).
    """
    for band in range(len(frequencies)):
        for w in range(len(centres)):
            phase = np.complex64(_phasor(-frequencies[band] * centres[w]))
            for row in range(len(spectra)):
                for node in range(spectra.shape[3]):
                    out[band, row, w, node] = spectra[row, w, band, node] * phase


@kernel
def highest_peak(
    correlations: Complex, count: int, energies: Real, least_share: float
) -> tuple[int, float, float]:
    """Return the band, the fractional point and the height of the highest peak of the score.

    `correlations[band, row, point]` has T = `count` rows for the known spurs, and then the rows
    for the residual. With E = `energies[band, point]`, the score is

        Σ |residual rows|² / max(E − Σ |spur rows|², `least_share` · E).

    A parabola through three points gives the position and the height of each peak.
    """
    bands, rows, points = correlations.shape
    score, new = np.empty(points, np.float32), np.empty(points, np.float32)
    best_band, best_point, best = 0, 0.0, 0.0
    for band in range(bands):
        for p in range(points):
            score[p], new[p] = 0, energies[band, p]
        for row in range(count):
            x = correlations[band, row]
            for p in range(points):
                new[p] -= x[p].real * x[p].real + x[p].imag * x[p].imag
        for row in range(count, rows):
            x = correlations[band, row]
            for p in range(points):
                score[p] += x[p].real * x[p].real + x[p].imag * x[p].imag
        for p in range(points):
            score[p] /= max(new[p], np.float32(least_share) * energies[band, p])
        for p in range(1, points - 1):
            before, top, after = score[p - 1], score[p], score[p + 1]
            # The parabola never doubles a point's height, so low points need no closer look.
            if top > 0.5 * best and top > before and top >= after:
                shift = (after - before) / (2 * ((top - before) + (top - after)))
                height = top + shift * (after - before) / 4
                if height > best:
                    best_band, best_point, best = band, p + shift, height
    return best_band, best_point, best


@kernel
def subtract_spurs(samples: Complex, frequencies: Real, gains: Complex) -> None:
    """Subtract Σ_i `gains[n, i]` exp(2πj `frequencies[i]` t) from `samples[n, t]`, in place."""
    table = np.empty(_SEGMENT, np.complex64)
    for i in range(len(frequencies)):
        for t in range(_SEGMENT):
            table[t] = _phasor(frequencies[i] * t)
        for start in range(0, samples.shape[1], _SEGMENT):
            phase = np.complex64(_phasor(frequencies[i] * start))
            for n in range(len(samples)):
                segment, gain = samples[n, start : start + _SEGMENT], gains[n, i] * phase
                for t in range(len(segment)):
                    segment[t] -= gain * table[t]


@kernel
def add_leakage(out: Real, subcarriers: Integer, positions: Real, powers: Real) -> None:
    """Add Σ_i `powers[i]` sinc²(`positions[i]` − c) to the entry of `out` for each subcarrier c.

    That is the spectral leakage of spurs whose `positions` are given in subcarrier spacings.
    """
    for i in range(len(positions)):
        top = (math.sin(math.pi * positions[i]) / math.pi) ** 2
        for c in range(len(subcarriers)):
            bottom = (positions[i] - subcarriers[c]) ** 2
            # The small terms give the right limit, 1, for a spur exactly on the subcarrier.
            out[c] += powers[i] * (top + 1e-12) / (bottom + 1e-12)
