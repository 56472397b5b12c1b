"""The loops that measure timing, CFO and SFO from the pilots.

The pilot gains have the axes `[device, pilot, block, antenna]`, where `pilot` counts along the
device's comb of subcarriers, and `block` counts the pilot blocks of the burst.
"""

import math

import numpy as np

from ..dsp import Boolean, Complex, Integer, Real
from .jit import helper, kernel


@kernel
def gather_pilots(grid: Complex, elements: Integer, inverse: Complex) -> Complex:
    """Divide each received pilot by the one that was sent, which gives the pilot gains.

    `grid` is `[antenna, element]`, `elements[device, pilot, block]` says where each pilot lies in
    it, and `inverse[device, pilot]` is one over what was sent.
    """
    devices, pilots, blocks = elements.shape
    gains = np.empty((devices, pilots, blocks, len(grid)), np.complex64)
    for k in range(devices):
        for t in range(pilots):
            for b in range(blocks):
                element, factor = np.uint64(elements[k, t, b]), inverse[k, t]
                for n in range(len(grid)):
                    gains[k, t, b, n] = grid[n, element] * factor
    return gains


@kernel
def correlate_blocks(gains: Complex, antennas: int) -> Complex:
    """Return Σ_n conj(g[k, t, b, n]) g[k, t, b + 1, n] over the first antennas, as `[k, t, b]`."""
    devices, pilots, blocks, _ = gains.shape
    steps = np.empty((devices, pilots, blocks - 1), np.complex64)
    for k in range(devices):
        for t in range(pilots):
            for b in range(blocks - 1):
                total = np.complex64(0)
                for n in range(antennas):
                    total += gains[k, t, b, n].conjugate() * gains[k, t, b + 1, n]
                steps[k, t, b] = total
    return steps


@helper
def _inner_product(a: Complex, b: Complex) -> complex:
    """Σ conj(a) b, over the length of b."""
    total = np.complex64(0)
    for t in range(len(b)):
        total += a[t].conjugate() * b[t]
    return complex(total)


@kernel
def correlate_neighbours(x: Complex, lag: int) -> tuple[Complex, Real]:
    """Correlate each row of `x[device, run, entry]` with itself, `lag` entries later.

    Returns Σ conj(x[i]) x[i + lag] and Σ |x[i]|², each `[device]` and summed over the runs.
    """
    correlation, energy = np.zeros(len(x), np.complex64), np.zeros(len(x), np.float32)
    for k in range(len(x)):
        for run in range(x.shape[1]):
            correlation[k] += _inner_product(x[k, run], x[k, run, lag:])
            energy[k] += _inner_product(x[k, run], x[k, run]).real
    return correlation, energy


@kernel
def middle_phase(correlation: Complex, energy: Real, coherence: float, weakest: float) -> float:
    """Return the phase, in cycles, halfway between the lowest and the highest of some devices.

    A device counts if abs(correlation) is at least `coherence` times its energy and `weakest`
    times the strongest device's. The strongest device always counts.
    """
    strongest, lowest, highest = 0.0, 1.0, -1.0
    for k in range(len(correlation)):
        strongest = max(strongest, abs(correlation[k]))
    for k in range(len(correlation)):
        needed = min(max(coherence * energy[k], weakest * strongest), 0.999 * strongest)
        if abs(correlation[k]) >= needed:
            phase = math.atan2(correlation[k].imag, correlation[k].real) / (2 * math.pi)
            lowest, highest = min(lowest, phase), max(highest, phase)
    return (lowest + highest) / 2


@kernel
def fit_phase_line(steps: Complex, subcarriers: Real) -> tuple[float, float]:
    """Fit a line to the phase of `steps[device, pilot, block]` over `subcarriers[device, pilot]`.

    Returns the phase of the sum of all steps, and the slope per subcarrier, both in cycles. The
    fit is weighted least squares, with a separate intercept for each device and with the
    magnitudes as the weights.
    """
    total, rise, run = 0j, 0.0, 1e-30
    comb = np.empty(steps.shape[1], np.complex64)
    for k in range(len(steps)):
        own = 0j
        for t in range(len(comb)):
            comb[t] = 0
            for b in range(steps.shape[2]):
                comb[t] += steps[k, t, b]
            own += comb[t]
        mass, x, xx, y, xy = 1e-30, 0.0, 0.0, 0.0, 0.0
        for t in range(len(comb)):
            relative, at = comb[t] * own.conjugate(), subcarriers[k, t]
            weight = math.sqrt(comb[t].real * comb[t].real + comb[t].imag * comb[t].imag)
            angle = weight * math.atan2(relative.imag, relative.real)
            mass, x, xx = mass + weight, x + weight * at, xx + weight * at * at
            y, xy = y + angle, xy + angle * at
        total, rise, run = total + own, rise + xy - x * y / mass, run + xx - x * x / mass
    return math.atan2(total.imag, total.real) / (2 * math.pi), rise / run / (2 * math.pi)


