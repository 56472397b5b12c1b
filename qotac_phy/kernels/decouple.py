"""The loops that build the stacks of `linalg` from a resource grid, and take the results back.

A group is one symbol's worth of data, which may be sent in several repeats. A stack's matrix
serves one group, or all groups. In the second case each group is one column of y and of c.
"""

import math

import numpy as np

from ..dsp import Complex, Integer, Real
from .jit import helper, kernel
from .memory import new_stack

_ONE = np.float32(1)


@helper
def _power(x: complex) -> float:
    return x.real * x.real + x.imag * x.imag


@kernel
def data_time_basis(basis: Complex, symbols: Integer, weights: Complex, codes: Complex) -> Complex:
    """Return basis[k, symbols[g, l], j] weights[k] codes[l, k], as `[k, g, l, j]`."""
    devices, terms, (groups, repeats) = len(basis), basis.shape[2], symbols.shape
    out = np.empty((devices, groups, repeats, terms), np.complex64)
    for k in range(devices):
        for g in range(groups):
            for repeat in range(repeats):
                factor = weights[k] * codes[repeat, k]
                for j in range(terms):
                    out[k, g, repeat, j] = basis[k, symbols[g, repeat], j] * factor
    return out


@kernel
def channel_error_variance(
    time_basis: Complex, weights: Complex, codes: Complex, gain: Real, explained: Real
) -> Real:
    """Add up the channel power that the estimate does not explain, as `[group, subcarrier]`.

    It is the mean over the repeats l of Σ_k (|weights[k] codes[l, k]|² gain[k] − Σ_j |t|²
    explained[k, j]), where t is `time_basis[k, group, l, j]`. With one term, all groups are alike,
    and the result has one row.
    """
    devices, groups, repeats, terms = time_basis.shape
    out = np.empty((groups if terms > 1 else 1, explained.shape[2]), np.float32)
    total = np.empty(explained.shape[2])
    for g in range(len(out)):
        total[:] = 0
        for k in range(devices):
            for j in range(terms):
                sent, share = 0.0, 0.0
                for repeat in range(repeats):
                    sent += _power(complex(weights[k] * codes[repeat, k])) / repeats
                    share += _power(complex(time_basis[k, g, repeat, j])) / repeats
                # A static channel's time basis has unit size, but for its rounding errors.
                share = sent if terms == 1 else share
                for c in range(len(total)):
                    total[c] += sent * gain[k] / terms - share * explained[k, j, c]
        for c in range(len(total)):
            out[g, c] = max(total[c], 0)
    return out


@helper
def _unit(x: complex) -> complex:
    return x * (1 / math.sqrt(_power(x))) if _power(x) > 1e-30 else 1 + 0j


@kernel
def factorise_phases(time_basis: Complex, gain: Real) -> tuple[Complex, Complex, float]:
    """Approximate `time_basis[k, g, l, 0]` by pattern[k, 0, l, 0] · rotation[g, k].

    The rotations have unit size. Returns the pattern, the rotations, and the error
    Σ_k gain[k] max_g mean_l |difference|².
    """
    devices, groups, repeats, _ = time_basis.shape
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
            pattern[k, 0, repeat, 0] = abs(basis[0, repeat]) * _unit(total)
        for g in range(groups):
            own = 0.0
            for repeat in range(repeats):
                own += _power(complex(basis[g, repeat] - pattern[k, 0, repeat, 0] * rotation[g, k]))
            worst = max(worst, own / repeats)
        error += gain[k] * worst
    return pattern, rotation, error


@helper
def _scale_levels(x: Real, factors: Real) -> None:
    """Scale `x[device, part, subcarrier]` in place, by C^½ or its inverse.

    In each part, the mean over the devices is multiplied by `factors[part, 0]`, and the
    differences from the mean by `factors[part, 1]`.
    """
    for part in range(2):
        own = np.float32(factors[part, 1])
        common = np.float32((factors[part, 0] - factors[part, 1]) / len(x))
        if common == 0:
            for k in range(len(x)):
                for c in range(x.shape[2]):
                    x[k, part, c] *= own
            continue
        total = np.zeros(x.shape[2], np.float32)
        for k in range(len(x)):
            for c in range(len(total)):
                total[c] += x[k, part, c]
        for k in range(len(x)):
            for c in range(len(total)):
                x[k, part, c] = own * x[k, part, c] + common * total[c]


