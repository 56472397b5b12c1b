"""The loops that estimate the channel, the noise and the radio's impairments from the pilots.

Basis coefficients have the axes `[device, basis vector, block, antenna]`.
"""

import numpy as np

from ..dsp import Complex, Integer, Real
from .jit import helper, kernel


@helper
def _power(x: np.complex64) -> np.float32:
    return x.real * x.real + x.imag * x.imag


@kernel
def multiply_by_comb(matrices: Real, x: Complex, first: int) -> Complex:
    """Multiply each device's `x[device, first + i, a, b]` by its comb's matrix, `[comb, j, i]`."""
    devices, (_, rows, inner) = len(x), matrices.shape
    out = np.empty((devices, rows, x.shape[2], x.shape[3]), np.complex64)
    for k in range(devices):
        # The matrices are real, so I and Q can be multiplied as separate real columns.
        columns = x[k, first:].view(np.float32).reshape(inner, 2 * x.shape[2] * x.shape[3])
        result = out[k].view(np.float32).reshape(rows, columns.shape[1])
        np.dot(matrices[k % len(matrices)], columns, result)
    return out


@kernel
def subtract_block_mean(
    coefficients: Complex, vectors: int, antennas: int
) -> tuple[Complex, Complex, Real, float]:
    """Subtract the mean over the blocks from the coefficients of the first basis vectors.

    Returns that mean as `[device, vector, 1, antenna]`, the residual, the residual's energy for
    each basis vector, and the mean's energy. All but the residual cover only the first `antennas`.
    """
    devices, all_vectors, blocks, columns = coefficients.shape
    mean = np.empty((devices, vectors, 1, antennas), np.complex64)
    residual = np.empty((devices, all_vectors, blocks, columns), np.complex64)
    energy, average = np.zeros(all_vectors, np.float32), np.empty(columns, np.complex64)
    mean_energy = np.float32(0)
    for k in range(devices):
        for i in range(all_vectors):
            share = np.complex64(1 / blocks if i < vectors else 0)
            for n in range(columns):
                average[n] = share * coefficients[k, i, 0, n]
            for b in range(1, blocks):
                for n in range(columns):
                    average[n] += share * coefficients[k, i, b, n]
            for n in range(antennas if i < vectors else 0):
                mean[k, i, 0, n] = average[n]
                mean_energy += _power(average[n])
            total = np.float32(0)
            for b in range(blocks):
                for n in range(columns):
                    residual[k, i, b, n] = coefficients[k, i, b, n] - average[n]
                for n in range(antennas):
                    total += _power(residual[k, i, b, n])
            energy[i] += total
    return mean, residual, energy, float(mean_energy)


@kernel
def scatter_matrix(rows: Complex, antennas: int) -> tuple[Complex, float, float]:
    """Return S = Σ y yᴴ over the first columns y of all rows, its trace, and Σ |S_mn|²."""
    real = rows.view(np.float32)
    own = np.empty((len(rows), 2 * antennas), np.float32)
    for i in range(len(rows)):
        for n in range(2 * antennas):
            own[i, n] = real[i, n]
    products = np.dot(own.T, own)
    scatter, trace, squares = np.empty((antennas, antennas), np.complex64), 0.0, 0.0
    for m in range(antennas):
        for n in range(antennas):
            p, q = products[2 * m, 2 * n :], products[2 * m + 1, 2 * n :]
            value = complex(float(p[0]) + q[1], float(q[0]) - p[1])
            scatter[m, n], squares = value, squares + value.real**2 + value.imag**2
        trace += scatter[m, m].real
    return scatter, trace, squares


@kernel
def regress_dc_and_image(residual: Complex) -> tuple[Complex, float]:
    """Fit column n of `residual[row, 2N + 1]` as image · column (N + n) + dc · the last column.

    The five rows of the result `[5, antenna]` are the least-squares image, the dc if there were no
    image, the dc that a unit image would add, and the shares of the column's energy that a unit
    image and a unit dc would have. The second result is the largest share that a fit explains.
    """
    antennas = residual.shape[1] // 2
    with_constant = np.zeros(2 * antennas + 1, np.complex64)
    energy, with_image = np.zeros(2 * antennas, np.float32), np.zeros(antennas, np.complex64)
    for i in range(len(residual)):
        row, mirrored = residual[i], residual[i, antennas:]
        constant = mirrored[antennas].conjugate()
        for n in range(len(row)):
            with_constant[n] += constant * row[n]
        for n in range(len(energy)):
            energy[n] += _power(row[n])
        for n in range(antennas):
            with_image[n] += mirrored[n].conjugate() * row[n]
    fit, largest = np.empty((5, antennas), np.complex64), 0.0
    constant_energy = with_constant[2 * antennas].real + 1e-30
    for n in range(antennas):
        dc = with_constant[n] * (1 / constant_energy)
        image_dc = with_constant[antennas + n] * (1 / constant_energy)
        image_energy = abs(energy[antennas + n] - abs(image_dc) ** 2 * constant_energy) + 1e-30
        image = (with_image[n] - image_dc.conjugate() * dc * constant_energy) * (1 / image_energy)
        fit[0, n], fit[1, n], fit[2, n] = image, dc, image_dc
        image_share, dc_share = (
            image_energy / (energy[n] + 1e-30),
            constant_energy / (energy[n] + 1e-30),
        )
        fit[3, n], fit[4, n] = image_share, dc_share
        largest = max(largest, abs(image) ** 2 * image_share, abs(dc) ** 2 * dc_share)
    return fit, largest


