"""For experiments: give the scheme the simulator's true channel in place of the estimate."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..dsp import Complex, Real, phasor
from ..frame.layout import Layout
from ..frame.training import sample_scale
from ..kernels.pilots import mix_antennas
from ..schemes.resource_grid import ChannelEstimate
from .ofdm import payload_starts
from .pilots import PilotAnalysis
from .windows import Window

#: A function that gets the stream positions at which the receiver takes the payload symbols to
#: begin, and returns the true gains `[device, symbol, antenna, subcarrier]` of those symbols.
Oracle = Callable[[Real], Complex]


def true_channel(
    oracle: Oracle, estimate: ChannelEstimate, window: Window, layout: Layout, pilots: PilotAnalysis
) -> ChannelEstimate:
    """Return the true channel as it appears after this receiver's timing, CFO, gain and whitening.

    It has one term for each symbol, and no error.
    """
    starts = pilots.sync.locate(layout, payload_starts(layout))
    middles = starts + (layout.fft_size - 1 - layout.cyclic_prefix) / 2
    scale = layout.fft_size * sample_scale(layout) / window.rms
    gains = (
        oracle(window.start + starts) * scale * phasor(-pilots.sync.cfo * middles)[:, None, None]
    ).astype(np.complex64, order="C")
    devices, symbols, _, subcarriers = gains.shape
    return replace(
        estimate,
        terms=mix_antennas(gains, pilots.noise.whitener, pilots.noise.level**-0.5),
        time_basis=np.tile(np.eye(symbols, dtype=np.complex64), (devices, 1, 1)),
        explained=np.tile(estimate.snr[:, None, None], (symbols, subcarriers)),
    )
