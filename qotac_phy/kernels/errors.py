"""The loops behind the sums' error budget.

Vectors over the devices, such as the estimated symbols, have the axes
`[group, device, part, subcarrier]`. The two parts are I and Q.
"""

import numpy as np

from ..dsp import Integer, Real
from .jit import kernel

_ZERO, _ONE = np.float32(0), np.float32(1)


@kernel
def weighted_sums(symbols: Real, c: Real) -> Real:
    """Return Σ_k c[part, k] symbols[group, k, part], as `[part, group, subcarrier]`."""
    groups, devices, _, subcarriers = symbols.shape
    out = np.zeros((len(c), groups, subcarriers), np.float32)
    for part in range(len(c)):
        for g in range(groups):
            for k in range(devices):
                total, weight, x = out[part, g], c[part, k], symbols[g, k, part]
                for n in range(subcarriers):
                    total[n] += weight * x[n]
    return out


@kernel
def level_powers(x: Real) -> Real:
    """Split the power of each part into a common and an individual level.

    The common power is (Σ_k x_k)² / K, and the individual power is Σ_k x_k² less that. The result
    is `[part, level, group, subcarrier]`.
    """
    groups, devices, _, subcarriers = x.shape
    out, share = np.zeros((2, 2, groups, subcarriers), np.float32), np.float32(1 / devices)
    for part in range(2):
        for g in range(groups):
            common, individual = out[part, 0, g], out[part, 1, g]
            for k in range(devices):
                own = x[g, k, part]
                for n in range(subcarriers):
                    common[n] += own[n]
                    individual[n] += own[n] * own[n]
            for n in range(subcarriers):
                common[n] = share * common[n] * common[n]
                individual[n] = max(individual[n] - common[n], _ZERO)
    return out


@kernel
def misalignment_errors(
    e: Real, levels: Real, limits: Real, noise: Real
) -> tuple[Real, Real, float]:
    """Return the variance of eᵀ s and a bound on its size, each `[stream, group, subcarrier]`.

    `e` has a leading axis of streams. The variance holds for symbols s with the common and the
    individual power `levels[part, level]`, and the bound for abs(s) ≤ `limits[part, device]`. The
    third result is the variance's share of the total with `noise`, over all elements.
    """
    streams, groups, devices, _, subcarriers = e.shape
    variance = np.zeros((streams, groups, subcarriers), np.float32)
    bound, total = np.zeros_like(variance), np.empty(subcarriers, np.float32)
    misaligned = rest = _ZERO
    for stream in range(streams):
        for g in range(groups):
            power, reach = variance[stream, g], bound[stream, g]
            for part in range(2):
                individual = np.float32(levels[part, 1])
                common = np.float32((levels[part, 0] - levels[part, 1]) / devices)
                total[:] = 0
                for k in range(devices):
                    x, limit = e[stream, g, k, part], np.float32(limits[part, k])
                    for n in range(subcarriers):
                        total[n] += x[n]
                        power[n] += individual * x[n] * x[n]
                        reach[n] += limit * abs(x[n])
                for n in range(subcarriers):
                    power[n] = max(power[n] + common * total[n] * total[n], _ZERO)
            for n in range(subcarriers):
                misaligned, rest = misaligned + power[n], rest + noise[stream, g, n]
    return variance, bound, float(misaligned / (misaligned + rest))


@kernel
def check_errors(
    sums: Real, variance: Real, e: Real, c: Real, known: Real, subcarriers: Integer
) -> Real:
    """Compare the sums with what the known symbols `[group, check, device, part]` should give.

    The error of a check is sums − (c + e)ᵀ s, on `subcarriers[group, check]`. Returns
    `[3, group, check]`: the predicted `variance`, the squared error, and their ratio. All are
    averaged over the streams.
    """
    streams, (groups, checks, devices, _) = len(sums), known.shape
    out = np.zeros((3, groups, checks), np.float32)
    for stream in range(streams):
        for g in range(groups):
            for i in range(checks):
                n, s = subcarriers[g, i], known[g, i]
                error = sums[stream, g, n]
                for k in range(devices):
                    error -= c[stream, k] * s[k, stream]
                    error -= e[stream, g, k, 0, n] * s[k, 0] + e[stream, g, k, 1, n] * s[k, 1]
                out[0, g, i] += variance[stream, g, n] / streams
                out[1, g, i] += error * error / streams
                out[2, g, i] += error * error / (streams * variance[stream, g, n])
    return out


