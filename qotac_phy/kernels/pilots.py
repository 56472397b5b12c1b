"""The loops that estimate the channel, the noise and the radio's impairments from the pilots.

Coefficients in the delay basis have the axes `[device, block, antenna, basis vector]`.
"""

import numpy as np

from ..dsp import Complex, Integer, Real, power
from .jit import helper, kernel
from .simd import WIDTH, ZERO, complex_vector, slice_at, slices


@helper
def multiply_by_comb(x: Complex, antennas: int, first: int, matrices: Real) -> Complex:
    """Multiply each row `x[device, block, antenna, first:]` by its comb's matrix `[comb, i, j]`.

    Only so many of the first antennas are used. The matrices have a multiple of 24 columns.
    """
    (devices, blocks, _, _), (combs, inner, columns) = x.shape, matrices.shape
    out = np.empty((devices, blocks, antennas, columns), np.complex64)
    for k in range(devices):
        matrix = matrices[k % combs]
        for j in range(0, columns, 3 * WIDTH):
            # Three slices at a time keep the processor busy while it waits for each sum.
            a, b, c = slice_at(j), slice_at(j + WIDTH), slice_at(j + 2 * WIDTH)
            for block in range(blocks):
                for n in range(antennas):
                    row = x[k, block, n, first:]
                    re_a = re_b = re_c = im_a = im_b = im_c = ZERO
                    for i in range(inner):
                        re, im = row[i].real, row[i].imag
                        re_a, im_a = re_a + re * matrix[i, a], im_a + im * matrix[i, a]
                        re_b, im_b = re_b + re * matrix[i, b], im_b + im * matrix[i, b]
                        re_c, im_c = re_c + re * matrix[i, c], im_c + im * matrix[i, c]
                    out[k, block, n, a] = complex_vector(re_a, im_a)
                    out[k, block, n, b] = complex_vector(re_b, im_b)
                    out[k, block, n, c] = complex_vector(re_c, im_c)
    return out


@kernel
def mix_antennas(x: Complex, matrix: Complex, scale: float) -> Complex:
    """Multiply `x[a, b, antenna, c]` by `scale` times a matrix, along its first antennas.

    An empty matrix stands for the identity matrix.
    """
    antennas = len(matrix) or x.shape[2]
    out = np.empty((x.shape[0], x.shape[1], antennas, x.shape[3]), np.complex64)
    for a in range(x.shape[0]):
        for b in range(x.shape[1]):
            for m in range(antennas):
                for c in slices(x.shape[3]):
                    total = ZERO
                    for n in range(len(matrix)):
                        total += matrix[m, n] * x[a, b, n, c]
                    out[a, b, m, c] = scale * (total if len(matrix) else x[a, b, m, c])
    return out


@helper
def split_off_channel(
    coefficients: Complex, used: Real, antennas: int, moving: int
) -> tuple[Complex, Real, float]:
    """Subtract the mean over the blocks from the coefficients of the vectors where `used` is 1.

    This happens in place, and leaves the residual. The first result is the channel: that mean as
    one block. The others are the residual's energy for each basis vector, and the mean's energy.
    They cover only the first `antennas`.

    If some of the first vectors are `moving`, their residual is 0, and the channel has the used
    coefficients of every block.
    """
    devices, blocks, rows, vectors = coefficients.shape
    channel = np.empty((devices, blocks if moving else 1, antennas, vectors), np.complex64)
    energy, mean_energy = np.empty(vectors, np.float32), ZERO
    for i in slices(vectors):
        energy[i] = 0
    for k in range(devices):
        for n in range(rows):
            for i in slices(vectors):
                total = ZERO
                for b in range(blocks):
                    total += coefficients[k, b, n, i]
                mean = used[i] * (1 / blocks) * total
                if n < antennas:
                    mean_energy += power(mean)
                    for b in range(blocks):
                        energy[i] += power(coefficients[k, b, n, i] - mean)
                    for b in range(channel.shape[1]):
                        channel[k, b, n, i] = used[i] * coefficients[k, b, n, i] if moving else mean
                for b in range(blocks):
                    coefficients[k, b, n, i] -= mean
            for b in range(blocks):
                for vector in range(moving):
                    coefficients[k, b, n, vector] = 0
    return channel, energy, float(mean_energy.sum())


@helper
def _inner_product(x: Complex, m: int, n: int) -> complex:
    """Return Σ conj(x[:, :, m]) x[:, :, n], over all other axes."""
    re = im = ZERO
    for k in range(x.shape[0]):
        for b in range(x.shape[1]):
            for i in slices(x.shape[3]):
                re += x[k, b, m, i].real * x[k, b, n, i]
                im += x[k, b, m, i].imag * x[k, b, n, i]
    return complex((re - 1j * im).sum())


@helper
def scatter_matrix(residual: Complex, antennas: int, scale: float) -> tuple[Complex, float, float]:
    """Return S = scale Σ y yᴴ over the first antennas' vectors y, its trace, and Σ |S_mn|²."""
    scatter, trace, squares = np.empty((antennas, antennas), np.complex64), 0.0, 0.0
    for m in range(antennas):
        for n in range(m + 1):
            value = scale * _inner_product(residual, n, m)
            scatter[n, m], scatter[m, n] = value.conjugate(), value
            squares += power(value) * (1 if m == n else 2)
        trace += scatter[m, m].real
    return scatter, trace, squares


