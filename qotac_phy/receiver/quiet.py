"""The parts of a burst in which the devices send nothing, whatever their channels and readings.

Those are the dark cells of the signature, the header and the pilots, and the modes of each comb
that no channel reaches. A tone stands out there.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..dsp import Complex, Integer, Real, energy, power
from ..frame import training
from ..frame.layout import Layout
from ..kernels.ofdm import mix_antennas
from ..kernels.pilots import project_combs
from .demodulate import Sync, cells_at, places
from .modes import basis

# Standard deviations of a carrier's amplitude: noise passes this once in a thousand bursts.
_STANDS_OUT = 2.9
#: Of the signal. Shaping a burst leaves this much in its quiet cells, and that is no tone.
DISTORTION = 2e-5
# A path at the prefix's end has this much more in the faint modes than the average one.
_WORST_DELAY = 5


@dataclass(frozen=True)
class _Windows:
    """The pilots' symbols, then the header's and the signature."""

    starts: Real
    #: `[window, carrier]`, 0 where bits may be sent.
    usable: Real
    #: `[device, mode, tone]`, what a channel reaches.
    modes: Real
    #: `[carrier]`, the pilots' quiet cells in all.
    share: Real
    #: `[carrier]`, what late or early channels leave in them, over the pilots' mean power.
    spill: Real
    #: The quiet cells of all windows, on a typical carrier.
    cells_per_carrier: float


@lru_cache(maxsize=64)
def windows(layout: Layout) -> _Windows:
    at, known, pilots = places(layout), basis(layout), layout.pilot_symbols.size
    header = layout.symbol_starts(layout.header_symbols.ravel())
    usable = np.ones((pilots + len(header) + 1, len(layout.subcarriers)), np.float32)
    usable[pilots + at.header_symbols, layout.device_combs[:, None]] = 0
    usable[-1] = training.announcement(layout, 0)[1] == 0
    modes = np.ascontiguousarray(known.vectors[..., : known.live].real.mT)
    share = usable[:pilots].copy()
    share.flat[at.pilot_cells] = (1 - np.square(modes).sum(axis=1))[:, None].repeat(
        at.pilot_cells.shape[1], axis=1
    )
    starts = np.concatenate([at.pilot_starts, header, [layout.body_start - layout.fft_size]])
    kept = usable.any(axis=1)
    typical = float(np.median(share.sum(axis=0) + usable[pilots:].sum(axis=0)))
    quiet, spill = np.maximum(share.sum(axis=0), 0.3), np.zeros(len(layout.subcarriers))
    faint = (
        power(known.vectors[..., known.live : known.fitted]) * known.strengths[..., known.live :]
    )
    np.add.at(
        spill, layout.device_combs, faint.sum(axis=-1) * share.size / layout.device_combs.size
    )
    spill = (_WORST_DELAY * spill / quiet).astype(np.float32)
    return _Windows(starts[kept], usable[kept], modes, quiet, spill, typical)


def comb_factors(layout: Layout, rotation: Complex) -> Complex:
    """`[burst, device, block, tone]`, the phasors that leave only the channel in a pilot."""
    at = places(layout)
    inverse = at.pilot_inverse[:, None] * np.float32(training.pilot_amplitude(layout))
    return inverse * rotation.conj().reshape(len(rotation), -1).take(_turned(layout), axis=1)


@lru_cache(maxsize=64)
def _turned(layout: Layout) -> Integer:
    return places(layout).pilot_symbols + layout.symbols * np.arange(layout.devices)[:, None, None]


def _without_pilots(layout: Layout, cells: Complex, factors: Complex) -> Complex:
    flat = cells.reshape(len(factors), -1, cells.shape[2] * cells.shape[3])
    project_combs(flat, places(layout).pilot_cells, factors, windows(layout).modes)
    return flat


def quiet_cells(layout: Layout, samples: Complex, sync: Sync, factors: Complex) -> Complex:
    """`[burst, row, window and carrier]`. Several rows of `samples` may belong to one burst."""
    cells = cells_at(layout, samples, sync, windows(layout).starts, layout.cyclic_prefix)
    cells *= windows(layout).usable
    return _without_pilots(layout, cells, factors)


def usual_level(levels: Real, looks: float) -> Real:
    """The noise's mean over the last axis, from the upper fifth: a comb's image is no tone."""
    return np.sort(levels)[..., 4 * levels.shape[-1] // 5] / (1 + 0.8 / looks**0.5)


def loud_carriers(layout: Layout, pilots: Complex, whitener: Complex, factors: Complex) -> Real:
    """`[burst, carrier]`: the power beyond the noise, in all antennas, where that stands out."""
    (bursts, antennas, _, carriers), share = pilots.shape, windows(layout).share
    white = mix_antennas(whitener, pilots)
    signal = energy(white.reshape(bursts, -1))[:, None] / white[0, 0].size
    quiet = _without_pilots(layout, white, factors)
    levels = power(quiet).reshape(bursts, -1, carriers).sum(axis=1) / share
    looks = antennas * len(layout.pilot_symbols)
    levels /= (
        usual_level(levels, looks)[:, None] + (DISTORTION + windows(layout).spill) * signal + 1e-30
    )
    limit = (1 + _STANDS_OUT / looks**0.5) ** 2
    return np.where(levels > limit, antennas * (levels - 1), 0)
