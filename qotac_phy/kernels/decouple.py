"""The loops that build the stacks of `linalg` from a resource grid, and take the results back.

A group is one symbol's worth of data, which may be sent in several repeats. A stack's matrix
serves one group, or all groups. In the second case each group is one column of y and of c.
"""

import numpy as np

from ..dsp import Complex, Integer, Real
from .jit import kernel

_ONE = np.float32(1)


@kernel
def channel_error_variance(
    time_basis: Complex, sent_power: Real, gain: Real, explained: Real, groups: int
) -> Real:
    """Add up the channel power that the estimate does not explain, as `[group, subcarrier]`.

    It is the mean over the repeats l of Σ_k (sent_power[k, l] gain[k] − Σ_j |t|² explained[k, j]),
    where t is `time_basis[k, group, l, j]`.
    """
    devices, _, repeats, terms = time_basis.shape
    out = np.empty((groups, explained.shape[2]), np.float32)
    total = np.empty(explained.shape[2])
    for g in range(groups):
        total[:] = 0
        for k in range(devices):
            for j in range(terms):
                sent, share = 0.0, 0.0
                for repeat in range(repeats):
                    t = complex(time_basis[k, g, repeat, j])
                    sent += sent_power[k, repeat] / repeats
                    share += (t.real * t.real + t.imag * t.imag) / repeats
                # A still channel's time basis has unit size, but for its rounding errors.
                share = sent if terms == 1 else share
                for c in range(len(total)):
                    total[c] += sent * gain[k] / terms - share * explained[k, j, c]
        for c in range(len(total)):
            out[g, c] = max(total[c], 0)
    return out


@kernel
def stack_channel(terms: Complex, time_basis: Complex, scale: Real, low: int) -> Real:
    """Build H[m, (l, n), k] = scale[m] Σ_j time_basis[k, m, l, j] terms[k, j, n].

    The stack has as many subcarriers as `scale[m, subcarrier]`, beginning with subcarrier `low`.
    """
    devices, matrices, repeats, _ = time_basis.shape
    antennas = terms.shape[2]
    out = np.zeros((matrices, repeats * antennas, devices, 2, scale.shape[1]), np.float32)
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
    return out


@kernel
def stack_received(grid: Complex, symbols: Integer, signs: Real, scale: Real, low: int) -> Real:
    """Build y[m, (l, n), i] = scale[m] signs[g, l] grid[n, symbols[g, l]], for the groups g.

    The groups are divided evenly among the matrices m, and i counts those of one matrix.
    """
    (groups, repeats), antennas, columns = symbols.shape, len(grid), len(symbols) // len(scale)
    out = np.empty((len(scale), repeats * antennas, columns, 2, scale.shape[1]), np.float32)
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
def unstack(x: Real, rotation: Complex) -> Real:
    """Multiply a complex stack's columns by conj(rotation[group, k]), and sort them by group.

    The result is `[group, device, part, subcarrier]`.
    """
    groups, devices = rotation.shape
    out = np.empty((groups, devices, 2, x.shape[4]), np.float32)
    for g in range(groups):
        m, i = divmod(g, x.shape[2])
        for k in range(devices):
            p, q = rotation[g, k].real, rotation[g, k].imag
            for c in range(x.shape[4]):
                re, im = x[m, k, i, 0, c], x[m, k, i, 1, c]
                out[g, k, 0, c], out[g, k, 1, c] = p * re + q * im, p * im - q * re
    return out


@kernel
def scale_levels(x: Real, factors: Real) -> None:
    """Scale `x[vector, device, part, subcarrier]` in place, along the devices.

    In each part, the mean over the devices is multiplied by `factors[part, 0]`, and the
    differences from the mean by `factors[part, 1]`.
    """
    devices, total = x.shape[1], np.empty(x.shape[3], np.float32)
    for i in range(len(x)):
        for part in range(2):
            own = np.float32(factors[part, 1])
            common = np.float32((factors[part, 0] - factors[part, 1]) / devices)
            total[:] = 0
            for k in range(devices if common != 0 else 0):
                for c in range(len(total)):
                    total[c] += x[i, k, part, c]
            for k in range(devices):
                for c in range(len(total)):
                    x[i, k, part, c] = own * x[i, k, part, c] + common * total[c]


@kernel
def real_form(on_i: Real, on_q: Real) -> Real:
    """Build H_r = [[Re H_i, −Im H_q], [Im H_i, Re H_q]] as a real stack.

    H_i and H_q are the channels that the I and the Q stream see. I and Q alternate along both
    axes of the result, so that a complex column becomes a real one without being copied.
    """
    matrices, antennas, devices, _, subcarriers = on_i.shape
    out = np.empty((matrices, 2 * antennas, 2 * devices, 1, subcarriers), np.float32)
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
