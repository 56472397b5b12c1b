"""The loops of the spur canceller. `receiver/impairments/spurs.py` explains the method.

T is the number of spurs, N is the number of antennas, and F is the FFT size. Frequencies are in
cycles per sample.
"""

import math

import numpy as np

from ..dsp import Complex, Integer, Real, power
from .fft import fill_tone, unit_phasor
from .jit import helper, kernel
from .simd import WIDTH, ZERO, complex_vector, slice_at, slices


@helper
def fill_responses(
    frequencies: Real,
    centres: Real,
    subcarriers: Integer,
    fft_size: int,
    mask: Real,
    out: Complex,
    derivatives: Complex,
) -> None:
    """Compute the FFT output for each spur, and its derivative with respect to the frequency.

    The spur exp(2πj f t) gives D(f − c / F) exp(2πj f t_w) on subcarrier c of the window whose
    centre is at time t_w. D(x) = sin(πFx) / sin(πx) is the Dirichlet kernel. The result is
    multiplied by `mask[window, subcarrier]`.

    `out` and `derivatives` are `[spur, element]`, where an element is a flat index into
    `[window, subcarrier]`. `derivatives` may have no rows.
    """
    dirichlet = np.empty(len(subcarriers), np.float32)
    slope = np.empty(len(subcarriers), np.float32)
    for i in range(len(frequencies)):
        # From one subcarrier to the next, sin(πFx) and cos(πFx) only change their sign.
        top, step = unit_phasor(frequencies[i] * fft_size / 2), unit_phasor(-0.5 / fft_size)
        bottom = 0j
        for n in range(len(subcarriers)):
            sign, bottom = 1 - 2 * (subcarriers[n] & 1), bottom * step
            if n == 0 or subcarriers[n] != subcarriers[n - 1] + 1:
                bottom = unit_phasor((frequencies[i] - subcarriers[n] / fft_size) / 2)
            if abs(bottom.imag) < 1e-7:
                dirichlet[n], slope[n] = fft_size, 0
            else:
                inverse = 1 / bottom.imag
                dirichlet[n] = value = sign * top.imag * inverse
                slope[n] = math.pi * (sign * fft_size * top.real - value * bottom.real) * inverse
        for w in range(len(centres)):
            phase, phase_slope = unit_phasor(frequencies[i] * centres[w]), 2 * math.pi * centres[w]
            for first in range(0, len(subcarriers), WIDTH):
                c, element = slice_at(first), slice_at(w * len(subcarriers) + first)
                out[i, element] = mask[w, c] * dirichlet[c] * phase
                if len(derivatives):
                    both = complex_vector(slope[c], phase_slope * dirichlet[c])
                    derivatives[i, element] = mask[w, c] * both * phase


@kernel
def remove_pilots(rows: Complex, indices: Integer, phases: Complex, null_basis: Real) -> None:
    """Project the pilots in `rows[row, element]` onto the null space of the channel, in place.

    The pilots of one device in one block lie at `indices[device, block]`. They are multiplied by
    `phases[device, block]`, projected onto the orthonormal rows of `null_basis[comb]`, and
    divided by the same phases again. The devices use the combs in turn.
    """
    devices, blocks, size = indices.shape
    pilots, projected = np.empty(size, np.complex64), np.empty(size, np.complex64)
    for r in range(len(rows)):
        for k in range(devices):
            comb = k % len(null_basis)
            for b in range(blocks):
                for t in range(size):
                    pilots[t] = rows[r, np.uint64(indices[k, b, t])]
                for some in slices(size):
                    pilots[some], projected[some] = phases[k, b, some] * pilots[some], 0
                for v in range(null_basis.shape[1]):
                    product = ZERO
                    for some in slices(size):
                        product += null_basis[comb, v, some] * pilots[some]
                    for some in slices(size):
                        projected[some] += null_basis[comb, v, some] * product.sum()
                for some in slices(size):
                    projected[some] *= phases[k, b, some].conjugate()
                for t in range(size):
                    rows[r, np.uint64(indices[k, b, t])] = projected[t]


@helper
def gram_matrix(rows: Complex, first: int, extra: Complex) -> Complex:
    """Return the lower triangle of `rows` `rows`ᴴ, with `extra` added from row `first` on.

    `extra` is a square matrix, and it is added as a block on the diagonal.
    """
    gram = np.zeros((len(rows), len(rows)), np.complex128)
    for i in range(len(rows)):
        for k in range(i + 1):
            total = ZERO
            for some in slices(rows.shape[1]):
                total += rows[k, some].conjugate() * rows[i, some]
            gram[i, k] = total.sum()
            if first <= k and i < first + len(extra):
                gram[i, k] += extra[i - first, k - first]
    return gram