@kernel
def interpolate_phases(gains: Complex, antennas: int, shares: Real) -> Real:
    """Return each device's phase in cycles, `[device, symbol]`.

    The first antennas' gains give the phase step from each block b to the next, and
    `shares[b, symbol]` is the part of that step which a symbol has made.
    """
    steps = correlate_blocks(gains, antennas)
    phases = np.zeros((len(steps), shares.shape[1]), np.float32)
    for k in range(len(steps)):
        for b in range(steps.shape[2]):
            total = 0j
            for t in range(steps.shape[1]):
                total += steps[k, t, b]
            step = math.atan2(total.imag, total.real) / (2 * math.pi)
            for symbol in range(shares.shape[1]):
                phases[k, symbol] += step * shares[b, symbol]
    return phases


@kernel
def remove_phases(gains: Complex, phases: Real, symbols: Integer) -> tuple[Complex, Complex]:
    """Take each device's phase off its gains. `symbols[device, pilot, block]` is a gain's symbol.

    Returns the corrected gains, and the phases as unit phasors `[device, symbol]`.
    """
    devices, pilots, blocks, antennas = gains.shape
    out = np.empty((devices, pilots, blocks, antennas), np.complex64)
    rotation = np.empty((devices, phases.shape[1]), np.complex64)
    for k in range(devices):
        for symbol in range(phases.shape[1]):
            angle = 2 * math.pi * phases[k, symbol]
            rotation[k, symbol] = complex(math.cos(angle), math.sin(angle))
        for t in range(pilots):
            for b in range(blocks):
                factor = rotation[k, symbols[k, t, b]].conjugate()
                for n in range(antennas):
                    out[k, t, b, n] = gains[k, t, b, n] * factor
    return out, rotation


@kernel
def measure_offsets(
    gains: Complex, subcarriers: Real, coherence: float, weakest: float
) -> tuple[float, float, float]:
    """Return the phase steps that the delay, the CFO and the SFO cause, in cycles.

    They are the step from pilot to pilot, the step from block to block, and the slope of the
    latter per subcarrier. The other arguments are those of `fit_phase_line` and `middle_phase`.
    """
    devices, pilots, blocks, antennas = gains.shape
    # The two halves of the band are taken apart, because a comb has a gap at DC.
    halves = gains.reshape(devices, 2, pilots // 2 * blocks * antennas)
    correlation, energy = correlate_neighbours(halves, blocks * antennas)
    step, slope = fit_phase_line(correlate_blocks(gains, antennas), subcarriers)
    return middle_phase(correlation, energy, coherence, weakest), step, slope


@kernel
def measure_devices(
    H: Complex, phases: Real, snr: Real, doppler_hz: Real, heard: Boolean, lag: int, scales: Real
) -> Real:
    """Return each device's delay, CFO, SNR in dB and Doppler shift, or NaN if it was not heard.

    The delay is `scales[0]` times the phase step of H `[device, half band, subcarrier]` over `lag`
    subcarriers, in cycles. The CFO is `scales[1]` times the change of `phases[device, symbol]`.
    The SNR is multiplied by `scales[2]`.
    """
    out, correlation = np.empty((4, len(H))), correlate_neighbours(H, lag)[0]
    for k in range(len(H)):
        out[0, k] = scales[0] * math.atan2(correlation[k].imag, correlation[k].real) / (2 * math.pi)
        out[1, k] = scales[1] * (phases[k, -1] - phases[k, 0])
        out[2, k], out[3, k] = 10 * math.log10(scales[2] * snr[k]), doppler_hz[k]
        for row in range(0 if heard[k] else 4):
            out[row, k] = math.nan
    return out