@kernel
def power_statistics(powers: Real, data: Real, checks: Integer) -> Real:
    """Summarise each row of `powers[row, element]`, as `[row, 3]`.

    The three columns are its mean over the elements `checks`, and its mean and its maximum over
    the elements where `data` is 1.
    """
    out, count = np.zeros((len(powers), 3)), np.float32(1e-9)
    for i in range(len(data)):
        count += data[i]
    for row in range(len(powers)):
        x, total, largest = powers[row], _ZERO, np.int32(0)
        for i in range(len(checks)):
            out[row, 0] += x[checks[i]] / len(checks)
        for i in range(len(data)):
            own = np.float32(data[i] * x[i])
            # Positive floats have the same order as their bit patterns, which vectorise better.
            total, largest = total + own, max(largest, own.view(np.int32))
        out[row, 1], out[row, 2] = total / count, np.int32(largest).view(np.float32)
    return out


@kernel
def transmit_load(powers: Real, sums: Real, power_scale: float, sum_scale: float) -> Real:
    """Measure how much more than usual the transmitters send in and around each resource element.

    An element's own load is the larger of `power_scale` Σ `powers[:, element]` and
    `sum_scale` Σ `sums[:, group, subcarrier]`². The result is the largest of 1, its own load, the
    mirrored subcarrier's, a quarter of a neighbour's, and the mean over the group.
    """
    _, groups, subcarriers = sums.shape
    out, own = np.empty((groups, subcarriers), np.float32), np.zeros(subcarriers + 2, np.float32)
    inner, squares = own[1:], np.empty(subcarriers, np.float32)
    for g in range(groups):
        own[:], squares[:], mean = 0, 0, _ZERO
        for row in range(len(powers)):
            x = powers[row, g * subcarriers :]
            for n in range(subcarriers):
                inner[n] += np.float32(power_scale) * x[n]
        for row in range(len(sums)):
            for n in range(subcarriers):
                squares[n] += np.float32(sum_scale) * sums[row, g, n] * sums[row, g, n]
        for n in range(subcarriers):
            mean += (inner[n] + squares[n]) / np.float32(2 * subcarriers)
            inner[n] = max(inner[n], squares[n])
        for n in range(subcarriers):
            squares[n] = inner[subcarriers - 1 - n]
        for n in range(subcarriers):
            neighbour = np.float32(0.25) * max(own[n], own[n + 2])
            out[g, n] = max(_ONE, mean, inner[n], squares[n], neighbour)
    return out


@kernel
def gather_values(estimates: Real, elements: Integer, scale: Real) -> tuple[Real, Real]:
    """Take sums, variances and half widths, `[3, stream, element]`, from the values' elements.

    Returns the sums, standard errors and half widths, multiplied by `scale[stream]`, and each
    stream's mean variance before the scaling.
    """
    streams = estimates.shape[1]
    out, mean = np.empty((3, streams, len(elements))), np.zeros(streams)
    for stream in range(streams):
        for row in range(3):
            x, result = estimates[row, stream], out[row, stream]
            for i in range(len(elements)):
                result[i] = x[np.uint64(elements[i])]
        sums, stds, half_widths = out[0, stream], out[1, stream], out[2, stream]
        total, factor = 0.0, scale[stream]
        for i in range(len(elements)):
            total += stds[i]
            stds[i] = factor * np.sqrt(np.float32(stds[i]))
            sums[i] *= factor
            half_widths[i] *= factor
        mean[stream] = total / len(elements)
    return out, mean


@kernel
def count_beyond(estimates: Real, reach: Real) -> int:
    """Count the sums whose whole interval lies further from 0 than `reach[stream]`.

    `estimates[0]` are the sums `[stream, group, subcarrier]`, and `estimates[2]` their half widths.
    """
    count = 0
    for stream in range(estimates.shape[1]):
        for g in range(estimates.shape[2]):
            sums, half_widths = estimates[0, stream, g], estimates[2, stream, g]
            for n in range(len(sums)):
                count += abs(sums[n]) - half_widths[n] > reach[stream]
    return count