@kernel
def null_power(
    grid: Complex, unused: Real, outside: Complex, combs: Integer, scale: float
) -> tuple[Real, float]:
    """Add up, for each subcarrier, the power in the pilot symbols that no channel explains.

    That is the power of `grid[antenna, symbol, subcarrier]` where `unused[symbol, subcarrier]` is
    1, plus `scale` times the power of `outside[device, pilot, block, antenna]`, which lies on
    `combs[device, pilot]` and may have further antennas. Returns it, and the grid's energy.
    """
    power, total = np.zeros(grid.shape[2], np.float32), np.float32(0)
    for n in range(len(grid)):
        for symbol in range(grid.shape[1]):
            for c in range(len(power)):
                own = _power(grid[n, symbol, c])
                power[c] += unused[symbol, c] * own
                total += own
    for k in range(len(outside)):
        for t in range(outside.shape[1]):
            own = np.float32(0)
            for b in range(outside.shape[2]):
                for n in range(len(grid)):
                    own += _power(outside[k, t, b, n])
            power[combs[k, t]] += scale * own
    return power, float(total)


@kernel
def relative_levels(levels: Real, weights: Real, scale: float, floor: Real, rank: int) -> float:
    """Weight the levels, and divide them by `scale` times the one of that rank plus `floor`.

    This happens in place. Returns the largest result.
    """
    for c in range(len(levels)):
        levels[c] *= weights[c]
    usual = largest = np.float32(0)
    for c in range(len(levels)):
        below = np.int32(0)
        for other in range(len(levels) if levels[c] > usual else 0):
            below = np.int32(below + np.int32(levels[other] < levels[c]))
        usual = max(usual, levels[c]) if below <= rank else usual
    for c in range(len(levels)):
        levels[c] /= scale * usual + floor[c] + 1e-30
        largest = max(largest, levels[c])
    return float(largest)


@kernel
def channel_power(x: Complex, noise: float, pilots: int) -> tuple[Real, Real]:
    """Estimate each device's channel power from `x[device, vector, block, antenna]`.

    It is the energy of x beyond that of noise with the variance `noise`, for each pilot, block and
    antenna. Also returns that energy in standard deviations of the noise's own.
    """
    flat = x.reshape(len(x), x.size // len(x))
    power, significance, count = np.empty(len(x)), np.empty(len(x)), flat.shape[1]
    for k in range(len(x)):
        energy = np.float32(0)
        for i in range(count):
            energy += _power(flat[k, i])
        power[k] = max((energy - count * noise) / (pilots * x.shape[2] * x.shape[3]), 1e-9)
        significance[k] = (energy - count * noise) / (count**0.5 * noise)
    return power, significance


@kernel
def wiener_filter(
    x: Complex,
    gain: Real,
    delay_power: Real,
    time_power: Real,
    noise: float,
    squares: Real,
) -> Real:
    """Multiply `x[device, vector, term, antenna]` in place by w = P / (P λ μ + noise).

    P is `gain[device]`, λ is `delay_power[comb, vector]` and μ is `time_power[device, term]`.
    Returns the power that the estimate explains, Σ_vector P w `squares[comb, vector, subcarrier]`,
    as `[device, term, subcarrier]`.
    """
    devices, vectors, terms, antennas = x.shape
    explained = np.zeros((devices, terms, squares.shape[2]))
    for k in range(devices):
        comb = k % len(delay_power)
        for i in range(vectors):
            for j in range(terms):
                weight = gain[k] / (gain[k] * delay_power[comb, i] * time_power[k, j] + noise)
                for n in range(antennas):
                    x[k, i, j, n] *= np.complex64(weight)
                total, share, square = explained[k, j], gain[k] * weight, squares[comb, i]
                for c in range(len(total)):
                    total[c] += share * square[c]
    return explained


@kernel
def edge_misfits(
    filtered: Complex, gain: Real, delay_power: Real, time_power: Real, noise: float, vectors: Real
) -> tuple[float, float]:
    """Return how badly the other pilots predict the lowest and the highest pilot of a comb.

    Each result is the squared error of that prediction over its expected value, averaged over the
    devices and antennas. `filtered` is x after `wiener_filter`, whose other arguments these are,
    and `vectors[comb, vector, pilot]` is the delay basis. Only the first time term is used.
    """
    devices, used, _, antennas = filtered.shape
    lower = upper = 0.0
    for k in range(devices):
        comb, low_variance, high_variance = k % len(vectors), 1e-300, 1e-300
        low, high = vectors[comb, :, 0], vectors[comb, :, -1]
        for i in range(used):
            variance = gain[k] ** 2 / (gain[k] * delay_power[comb, i] * time_power[k, 0] + noise)
            low_variance += low[i] ** 2 * variance
            high_variance += high[i] ** 2 * variance
        for n in range(antennas):
            low_error = high_error = np.complex64(0)
            for i in range(used):
                low_error += low[i] * filtered[k, i, 0, n]
                high_error += high[i] * filtered[k, i, 0, n]
            lower += float(_power(low_error) / low_variance)
            upper += float(_power(high_error) / high_variance)
    return lower / (devices * antennas), upper / (devices * antennas)