@helper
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


@helper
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


@helper
def column_energies(factor: Complex, count: int, scale: float) -> tuple[Real, Real]:
    """Return the energy of each column of `factor[:T, :T]`, and `scale` times that of the rest."""
    upper, lower = np.zeros(count), np.zeros(count)
    for t in range(count):
        for i in range(count):
            upper[t] += power(factor[i, t])
        for i in range(count, len(factor)):
            lower[t] += scale * power(factor[i, t])
    return upper, lower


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
def orthonormalise(
    factor: Complex, rows: Complex, count: int, weights: Real
) -> tuple[Complex, Real]:
    """Return `factor` `rows` for `rows[row, window, subcarrier]`. `factor` is lower triangular.

    The second result is, for each subcarrier, `weights` times the energy of the new rows after the
    first T = `count`.
    """
    out, levels = np.empty(rows.shape, np.complex64), np.empty(len(weights), np.float32)
    for c in slices(len(levels)):
        level = ZERO
        for i in range(len(rows)):
            for w in range(rows.shape[1]):
                total = ZERO
                for k in range(i + 1):
                    total += factor[i, k] * rows[k, w, c]
                out[i, w, c] = total
                if i >= count:
                    level += power(total)
        levels[c] = weights[c] * level
    return out, levels


@helper
def correlate_band(
    rows: Complex, dirichlet: Real, frequency: float, centres: Real, interpolation: Complex
) -> Complex:
    """Correlate `rows[row, window, subcarrier]` with a spur at each point of one band.

    `dirichlet[node, subcarrier]` gives each window's spectrum at the band's nodes. The phase that
    the band's centre `frequency` has at the window's centre is removed. Then
    `interpolation[window and node, point]` interpolates between the nodes, and adds the windows.
    """
    nodes, points = len(dirichlet), interpolation.shape[1]
    spectra = np.empty((len(rows), len(interpolation)), np.complex64)
    out = np.empty((len(rows), points), np.complex64)
    for w in range(len(centres)):
        phase = np.complex64(unit_phasor(-frequency * centres[w]))
        for row in range(len(rows)):
            for node in range(nodes):
                total = ZERO
                for c in slices(rows.shape[2]):
                    total += dirichlet[node, c] * rows[row, w, c]
                spectra[row, w * nodes + node] = phase * total.sum()
    for row in range(len(rows)):
        for p in slices(points):
            re = im = ZERO
            for i in range(len(interpolation)):
                re += spectra[row, i].real * interpolation[i, p]
                im += spectra[row, i].imag * interpolation[i, p]
            out[row, p] = re + 1j * im
    return out


@helper
def highest_peak(
    correlations: Complex, count: int, energies: Real, least_share: float
) -> tuple[float, float]:
    """Return the fractional point and the height of the highest peak of the score.

    `correlations[row, point]` has T = `count` rows for the known spurs, and then the rows for the
    residual. With E = `energies[point]`, the score is

        Σ |residual rows|² / max(E − Σ |spur rows|², `least_share` · E).

    A parabola through three points gives the position and the height of each peak.
    """
    score, best_point, best = np.empty(len(energies), np.float32), 0.0, 0.0
    for some in slices(len(score)):
        known = explained = ZERO
        for row in range(count):
            known += power(correlations[row, some])
        for row in range(count, len(correlations)):
            explained += power(correlations[row, some])
        score[some] = explained / np.maximum(energies[some] - known, least_share * energies[some])
    for p in range(1, len(score) - 1):
        before, top, after = score[p - 1], score[p], score[p + 1]
        # The parabola never doubles a point's height, so low points need no closer look.
        if top > 0.5 * best and top > before and top >= after:
            shift = (after - before) / (2 * ((top - before) + (top - after)))
            height = top + shift * (after - before) / 4
            if height > best:
                best_point, best = p + shift, height
    return best_point, best


@kernel
def subtract_spurs(samples: Complex, frequencies: Real, gains: Complex) -> None:
    """Subtract Σ_i `gains[n, i]` exp(2πj `frequencies[i]` t) from `samples[n, t]`, in place."""
    length = samples.shape[1]
    whole = length - length % WIDTH
    tone = np.empty(whole + WIDTH, np.complex64)
    for i in range(len(frequencies)):
        fill_tone(tone, 1.0, 0.0, frequencies[i])
        for n in range(len(samples)):
            for some in slices(whole):
                samples[n, some] -= gains[n, i] * tone[some]
            for t in range(whole, length):
                samples[n, t] -= gains[n, i] * tone[t]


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
