"""Where each device's pilots lie, and their least-squares channel estimates, the pilot gains.

Each device sends pilots on its own comb: every fourth subcarrier. A burst has several pilot blocks.
With more than four devices, a block has several symbols, among which each comb is divided.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..dsp import Complex, Integer, Real
from ..frame import training
from ..frame.layout import Layout
from .ofdm import Sync, demodulate


class PilotPlaces(NamedTuple):
    """The positions and values of a layout's pilots."""

    #: The nominal sample at which each pilot symbol begins.
    starts: Real
    #: `[device, block, pilot]`, the body symbol in which each pilot is sent.
    symbols: Integer
    #: `[device, block, pilot]`, its flat index into the pilot symbols' `[symbol, subcarrier]`.
    elements: Integer
    #: `[device, pilot]`, one over the value that is sent.
    inverse: Complex


@lru_cache(maxsize=64)
def pilot_places(layout: Layout) -> PilotPlaces:
    """Return the positions and values of a layout's pilots."""
    symbols, hops = layout.pilot_symbols, layout.hops(layout.block_symbols)
    rows = np.arange(symbols.size).reshape(symbols.shape).T[hops].mT
    return PilotPlaces(
        starts=layout.symbol_starts(symbols.ravel()).astype(np.float64),
        symbols=np.ascontiguousarray(symbols.T[hops].mT),
        elements=np.ascontiguousarray(
            rows * len(layout.subcarriers) + layout.device_combs[:, None]
        ),
        inverse=np.reciprocal(training.pilots(layout)[layout.device_combs]),
    )


def demodulate_pilots(
    samples: Complex, layout: Layout, sync: Sync, regressors: bool = False
) -> Complex:
    """Return the grid of the pilot symbols. `regressors` is as in `demodulate`."""
    starts = pilot_places(layout).starts
    return demodulate(samples, layout, sync, starts, layout.cyclic_prefix, regressors)
