"""Pick the data symbols and their channel out of a received grid."""

from functools import lru_cache

import numpy as np

from ...dsp import Complex, Integer
from ...frame import training
from ...frame.layout import Layout
from ...kernels.decouple import data_channel
from ..resource_grid import DataBlock, ReceivedGrid, payload_symbols


@lru_cache(maxsize=64)
def _data_symbols(layout: Layout) -> Integer:
    return np.searchsorted(payload_symbols(layout), layout.data_symbols)


def data_block(received: ReceivedGrid, part: int, codes: Complex) -> DataBlock:
    """Return one part of a burst's data, whose repeats were sent under `codes[repeat, device]`."""
    channel, symbols = received.channel, _data_symbols(received.layout)[part]
    weights, codes = received.header.weights, np.ascontiguousarray(codes, complex)
    time_basis, errors = data_channel(
        channel.time_basis, symbols, weights, codes, channel.snr, channel.explained
    )
    signs = training.scrambling_sequence(received.layout)[part]
    return DataBlock(
        received.grid, symbols, signs, channel.terms, time_basis, channel.noise_variance, errors
    )


def mean_gain(received: ReceivedGrid) -> float:
    """Return the heard devices' mean power gain. H over its root has entries of unit power."""
    return max(float(received.channel.snr[received.header.heard].mean()), 1e-9)
