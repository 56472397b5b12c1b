"""The loops that measure timing, CFO and SFO from the pilots.

The pilot gains have the axes `[device, block, antenna, pilot]`, where `block` counts the pilot
blocks of the burst, and `pilot` counts along the device's comb of subcarriers.
"""

import math

import numpy as np

from ..dsp import Complex, Integer, Real, power
from .fft import angle_in_cycles
from .jit import helper
from .simd import WIDTH, ZERO, slices


@helper
def gather_pilots(grid: Complex, elements: Integer, inverse: Complex) -> Complex:
    """Divide each received pilot by the one that was sent, which gives the pilot gains.

    `elements[device, block, pilot]` is the flat index of a pilot into the last two axes of
    `grid[antenna, symbol, subcarrier]`, and `inverse[device, pilot]` is one over what was sent.
    """
    devices, blocks, pilots = elements.shape
    gains = np.empty((devices, blocks, len(grid), pilots), np.complex64)
    for n in range(len(grid)):
        received = grid[n].ravel()
        for k in range(devices):
            for b in range(blocks):
                for t in range(pilots):
                    gains[k, b, n, t] = received[np.uint64(elements[k, b, t])]
        for k in range(devices):
            for b in range(blocks):
                for some in slices(pilots):
                    gains[k, b, n, some] = inverse[k, some] * gains[k, b, n, some]
    return gains


@helper
def correlate_neighbours(x: Complex, run: int, lag: int) -> complex:
    """Return Σ conj(x[i]) x[i + lag], without pairs that reach from one run into the next.

    x consists of runs of equal length, and the lag is less than eight.
    """
    later, most = x[lag:], ZERO
    for some in slices(len(x) - WIDTH):
        most += x[some].conjugate() * later[some]
    total = most.sum()
    for i in range(len(x) - WIDTH, len(x) - lag):
        total += x[i].conjugate() * later[i]
    for i in range(lag):
        for crossing in range(run - lag + i, len(x) - lag, run):
            total -= x[np.uint64(crossing)].conjugate() * later[np.uint64(crossing)]
    return complex(total)


@helper
def middle_step(gains: Complex, coherence: float, weakest: float) -> float:
    """Return the phase step from pilot to pilot that lies halfway between the devices' extremes.

    A device counts if its neighbouring pilots' correlation is at least `coherence` times its energy
    and `weakest` times the strongest device's. The strongest device always counts.
    """
    correlations, strongest = np.empty(len(gains), np.complex64), 0.0
    for k in range(len(gains)):
        # The two halves of the band are taken apart, because a comb has a gap at DC.
        correlations[k] = correlate_neighbours(gains[k].ravel(), gains.shape[3] // 2, 1)
        strongest = max(strongest, abs(correlations[k]))
    lowest, highest = 1.0, -1.0
    for k in range(len(gains)):
        own, energy = gains[k].ravel(), ZERO
        for some in slices(len(own)):
            energy += power(own[some])
        needed = min(max(coherence * energy.sum(), weakest * strongest), 0.999 * strongest)
        if abs(correlations[k]) >= needed:
            step = angle_in_cycles(correlations[k])
            lowest, highest = min(lowest, step), max(highest, step)
    return (lowest + highest) / 2


@helper
def fit_phase_line(gains: Complex, subcarriers: Real) -> tuple[float, float]:
    """Fit a line to the phase step from block to block, over `subcarriers[device, pilot]`.

    Returns the phase of the sum of all steps, and the slope per subcarrier, both in cycles. The
    fit is weighted least squares, with a separate intercept for each device and with the
    magnitudes as the weights.
    """
    devices, blocks, antennas, pilots = gains.shape
    steps, total, covariance, variance = np.empty(pilots, np.complex64), 0j, 0.0, 1e-30
    for k in range(devices):
        own = 0j
        for some in slices(pilots):
            step = ZERO
            for b in range(blocks - 1):
                for n in range(antennas):
                    step += gains[k, b, n, some].conjugate() * gains[k, b + 1, n, some]
            steps[some], own = step, own + step.sum()
        # These are the weighted sums of 1, x, x², y and x y, for the subcarrier x and the phase y.
        ones, x, xx, y, xy = 1e-30, 0.0, 0.0, 0.0, 0.0
        for t in range(pilots):
            weight, at = math.sqrt(power(steps[t])), subcarriers[k, t]
            angle = weight * angle_in_cycles(np.complex64(steps[t] * own.conjugate()))
            ones, x, xx = ones + weight, x + weight * at, xx + weight * at * at
            y, xy = y + angle, xy + angle * at
        total += own
        covariance, variance = covariance + xy - x * y / ones, variance + xx - x * x / ones
    return angle_in_cycles(np.complex64(total)), covariance / variance


@helper
def interpolate_phases(gains: Complex, antennas: int, shares: Real) -> Real:
    """Return each device's phase in cycles, `[device, symbol]`.

    The first antennas' gains give the phase step from each block b to the next, and
    `shares[b, symbol]` is the part of that step which a symbol has made.
    """
    devices, blocks, _, pilots = gains.shape
    phases = np.empty((devices, shares.shape[1]), np.float32)
    for k in range(devices):
        for b in range(blocks - 1):
            total = ZERO
            for n in range(antennas):
                for some in slices(pilots):
                    total += gains[k, b, n, some].conjugate() * gains[k, b + 1, n, some]
            step = angle_in_cycles(total.sum())
            for symbol in range(shares.shape[1]):
                phases[k, symbol] = step * shares[b, symbol] + (phases[k, symbol] if b else 0)
    return phases


@helper
def remove_phases(gains: Complex, phases: Real, symbols: Integer) -> Complex:
    """Take each device's phase off its gains, in place. Return it as phasors `[device, symbol]`.

    `symbols[device, block, pilot]` is the symbol in which each gain was measured.
    """
    devices, blocks, antennas, pilots = gains.shape
    rotation, factors = np.empty(phases.shape, np.complex64), np.empty(pilots, np.complex64)
    for k in range(devices):
        for symbol in range(phases.shape[1]):
            angle = np.float32(2 * math.pi * phases[k, symbol])
            rotation[k, symbol] = complex(math.cos(angle), math.sin(angle))
        for b in range(blocks):
            for t in range(pilots):
                factors[t] = rotation[k, np.uint64(symbols[k, b, t])]
            for some in slices(pilots):
                for n in range(antennas):
                    gains[k, b, n, some] = factors[some].conjugate() * gains[k, b, n, some]
    return rotation
