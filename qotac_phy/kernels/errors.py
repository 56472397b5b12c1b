"""The loops behind the sums' error budget.

Vectors over the devices, such as the estimated symbols, have the axes
`[group, device, subcarrier]`. Their real and imaginary parts belong to I and Q.
"""

import numpy as np

from ..dsp import Complex, Integer, Real
from .jit import helper, kernel
from .simd import WIDTH, ZERO, slice_at, slices


@kernel
def level_powers(x: Complex) -> Real:
    """Split the power on I and on Q into a common and an individual level.

    The common power is (Σ_k x_k)² / K, and the individual power is Σ_k x_k² less that. The result
    is `[4, element]`, with the two levels of I and then those of Q. An element is a flat index into
    `[group, subcarrier]`.
    """
    groups, devices, subcarriers = x.shape
    out = np.empty((4, groups * subcarriers), np.float32)
    for g in range(groups):
        for first in range(0, subcarriers, WIDTH):
            c, element = slice_at(first), slice_at(g * subcarriers + first)
            total, squares_i, squares_q = ZERO, ZERO, ZERO
            for k in range(devices):
                own = x[g, k, c]
                total += own
                squares_i += own.real * own.real
                squares_q += own.imag * own.imag
            common_i = total.real * total.real * (1 / devices)
            common_q = total.imag * total.imag * (1 / devices)
            out[0, element], out[1, element] = common_i, np.maximum(squares_i - common_i, 0.0)
            out[2, element], out[3, element] = common_q, np.maximum(squares_q - common_q, 0.0)
    return out


@kernel
def misalignment_errors(
    e: Complex, levels: Real, limits: Real, noise: Real
) -> tuple[Real, Real, float]:
    """Return the variance of eᵀ s and a bound on its size, each `[stream, group, subcarrier]`.

    `e` has a leading axis of streams. The variance holds for symbols s with the common and the
    individual power `levels[I or Q, level]`, and the bound for abs(s) ≤ `limits[I or Q, device]`.
    The third result is the variance's share of the total with `noise`, over all elements.
    """
    streams, groups, devices, subcarriers = e.shape
    variance, bound = np.empty(noise.shape, np.float32), np.empty(noise.shape, np.float32)
    own_i, common_i = levels[0, 1], (levels[0, 0] - levels[0, 1]) / devices
    own_q, common_q = levels[1, 1], (levels[1, 0] - levels[1, 1]) / devices
    misaligned = rest = ZERO
    for stream in range(streams):
        for g in range(groups):
            for c in slices(subcarriers):
                sum_i = sum_q = total = reach = ZERO
                for k in range(devices):
                    on_i, on_q = e[stream, g, k, c].real, e[stream, g, k, c].imag
                    sum_i, sum_q = sum_i + on_i, sum_q + on_q
                    total += own_i * on_i * on_i + own_q * on_q * on_q
                    reach += limits[0, k] * abs(on_i) + limits[1, k] * abs(on_q)
                total = np.maximum(total + common_i * sum_i * sum_i + common_q * sum_q * sum_q, 0.0)
                variance[stream, g, c], bound[stream, g, c] = total, reach
                misaligned, rest = misaligned + total, rest + noise[stream, g, c]
    return variance, bound, float(misaligned.sum() / (misaligned + rest).sum())


@helper
def check_errors(
    sums: Real, variance: Real, e: Complex, c: Real, known: Real, subcarriers: Integer
) -> Real:
    """Compare the sums with what the known symbols `[group, check, device, I or Q]` should give.

    The error of a check is sums − (c + e)ᵀ s, on `subcarriers[group, check]`. The result is
    `[3, group, check]`: the predicted `variance`, the squared error, and their ratio, all averaged
    over the streams.
    """
    streams, (groups, checks, devices, _) = len(sums), known.shape
    out = np.empty((3, groups, checks), np.float32)
    for g in range(groups):
        for i in range(checks):
            n, predicted, measured, ratio = np.uint64(subcarriers[g, i]), 0.0, 0.0, 0.0
            for stream in range(streams):
                error = sums[stream, g, n]
                for k in range(devices):
                    own, on_i, on_q = e[stream, g, k, n], known[g, i, k, 0], known[g, i, k, 1]
                    error -= (
                        c[stream, k] * known[g, i, k, stream] + own.real * on_i + own.imag * on_q
                    )
                predicted, measured = predicted + variance[stream, g, n], measured + error * error
                ratio += error * error / variance[stream, g, n]
            out[0, g, i], out[1, g, i] = predicted / streams, measured / streams
            out[2, g, i] = ratio / streams
    return out


