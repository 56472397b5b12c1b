"""Build the system y = H s + w of eight subcarriers from a resource grid, and take results back.

The system's arrays come from `simd.empty_vectors`. If they are complex, the system is the complex
one. If they are real, they are twice as long, and the system is the paper's decoupled one.

A group is one OFDM symbol's worth of data, which may be sent in several repeats. The repeats count
as further antennas.
"""

import math

import numpy as np

from ..dsp import Complex, Integer, Numbers, Real, power
from .jit import helper, kernel
from .simd import ZERO, complex_vector, is_real, slices


@helper
def _put_entry(X: Numbers, i: int, j: int, value: Complex) -> None:
    """Set one entry of a complex matrix, which a real matrix holds as [Re X; Im X]."""
    if is_real(X):
        X[i, j], X[len(X) // 2 + i, j] = value.real, value.imag
    else:
        X[i, j] = value


@helper
def _get_entry(X: Numbers, i: int, j: int) -> Complex:
    """Return the complex entry that `_put_entry` has set."""
    return complex_vector(X[i, j].real, X[len(X) // 2 + i, j].real) if is_real(X) else X[i, j]


@helper
def load_channel(
    terms: Complex, time_basis: Complex, group: int, band: slice, scale: Real, Hh: Numbers
) -> None:
    """Build Hᴴ, for H = `scale` Σ_j `time_basis[k, group, repeat, j]` `terms[k, j, antenna, band]`.

    A real matrix gets the transpose of H_r = [[Re H, −Im H], [Im H, Re H]].
    """
    K, count, antennas, _ = terms.shape
    N = antennas * time_basis.shape[2]
    for repeat in range(time_basis.shape[2]):
        for k in range(K):
            for antenna in range(antennas):
                h = time_basis[k, group, repeat, 0] * terms[k, 0, antenna, band]
                for j in range(1, count):
                    h += time_basis[k, group, repeat, j] * terms[k, j, antenna, band]
                h, n = scale * h, repeat * antennas + antenna
                if is_real(Hh):
                    Hh[k, n], Hh[K + k, n] = h.real, -h.imag
                    Hh[k, N + n], Hh[K + k, N + n] = h.imag, h.real
                else:
                    Hh[k, n] = h.conjugate()


@helper
def load_received(
    grid: Complex, symbols: Integer, signs: Real, first: int, band: slice, scale: Real, Y: Numbers
) -> None:
    """Give each group from `first` on a column of Y: `scale` times its symbols, descrambled."""
    for j in range(Y.shape[1]):
        for repeat in range(symbols.shape[1]):
            symbol, factor = symbols[first + j, repeat], scale * signs[first + j, repeat, band]
            for antenna in range(len(grid)):
                _put_entry(Y, repeat * len(grid) + antenna, j, factor * grid[antenna, symbol, band])


@helper
def load_selector(c: Complex, rotation: Complex, first: int, out: Numbers) -> None:
    """Give each group from `first` on a column of `out`: c times `rotation[group, device]`."""
    for j in range(out.shape[1]):
        for k in range(len(c)):
            _put_entry(out, k, j, c[k] * rotation[first + j, k])


@helper
def store_symbols(
    S: Numbers, rotation: Complex, sign: int, first: int, band: slice, out: Complex
) -> None:
    """Write `sign` times each column of S to `out[group, device, band]`, without the rotation."""
    for j in range(S.shape[1]):
        for k in range(out.shape[1]):
            turn = np.float32(sign) * rotation[first + j, k].conjugate()
            out[first + j, k, band] = turn * _get_entry(S, k, j)


@helper
def store_sums(symbols: Complex, c: Real, first: int, count: int, band: slice, out: Real) -> None:
    """Write c_fᵀ Re s and c_gᵀ Im s to `out[stream, group, band]`, for `count` groups."""
    for g in range(first, first + count):
        f_sum = g_sum = ZERO
        for k in range(symbols.shape[1]):
            s = symbols[g, k, band]
            f_sum, g_sum = f_sum + c[0, k] * s, g_sum + c[-1, k] * s
        out[len(out) - 1, g, band] = g_sum.imag  # With only one stream, the next line replaces it.
        out[0, g, band] = f_sum.real


@helper
def store_distances(X: Numbers, Y: Numbers, first: int, band: slice, out: Real) -> None:
    """Write the squared distance between each column of X and of Y to `out[group, band]`."""
    for j in range(X.shape[1]):
        total = ZERO
        for n in range(len(X)):
            total += power(X[n, j] - Y[n, j])
        out[first + j, band] = total


@helper
def copy_to_second_stream(noise: Real, misalignment: Complex) -> None:
    """Give stream 1 the noise of stream 0, and j times its misalignment."""
    _, groups, devices, subcarriers = misalignment.shape
    for g in range(groups):
        for c in slices(subcarriers):
            noise[1, g, c] = noise[0, g, c]
        for k in range(devices):
            for c in slices(subcarriers):
                misalignment[1, g, k, c] = 1j * misalignment[0, g, k, c]


@helper
def scale_levels(X: Numbers, factors: Real) -> None:
    """Multiply X in place by C^½ or its inverse, whose eigenvalues are `factors[I or Q, level]`.

    Level 0 scales the mean over the devices, and level 1 scales the differences from that mean.
    """
    parts = 2 if is_real(X) else 1
    devices = len(X) // parts
    for part in range(parts):
        first, own = part * devices, factors[part, 1]
        common = (factors[part, 0] - own) / np.float32(devices)
        for j in range(X.shape[1]):
            total = X[first, j] * common
            if common:  # It is 0 if the devices' readings are uncorrelated.
                for k in range(first + 1, first + devices):
                    total += X[k, j] * common
            for k in range(first, first + devices):
                X[k, j] = own * X[k, j] + total


@kernel
def data_channel(
    basis: Complex, symbols: Integer, weights: Complex, codes: Complex, gain: Real, explained: Real
) -> tuple[Complex, Real]:
    """Return the time basis of the data, and the variance that the error of H adds to the noise.

    The time basis is t[k, group, l, j] = basis[k, symbols[group, l], j] weights[k] codes[l, k]. The
    variance `[group, subcarrier]` is the channel's power that the estimate does not explain: the
    mean over the repeats l of Σ_k (|weights[k] codes[l, k]|² gain[k] − Σ_j |t|² explained[k, j]).
    With one term, all groups are alike, and the variance has one row.
    """
    (devices, terms, subcarriers), (groups, repeats) = explained.shape, symbols.shape
    time_basis = np.empty((devices, groups, repeats, terms), np.complex64)
    variance = np.empty((groups if terms > 1 else 1, subcarriers), np.float32)
    shares = np.empty((devices, terms))
    for g in range(groups):
        sent = 0.0
        for k in range(devices):
            for j in range(terms):
                share = 0.0
                for repeat in range(repeats):
                    factor = weights[k] * codes[repeat, k]
                    time_basis[k, g, repeat, j] = value = basis[k, symbols[g, repeat], j] * factor
                    sent += power(factor) * gain[k] / (repeats * terms)
                    # A static channel's basis has unit size, but for its rounding errors.
                    share += power(factor if terms == 1 else value) / repeats
                shares[k, j] = share
        if g >= len(variance):
            continue
        for c in slices(subcarriers):
            rest = sent
            for k in range(devices):
                for j in range(terms):
                    rest -= shares[k, j] * explained[k, j, c]
            variance[g, c] = np.maximum(rest, 0.0)
    return time_basis, variance


@helper
def _unit(x: complex) -> complex:
    return x * (1 / math.sqrt(power(x))) if power(x) > 1e-30 else 1 + 0j


@helper
def factorise_phases(time_basis: Complex, gain: Real, allowed: float) -> tuple[Complex, Complex]:
    """Approximate `time_basis[k, g, l, 0]` as pattern[k, 0, l, 0] · rotation[g, k]. Return both.

    The rotations have unit size. The error is Σ_k gain[k] max_g mean_l |difference|². If it is not
    less than `allowed`, or if there are several terms, the pattern is the whole time basis and the
    rotations are 1.
    """
    devices, groups, repeats, terms = time_basis.shape
    pattern = np.empty((devices, 1, repeats, 1), np.complex64)
    rotation, error = np.empty((groups, devices), np.complex64), 0.0
    for k in range(devices):
        basis, worst = time_basis[k, :, :, 0], 0.0
        for g in range(groups):
            total = 0j
            for repeat in range(repeats):
                total += basis[g, repeat] * basis[groups // 2, repeat].conjugate()
            rotation[g, k] = _unit(total)
        for repeat in range(repeats):
            total = 0j
            for g in range(groups):
                total += basis[g, repeat] * rotation[g, k].conjugate()
            pattern[k, 0, repeat, 0] = math.sqrt(power(basis[0, repeat])) * _unit(total)
        for g in range(groups):
            own = 0.0
            for repeat in range(repeats):
                own += power(basis[g, repeat] - pattern[k, 0, repeat, 0] * rotation[g, k])
            worst = max(worst, own / repeats)
        error += gain[k] * worst
    if terms == 1 and error < allowed:
        return pattern, rotation
    for g in range(groups):
        for k in range(devices):
            rotation[g, k] = 1
    return time_basis, rotation
