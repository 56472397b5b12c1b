"""Where each device's pilots lie, and their least-squares channel estimates, the pilot gains.

Each device sends pilots on its own comb: every fourth subcarrier. A burst has several pilot blocks.
With more than four devices, a block has several symbols, among which each comb is divided.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..dsp import Complex, Integer, Real
from ..frame import training
from ..frame.layout import Layout
from ..kernels.synchronisation import gather_pilots
from .ofdm import Sync, demodulate


@dataclass(frozen=True)
class PilotPlaces:
    """The positions and values of a layout's pilots."""

    #: The nominal sample at which each pilot symbol begins.
    starts: Real
    #: `[device, pilot, block]`, the body symbol in which each pilot is sent.
    symbols: Integer
    #: `[device, pilot, block]`, its flat index into the pilot symbols' `[symbol, subcarrier]`.
    elements: Integer
    #: `[device, pilot]`, one over the value that is sent.
    inverse: Complex


@lru_cache(maxsize=64)
def pilot_places(layout: Layout) -> PilotPlaces:
    """Return the positions and values of a layout's pilots."""
    symbols, hops = layout.pilot_symbols, layout.hops(layout.block_symbols)
    rows = np.arange(symbols.size).reshape(symbols.shape).T[hops]
    return PilotPlaces(
        starts=layout.symbol_starts(symbols.ravel()).astype(np.float64),
        symbols=np.ascontiguousarray(symbols.T[hops]),
        elements=np.ascontiguousarray(
            rows * len(layout.subcarriers) + layout.device_combs[..., None]
        ),
        inverse=np.reciprocal(training.pilots(layout)[layout.device_combs]),
    )


def pilot_gains(
    samples: Complex, layout: Layout, sync: Sync, regressors: bool = False
) -> tuple[Complex, Complex]:
    """Demodulate the pilot symbols, and divide each pilot by the value that was sent.

    Returns their grid `[antenna, symbol, subcarrier]`, and the gains
    `[device, pilot, block, antenna]`. `regressors` is as in `demodulate`.
    """
    places = pilot_places(layout)
    grid = demodulate(samples, layout, sync, places.starts, layout.cyclic_prefix, regressors)
    return grid, gather_pilots(grid.reshape(len(grid), -1), places.elements, places.inverse)
