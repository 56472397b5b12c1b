"""Pick the data symbols and their channel out of a received grid."""

from functools import lru_cache

import numpy as np

from ...dsp import Complex, Integer, power
from ...frame import training
from ...frame.layout import Layout
from ...kernels.decouple import channel_error_variance
from ..resource_grid import DataBlock, ReceivedGrid, payload_symbols


@lru_cache(maxsize=64)
def _data_symbols(layout: Layout) -> Integer:
    return np.searchsorted(payload_symbols(layout), layout.data_symbols)


def data_block(received: ReceivedGrid, part: int, codes: Complex) -> DataBlock:
    """Return one part of a burst's data, whose repeats were sent under `codes[repeat, device]`."""
    channel, symbols = received.channel, _data_symbols(received.layout)[part]
    factors = received.header.weights[:, None] * codes.T
    time_basis = channel.time_basis.take(symbols, axis=1)
    time_basis *= factors[:, None, :, None]
    groups = 1 if time_basis.shape[-1] == 1 else len(symbols)
    errors = channel_error_variance(
        time_basis, np.ascontiguousarray(power(factors)), channel.snr, channel.explained, groups
    )
    signs = training.scrambling_sequence(received.layout)[part]
    return DataBlock(
        received.grid, symbols, signs, channel.terms, time_basis, channel.noise_variance, errors
    )


def mean_gain(received: ReceivedGrid) -> float:
    """Return the heard devices' mean power gain. H over its root has entries of unit power."""
    return max(float(received.channel.snr[received.header.heard].mean()), 1e-9)
