"""Timing, carrier offset and clock error from the pilots, for the burst and for each device."""

from functools import lru_cache

import numpy as np

from ..dsp import Array, energy, phasor, turns
from ..frame import training
from ..frame.layout import COMBS, Layout
from .batch import mix_antennas
from .demodulate import Sync, comb_cells, demodulate

_MAX_CLOCK_ERROR = 300e-6
_TINY = 1e-30


def raw_gains(layout: Layout, pilot_cells: Array) -> Array:
    """Each pilot over what was sent, `[burst, antenna, block, device, tone]`."""
    gains = comb_cells(layout, pilot_cells, len(layout.pilot_symbols))
    gains *= 1 / training.pilots(layout)[layout.tones]
    return gains


def device_delays(layout: Layout, gains: Array) -> tuple[Array, Array]:
    """Each device's mean delay in samples, and the power that agrees on it, `[burst, device]`.

    `gains` is `[burst, ..., device, tone]`. A delay is a phase slope along the comb.
    """
    adjacent = (np.diff(layout.carriers[layout.tones]) == COMBS).astype(np.float32)
    steps = np.vecdot(gains[..., :-1] * adjacent, gains[..., 1:])
    slope = steps.reshape(len(gains), -1, layout.devices).sum(axis=1)
    return -turns(slope) * layout.segment, np.abs(slope)


def refine(layout: Layout, samples: Array, sync: Sync, whitener: Array | None = None) -> Sync:
    """Centre the FFT window between the devices, and measure the common offset and the clock.

    The clock error is measured and not derived from the offset, which may be a tuning error.
    """
    gains = raw_gains(layout, demodulate(layout, samples, sync, layout.pilot_symbols))
    if whitener is not None:
        gains = mix_antennas(whitener, gains)
    delays, strength = device_delays(layout, gains)
    strongest = strength.max(axis=1, keepdims=True)
    coherent = strength > 0.6 * energy(gains).sum(axis=(1, 2))
    trusted = (coherent & (strength > 3e-3 * strongest)) | (strength == strongest)
    earliest = np.where(trusted, delays, np.inf).min(axis=1)
    latest = np.where(trusted, delays, -np.inf).max(axis=1)

    spacing = np.diff(layout.pilot_symbols[:, 0]).mean() * layout.symbol_samples
    advance = (gains[:, :, 1:] * gains[:, :, :-1].conj()).sum(axis=(1, 2))
    offset = turns(advance.sum(axis=(1, 2))) / spacing
    clock = -_phase_slope(layout, advance) * layout.size / (2 * np.pi * spacing)
    return Sync(
        sync.timing + (earliest + latest) / 2,
        sync.offset + offset,
        np.clip(sync.clock + clock, -_MAX_CLOCK_ERROR, _MAX_CLOCK_ERROR),
    )


def _phase_slope(layout: Layout, advance: Array) -> Array:
    """The least-squares slope, in radians per carrier, of all combs `[burst, device, tone]`."""
    angles = np.angle(advance * advance.sum(axis=-1, keepdims=True).conj())
    weights = np.abs(advance) + _TINY
    carriers = layout.carriers[layout.tones].astype(np.float32)
    centred = carriers - (np.vecdot(weights, carriers) / weights.sum(axis=-1))[..., None]
    weights *= centred
    return np.vecdot(weights, angles).sum(axis=1) / (
        np.vecdot(weights, centred).sum(axis=1) + _TINY
    )


@lru_cache(maxsize=64)
def _between_blocks(layout: Layout) -> Array:
    """`[step, symbol]`: the share of each step between pilot blocks that a symbol has turned."""
    middles = layout.pilot_symbols.mean(axis=1)
    shares = (np.arange(layout.symbols) - middles[:-1, None]) / np.diff(middles)[:, None]
    shares[1:] = np.maximum(shares[1:], 0)
    shares[:-1] = np.minimum(shares[:-1], 1)
    return (shares - shares.mean(axis=1, keepdims=True)).astype(np.float32)


def device_phases(layout: Layout, gains: Array) -> Array:
    """Each device's phase in turns, `[burst, device, symbol]`, straight between pilot blocks."""
    steps = turns(np.vecdot(gains[:, :, :-1], gains[:, :, 1:]).sum(axis=1))
    return steps.mT @ _between_blocks(layout)


def comb_rotation(layout: Layout, phases: Array, blocks: Array) -> Array:
    """What undoes the devices' phases in blocks of symbols, `[burst, 1, block, device, tone]`."""
    symbols = blocks[:, layout.hops(blocks.shape[1])]
    index = np.arange(layout.devices)[:, None] * layout.symbols + symbols
    return phasor(-phases).reshape(len(phases), 1, -1).take(index, axis=-1)
