"""OFDM demodulation: from samples to a resource grid, with timing, CFO and SFO corrected."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..dsp import Complex, Real
from ..frame.layout import Layout
from ..kernels.fft import twiddle_factors
from ..kernels.ofdm import demodulate_symbols
from ..schemes.resource_grid import payload_symbols
from .noise import Noise


class Sync(NamedTuple):
    """The timing and frequency errors that all devices have in common."""

    #: The sample of the window at which the burst starts. The SFO is counted from its middle.
    timing: float
    #: The carrier frequency offset, in cycles per sample.
    cfo: float
    #: The sampling frequency offset: the burst's received length over its nominal length, less 1.
    sfo: float

    def locate(self, layout: Layout, nominal: Real) -> Real:
        """Return where samples of the burst, counted from its start, lie in the window."""
        return nominal * (1 + self.sfo) + self.start(layout)

    def start(self, layout: Layout) -> float:
        """Return where the burst's first sample lies in the window, once the SFO is allowed for."""
        return self.timing - self.sfo * layout.burst_samples / 2


def demodulate(
    samples: Complex,
    layout: Layout,
    sync: Sync,
    starts: Real,
    cyclic_prefix: int,
    regressors: bool = False,
    gain: float = 1.0,
) -> Complex:
    """Return the resource grid `[antenna, symbol, subcarrier]` of some OFDM symbols.

    Each FFT window begins in the middle of the cyclic prefix, so that early and late devices have
    the same margin. Within one symbol, the SFO is only a delay, and is corrected as one.

    Parameters:
        samples: `[antenna, time]`, the window that holds the burst.
        layout: The burst's layout.
        sync: The timing and frequency errors to correct.
        starts: The nominal sample at which each symbol begins, after its cyclic prefix.
        cyclic_prefix: The length of these symbols' cyclic prefix.
        regressors: If true, the N antennas are followed by their N conjugates and by a constant.
            These show what IQ imbalance and a DC offset would add to the grid.
        gain: A factor for the result.
    """
    stretch, shift, early = 1 + sync.sfo, sync.start(layout), cyclic_prefix / 2
    twiddles = twiddle_factors(layout.fft_size)
    return demodulate_symbols(
        samples, starts, stretch, shift, early, sync.cfo, gain, twiddles, regressors
    )


@lru_cache(maxsize=64)
def payload_starts(layout: Layout) -> Real:
    """Return the nominal sample at which each header and data symbol begins."""
    return layout.symbol_starts(payload_symbols(layout)).astype(np.float64)


def demodulate_payload(samples: Complex, layout: Layout, sync: Sync, noise: Noise) -> Complex:
    """Return the whitened resource grid of the header's symbols and then the data's."""
    starts, prefix = payload_starts(layout), layout.cyclic_prefix
    if noise.is_white:
        return demodulate(samples, layout, sync, starts, prefix, gain=noise.level**-0.5)
    return noise.whiten(demodulate(samples, layout, sync, starts, prefix))