@kernel
def stack_channel(terms: Complex, time_basis: Complex, scale: Real, low: int, root: Real) -> Real:
    """Build H[m, (l, n), k] = scale[m] Σ_j time_basis[k, m, l, j] terms[k, j, n], times C^½.

    The stack has as many subcarriers as `scale[m, subcarrier]`, beginning with subcarrier `low`.
    `root[part, level]` holds the eigenvalues of C^½, which must be equal for the two parts.
    """
    devices, matrices, repeats, _ = time_basis.shape
    antennas = terms.shape[2]
    out = new_stack(matrices, repeats * antennas, devices, 2, scale.shape[1])
    for m in range(matrices):
        size = scale[m]
        for row in range(out.shape[1]):
            repeat, n = divmod(row, antennas)
            for k in range(devices):
                re, im = out[m, row, k, 0], out[m, row, k, 1]
                for j in range(terms.shape[1]):
                    term, factor = terms[k, j, n, low:], time_basis[k, m, repeat, j]
                    for c in range(len(re) if factor != 0 else 0):
                        gain = factor * term[c]
                        re[c] += size[c] * gain.real
                        im[c] += size[c] * gain.imag
            _scale_levels(out[m, row], root)
    return out


@kernel
def stack_received(grid: Complex, symbols: Integer, signs: Real, scale: Real, low: int) -> Real:
    """Build y[m, (l, n), i] = scale[m] signs[g, l] grid[n, symbols[g, l]], for the groups g.

    The groups are divided evenly among the matrices m, and i counts those of one matrix.
    """
    (groups, repeats), antennas, columns = symbols.shape, len(grid), len(symbols) // len(scale)
    out = new_stack(len(scale), repeats * antennas, columns, 2, scale.shape[1])
    for g in range(groups):
        m, i = divmod(g, columns)
        for row in range(out.shape[1]):
            repeat, n = divmod(row, antennas)
            re, im, size = out[m, row, i, 0], out[m, row, i, 1], scale[m]
            y, sign = grid[n, symbols[g, repeat], low:], signs[g, repeat, low:]
            for c in range(len(re)):
                factor, value = size[c] * sign[c], y[c]
                re[c], im[c] = factor * value.real, factor * value.imag
    return out


@kernel
def stack_selector(c: Complex, rotation: Complex, matrices: int, subcarriers: int) -> Real:
    """Build the columns c[k] rotation[group, k], which are the same on every subcarrier."""
    groups, devices = rotation.shape
    columns = groups // matrices
    out = np.empty((matrices, devices, columns, 2, subcarriers), np.float32)
    for g in range(groups):
        m, i = divmod(g, columns)
        for k in range(devices):
            value = c[k] * rotation[g, k]
            for n in range(subcarriers):
                out[m, k, i, 0, n], out[m, k, i, 1, n] = value.real, value.imag
    return out


@kernel
def unstack(x: Real, rotation: Complex, factor: complex, root: Real, out: Real) -> None:
    """Sort a complex stack's columns into `out[group, device, part, subcarrier]`.

    Each is multiplied by factor · conj(rotation[group, k]), and then by the matrix with the
    eigenvalues `root[part, level]`.
    """
    for g in range(len(out)):
        m, i = divmod(g, x.shape[2])
        for k in range(out.shape[1]):
            both = np.complex64(factor * rotation[g, k].conjugate())
            p, q = both.real, both.imag
            for c in range(x.shape[4]):
                re, im = x[m, k, i, 0, c], x[m, k, i, 1, c]
                out[g, k, 0, c], out[g, k, 1, c] = p * re - q * im, p * im + q * re
        _scale_levels(out[g], root)


@kernel
def real_form(on_i: Real, on_q: Real) -> Real:
    """Build H_r = [[Re H_i, −Im H_q], [Im H_i, Re H_q]] as a real stack.

    H_i and H_q are the channels that the I and the Q stream see. I and Q alternate along both
    axes of the result, so that a complex column becomes a real one without being copied.
    """
    matrices, antennas, devices, _, subcarriers = on_i.shape
    out = new_stack(matrices, 2 * antennas, 2 * devices, 1, subcarriers)
    for m in range(matrices):
        for n in range(antennas):
            for k in range(devices):
                for part in range(2):
                    sign = _ONE if part else -_ONE
                    for c in range(subcarriers):
                        out[m, 2 * n + part, 2 * k, 0, c] = on_i[m, n, k, part, c]
                    for c in range(subcarriers):
                        out[m, 2 * n + part, 2 * k + 1, 0, c] = sign * on_q[m, n, k, 1 - part, c]
    return out
