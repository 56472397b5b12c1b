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
def _multiply_by_comb(matrices: Real, x: Real) -> Real:
    out = np.empty((len(x), matrices.shape[1], x.shape[2]), np.float32)
    for k in range(len(x)):
        np.dot(matrices[k % len(matrices)], x[k], out[k])
    return out


def multiply_by_comb(matrices: Real, x: Complex) -> Complex:
    """Multiply each device's `x[device, i, ...]` by the real matrix of its comb, `[comb, j, i]`."""
    flat = np.ascontiguousarray(x).reshape(len(x), x.shape[1], -1).view(np.float32)
    return _multiply_by_comb(matrices, flat).view(np.complex64).reshape(len(x), -1, *x.shape[2:])


@kernel
def subtract_block_mean(
    coefficients: Complex, vectors: int, antennas: int
) -> tuple[Complex, Complex, Real]:
    """Subtract the mean over the blocks from the coefficients of the first basis vectors.

    Returns that mean as `[device, vector, 1, antenna]`, the residual, and the residual's energy
    for each basis vector. The mean and the energy cover only the first `antennas` columns.
    """
    devices, all_vectors, blocks, columns = coefficients.shape
    mean = np.empty((devices, vectors, 1, antennas), np.complex64)
    residual = np.empty((devices, all_vectors, blocks, columns), np.complex64)
    energy, average = np.zeros(all_vectors, np.float32), np.empty(columns, np.complex64)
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
            total = np.float32(0)
            for b in range(blocks):
                for n in range(columns):
                    residual[k, i, b, n] = coefficients[k, i, b, n] - average[n]
                for n in range(antennas):
                    total += _power(residual[k, i, b, n])
            energy[i] += total
    return mean, residual, energy


@kernel
def regress_dc_and_image(residual: Complex) -> tuple[Complex, Real]:
    """Fit column n of `residual[row, 2N + 1]` as image · column (N + n) + dc · the last column.

    Returns `[3, antenna]` with the least-squares image, the dc if there were no image, and the dc
    that a unit image would add. It also returns `[2, antenna]` with the energies that a unit image
    and a unit dc would have, as shares of the column's own energy.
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
    fit, shares = np.empty((3, antennas), np.complex64), np.empty((2, antennas), np.float32)
    constant_energy = with_constant[2 * antennas].real + 1e-30
    for n in range(antennas):
        dc = with_constant[n] * (1 / constant_energy)
        image_dc = with_constant[antennas + n] * (1 / constant_energy)
        image_energy = abs(energy[antennas + n] - abs(image_dc) ** 2 * constant_energy) + 1e-30
        image = (with_image[n] - image_dc.conjugate() * dc * constant_energy) * (1 / image_energy)
        fit[0, n], fit[1, n], fit[2, n] = image, dc, image_dc
        shares[0, n] = image_energy / (energy[n] + 1e-30)
        shares[1, n] = constant_energy / (energy[n] + 1e-30)
    return fit, shares


@kernel
def null_power(
    grid: Complex, unused: Real, outside: Complex, combs: Integer, scale: float
) -> tuple[Real, float]:
    """Add up, for each subcarrier, the power in the pilot symbols that no channel explains.

    That is the power of `grid[antenna, symbol, subcarrier]` where `unused[symbol, subcarrier]` is
    1, plus `scale` times the power of `outside[device, pilot, entry]` on `combs[device, pilot]`.
    Returns it, and the total energy of the grid.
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
            for i in range(outside.shape[2]):
                own += _power(outside[k, t, i])
            power[combs[k, t]] += scale * own
    return power, float(total)


@kernel
def wiener_filter(
    x: Complex, gain: Real, delay_power: Real, time_power: Real, noise: float
) -> tuple[Complex, Real]:
    """Multiply `x[device, vector, term, antenna]` by w = P / (P λ μ + noise).

    P is `gain[device]`, λ is `delay_power[comb, vector]` and μ is `time_power[device, term]`.
    Returns the product, and P w as `[device, term, vector]`.
    """
    devices, vectors, terms, antennas = x.shape
    out = np.empty((devices, vectors, terms, antennas), np.complex64)
    weights = np.empty((devices, terms, vectors))
    for k in range(devices):
        for i in range(vectors):
            for j in range(terms):
                signal = gain[k] * delay_power[k % len(delay_power), i] * time_power[k, j]
                weight = gain[k] / (signal + noise)
                weights[k, j, i] = gain[k] * weight
                for n in range(antennas):
                    out[k, i, j, n] = np.complex64(weight) * x[k, i, j, n]
    return out, weights


@kernel
def explained_power(weights: Real, squares: Real) -> Real:
    """Return weights[device, term, vector] @ squares[comb, vector, subcarrier], in double."""
    devices, terms, vectors = weights.shape
    out = np.zeros((devices, terms, squares.shape[2]))
    for k in range(devices):
        for j in range(terms):
            for i in range(vectors):
                total, weight, square = out[k, j], weights[k, j, i], squares[k % len(squares), i]
                for c in range(len(total)):
                    total[c] += weight * square[c]
    return out