@helper
def power_statistics(powers: Real, data: Real, checks: Integer) -> Real:
    """Summarise each row of `powers[row, element]`, as `[row, 3]`.

    The three columns are its mean over the elements `checks`, and its mean and its maximum over
    the elements where `data` is 1.
    """
    out = np.empty((len(powers), 3))
    for row in range(len(powers)):
        on_checks, count, total, largest = 0.0, ZERO, ZERO, ZERO
        for i in range(len(checks)):
            on_checks += powers[row, np.uint64(checks[i])]
        for some in slices(len(data)):
            own = data[some] * powers[row, some]
            count, total, largest = count + data[some], total + own, np.maximum(largest, own)
        out[row, 0] = on_checks / len(checks)
        out[row, 1], out[row, 2] = total.sum() / (count.sum() + 1e-9), largest.max()
    return out


@helper
def transmit_load(powers: Real, sums: Real, power_scale: float, sum_scale: float) -> Real:
    """Measure how much more than usual the transmitters send in and around each resource element.

    An element's own load is the larger of `power_scale` Σ `powers[:, element]` and
    `sum_scale` Σ `sums[:, group, subcarrier]`². The result is the largest of 1, its own load, the
    mirrored subcarrier's, a quarter of a neighbour's, and the mean over the group.
    """
    streams, groups, subcarriers = sums.shape
    out, padded = np.empty((groups, subcarriers), np.float32), np.empty(subcarriers + 2, np.float32)
    padded[0] = padded[-1] = 0
    own, above = padded[1:], padded[2:]
    for g in range(groups):
        total = ZERO
        for first in range(0, subcarriers, WIDTH):
            c, of_symbols, of_sums = slice_at(first), ZERO, ZERO
            for row in range(len(powers)):
                of_symbols += power_scale * powers[row, slice_at(g * subcarriers + first)]
            for stream in range(streams):
                of_sums += sum_scale * sums[stream, g, c] * sums[stream, g, c]
            own[c], total = np.maximum(of_symbols, of_sums), total + of_symbols + of_sums
        least = max(total.sum() / (2 * subcarriers), 1.0)
        for n in range(subcarriers):
            out[g, n] = own[np.uint64(subcarriers - 1 - n)]
        for c in slices(subcarriers):
            neighbour = 0.25 * np.maximum(padded[c], above[c])
            out[g, c] = np.maximum(np.maximum(own[c], out[g, c]), np.maximum(neighbour, least))
    return out


@kernel
def gather_values(
    estimates: Real, elements: Integer, scale: Real
) -> tuple[Real, tuple[float, float]]:
    """Take sums, variances and half widths, `[3, stream, element]`, from the values' elements.

    Returns the sums, standard errors and half widths, multiplied by `scale[stream]`, and the
    mean variance of the first and of the last stream before the scaling.
    """
    streams = estimates.shape[1]
    out, mean = np.empty((3, streams, len(elements))), np.empty(streams)
    for stream in range(streams):
        total, factor = 0.0, scale[stream]
        for i in range(len(elements)):
            element = np.uint64(elements[i])
            total += estimates[1, stream, element]
            out[0, stream, i] = factor * estimates[0, stream, element]
            out[1, stream, i] = factor * np.sqrt(estimates[1, stream, element])
            out[2, stream, i] = factor * estimates[2, stream, element]
        mean[stream] = total / len(elements)
    return out, (mean[0], mean[-1])


@kernel
def count_beyond(estimates: Real, reach: Real) -> int:
    """Count the sums whose whole interval lies further from 0 than `reach[stream]`.

    `estimates[0]` are the sums `[stream, group, subcarrier]`, and `estimates[2]` their half widths.
    """
    _, streams, groups, subcarriers = estimates.shape
    count = ZERO
    for stream in range(streams):
        for g in range(groups):
            for c in slices(subcarriers):
                count += (
                    abs(estimates[0, stream, g, c]) - estimates[2, stream, g, c] > reach[stream]
                )
    return int(count.sum())
