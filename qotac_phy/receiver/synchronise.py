"""Synchronise: what the paper takes as given.

With g[block, tone] a device's pilot gains, every error is a phase step between neighbours:

    delay τ          conj(g[b, t]) g[b, t + 1]  turns by  −τ · 4 / M
    carrier offset Δ conj(g[b, t]) g[b + 1, t]  turns by   Δ · T      for blocks T samples apart
    clock error ε    and by a further                     −ε · T n / M  on carrier n
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..dsp import Complex, Real, cycles
from ..frame.layout import COMBS, Layout
from ..kernels.pilots import comb_sums, phase_slopes
from .demodulate import Sync

_MAX_CLOCK_ERROR = 300e-6


@dataclass(frozen=True)
class Steps:
    """Products of neighbouring gains, summed over the antennas."""

    #: `[burst, device]`, from tone to tone.
    across: Complex
    #: `[burst, device, step, tone]`, from block to block.
    along: Complex
    #: `[burst, device]`, the gains' own.
    energy: Real


@dataclass(frozen=True)
class _Timetable:
    #: The mean distance between pilot blocks, in samples.
    spacing: float
    #: `[device, tone]`
    carriers: Real
    #: `[step, symbol]`: the share of each step between pilot blocks that a symbol has turned.
    shares: Real


@lru_cache(maxsize=64)
def _timetable(layout: Layout) -> _Timetable:
    middles = layout.pilot_symbols.mean(axis=1)
    shares = (np.arange(layout.symbols) - middles[:-1, None]) / np.diff(middles)[:, None]
    shares[1:] = np.maximum(shares[1:], 0)
    shares[:-1] = np.minimum(shares[:-1], 1)
    return _Timetable(
        spacing=layout.pilot_spacing * layout.symbol_samples,
        carriers=layout.subcarriers[layout.device_combs].astype(np.float32),
        shares=(shares - shares.mean(axis=1, keepdims=True)).astype(np.float32),
    )


def measure_steps(gains: Complex, antennas: int) -> Steps:
    """From the first `antennas` of gains `[burst, device, antenna, block, tone]`."""
    bursts, devices, _, blocks, tones = gains.shape
    along = np.zeros((bursts, devices, blocks - 1, tones), np.complex64)
    sums = np.zeros((bursts, devices, 2), np.complex64)
    comb_sums(gains, antennas, along, sums)
    return Steps(sums[..., 0], along, sums[..., 1].real)


def channel_delays(layout: Layout, gains: Complex) -> Real:
    """Each device's mean delay in samples, from a channel `[burst, device, antenna, carrier]`."""
    halves = gains.reshape(*gains.shape[:2], -1, gains.shape[-1] // 2)
    across = np.vecdot(halves[..., :-COMBS], halves[..., COMBS:]).sum(axis=-1)
    return cycles(across) * -layout.segment


def _middle_delay(layout: Layout, steps: Steps) -> Real:
    """Halfway from the earliest device to the latest, of those whose tones agree on a delay."""
    strength = np.abs(steps.across)
    strongest = strength.max(axis=1, keepdims=True)
    trusted = strength >= np.minimum(np.maximum(0.6 * steps.energy, 3e-3 * strongest), strongest)
    delays = np.where(trusted, cycles(steps.across) * -layout.segment, np.nan)
    return (np.fmin.reduce(delays, axis=1) + np.fmax.reduce(delays, axis=1)) / 2


def synchronise(layout: Layout, sync: Sync, gains: Complex) -> Sync:
    """Centre the FFT window between the devices, and measure the common offset and the clock.

    The clock error is measured and not derived from the offset, which may be a tuning error.
    """
    steps, timetable = measure_steps(gains, gains.shape[2]), _timetable(layout)
    advance, slopes = steps.along.sum(axis=2), np.empty(len(gains))
    phase_slopes(advance, timetable.carriers, slopes)
    clock = sync.clock - slopes * (layout.fft_size / (2 * np.pi * timetable.spacing))
    return Sync(
        timing=sync.timing + _middle_delay(layout, steps),
        offset=sync.offset + cycles(advance.sum(axis=(1, 2))) / timetable.spacing,
        clock=np.minimum(np.maximum(clock, -_MAX_CLOCK_ERROR), _MAX_CLOCK_ERROR),
    )


def device_phases(layout: Layout, steps: Steps) -> Real:
    """Each device's phase in turns, `[burst, device, symbol]`, straight between pilot blocks."""
    return cycles(steps.along.sum(axis=-1)) @ _timetable(layout).shares


def straight_phases(layout: Layout, phases: Real) -> Real:
    """The same from end to end without bends, which a fading channel's model has no room for."""
    slope = (phases[..., -1:] - phases[..., :1]) / (layout.symbols - 1)
    return slope * (np.arange(layout.symbols, dtype=np.float32) - (layout.symbols - 1) / 2)