@helper
def regress_dc_and_image(residual: Complex) -> tuple[Complex, float]:
    """Fit row n of the residual's 2N + 1 as image · row (N + n) + dc · the last row.

    The five rows of the result `[5, antenna]` are the least-squares image, the dc if there were no
    image, the dc that a unit image would add, and the shares of the row's energy that a unit
    image and a unit dc would have. The second result is the largest share that a fit explains.
    """
    antennas, constant = residual.shape[2] // 2, residual.shape[2] - 1
    fit, largest = np.empty((5, antennas), np.complex64), 0.0
    constant_energy = _inner_product(residual, constant, constant).real + 1e-30
    for n in range(antennas):
        mirrored = antennas + n
        dc = _inner_product(residual, constant, n) * (1 / constant_energy)
        image_dc = _inner_product(residual, constant, mirrored) * (1 / constant_energy)
        image_energy = _inner_product(residual, mirrored, mirrored).real
        image_energy = abs(image_energy - power(image_dc) * constant_energy) + 1e-30
        image = _inner_product(residual, mirrored, n) - image_dc.conjugate() * dc * constant_energy
        image *= 1 / image_energy
        energy = _inner_product(residual, n, n).real + 1e-30
        fit[0, n], fit[1, n], fit[2, n] = image, dc, image_dc
        fit[3, n], fit[4, n] = image_energy / energy, constant_energy / energy
        largest = max(largest, power(image) * fit[3, n].real, power(dc) * fit[4, n].real)
    return fit, largest


@helper
def null_power(
    grid: Complex, unused: Real, outside: Complex, combs: Integer, scale: float
) -> tuple[Real, float]:
    """Add up, for each subcarrier, the power in the pilot symbols that no channel explains.

    That is the power of `grid[antenna, symbol, subcarrier]` where `unused[symbol, subcarrier]` is
    1, plus `scale` times the power of `outside[device, block, antenna, pilot]`, which lies on
    `combs[device, pilot]`. The grid may have further antennas. Returns it, and the grid's energy.
    """
    devices, blocks, antennas, pilots = outside.shape
    levels, on_comb, energy = (
        np.empty(grid.shape[2], np.float32),
        np.empty(pilots, np.float32),
        ZERO,
    )
    for c in slices(len(levels)):
        level = ZERO
        for symbol in range(len(unused)):
            for n in range(antennas):
                own = power(grid[n, symbol, c])
                level, energy = level + unused[symbol, c] * own, energy + own
        levels[c] = level
    for k in range(devices):
        for some in slices(pilots):
            level = ZERO
            for b in range(blocks):
                for n in range(antennas):
                    level += power(outside[k, b, n, some])
            on_comb[some] = scale * level
        for t in range(pilots):
            levels[combs[k, t]] += on_comb[t]
    return levels, float(energy.sum())


@helper
def channel_power(x: Complex, noise: float, used: int) -> tuple[Real, Real]:
    """Estimate each device's channel power from coefficients that are 0 beyond the `used` vectors.

    It is the energy of x beyond that of noise with the variance `noise`, for each pilot, block and
    antenna. Also returns that energy in standard deviations of the noise's own.
    """
    devices, blocks, antennas, pilots = x.shape
    gain, significance, count = np.empty(devices), np.empty(devices), blocks * antennas * used
    for k in range(devices):
        own, energy = x[k].ravel(), ZERO
        for some in slices(len(own)):
            energy += power(own[some])
        excess = energy.sum() - count * noise
        gain[k] = max(excess / (blocks * antennas * pilots), 1e-9)
        significance[k] = excess / (count**0.5 * noise)
    return gain, significance


@helper
def wiener_filter(
    x: Complex, gain: Real, delay_power: Real, time_power: Real, noise: float, squares: Real
) -> Real:
    """Multiply `x[device, term, antenna, vector]` in place by w = P / (P λ μ + noise).

    P is `gain[device]`, λ is `delay_power[comb, vector]` and μ is `time_power[device, term]`.
    Returns the power that the estimate explains, Σ_vector P w `squares[comb, vector, subcarrier]`,
    as `[device, term, subcarrier]`.
    """
    (devices, terms, antennas, vectors), (combs, used, subcarriers) = x.shape, squares.shape
    explained, weights = np.empty((devices, terms, subcarriers)), np.empty(vectors)
    for k in range(devices):
        comb = k % combs
        for j in range(terms):
            for i in slices(vectors):
                weights[i] = gain[k] / (gain[k] * time_power[k, j] * delay_power[comb, i] + noise)
                for n in range(antennas):
                    x[k, j, n, i] = weights[i] * x[k, j, n, i]
            for c in slices(subcarriers):
                total = ZERO
                for vector in range(used):
                    total += weights[vector] * squares[comb, vector, c]
                explained[k, j, c] = gain[k] * total
    return explained


@helper
def edge_misfits(
    filtered: Complex, gain: Real, delay_power: Real, time_power: Real, noise: float, edges: Real
) -> tuple[float, float]:
    """Return how badly the other pilots predict the lowest and the highest pilot of a comb.

    Each result is the squared error of that prediction over its expected value, averaged over the
    devices and antennas. `filtered` is x after `wiener_filter`, whose other arguments these are.
    `edges[comb, 2, vector]` is the delay basis at those two pilots. Only the first term is used.
    """
    devices, _, antennas, vectors = filtered.shape
    misfits = np.zeros(2)
    for k in range(devices):
        comb = k % len(edges)
        for edge in range(2):
            variance = ZERO
            for i in slices(vectors):
                total_power = gain[k] * time_power[k, 0] * delay_power[comb, i] + noise
                variance += gain[k] ** 2 / total_power * power(edges[comb, edge, i])
            for n in range(antennas):
                error = ZERO
                for i in slices(vectors):
                    error += edges[comb, edge, i] * filtered[k, 0, n, i]
                misfits[edge] += power(error.sum()) / (variance.sum() + 1e-30)
    return misfits[0] / (devices * antennas), misfits[1] / (devices * antennas)
