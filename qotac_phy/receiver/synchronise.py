"""Fine synchronisation from the pilots. The paper assumes that this is perfect.

Let g[t, b] be a device's gain on pilot t of its comb in block b, and let M be the FFT size. Each
error then shows as a phase step between neighbouring gains, in cycles:

    delay τ     conj(g[t, b]) g[t + 1, b]  has the phase  −τ · 4 / M
    CFO Δ       conj(g[t, b]) g[t, b + 1]  has the phase   Δ · T,  for blocks T samples apart
    SFO ε       adds to that, on subcarrier n,            −ε · T · n / M
"""

from functools import lru_cache

import numpy as np

from ..dsp import Complex, Real
from ..frame.layout import Layout
from ..kernels.synchronisation import interpolate_phases, measure_offsets
from .ofdm import Sync

_MAX_SFO = 300e-6
# A device's delay is trusted if neighbouring pilots are correlated by at least 0.6, which noise
# alone does not reach, and if it is at most 25 dB under the strongest device. Below that, it may
# be only the other devices' inter-carrier interference.
_COHERENT, _WEAKEST = 0.6, 3e-3


@lru_cache(maxsize=64)
def _comb_subcarriers(layout: Layout) -> Real:
    return layout.subcarriers[layout.device_combs].astype(np.float32)


def synchronise(layout: Layout, sync: Sync, gains: Complex) -> Sync:
    """Correct `sync` by the pilot gains `[device, pilot, block, antenna]` that it gave.

    The timing goes halfway between the earliest and the latest device. The SFO is measured by
    itself and not derived from the CFO, which may be a tuning error.
    """
    across, step, slope = measure_offsets(gains, _comb_subcarriers(layout), _COHERENT, _WEAKEST)
    delay = -across * layout.segment
    spacing = layout.pilot_spacing * layout.symbol_samples
    sfo = min(max(sync.sfo - slope * layout.fft_size / spacing, -_MAX_SFO), _MAX_SFO)
    return Sync(sync.timing + delay, sync.cfo + step / spacing, sfo)


@lru_cache(maxsize=64)
def _step_shares(layout: Layout) -> Real:
    """Return `[step, symbol]`: how much of each step between pilot blocks a symbol has made."""
    middles = layout.pilot_symbols.mean(axis=1)
    shares = (np.arange(layout.symbols) - middles[:-1, None]) / np.diff(middles)[:, None]
    shares[1:] = np.maximum(shares[1:], 0)
    shares[:-1] = np.minimum(shares[:-1], 1)
    return (shares - shares.mean(axis=1, keepdims=True)).astype(np.float32)


def device_phases(layout: Layout, gains: Complex, antennas: int) -> Real:
    """Return each device's own phase in cycles, `[device, symbol]`, from the first antennas' gains.

    It comes from the device's residual CFO, and is interpolated linearly between the pilot blocks.
    """
    return interpolate_phases(gains, antennas, _step_shares(layout))


def constant_cfo_phases(layout: Layout, phases: Real) -> Real:
    """Replace each device's piecewise-linear phase by a straight line, which is a constant CFO.

    On a fading channel, the Doppler model explains the rest.
    """
    slope = (phases[:, -1:] - phases[:, :1]) / (layout.symbols - 1)
    return slope * (np.arange(layout.symbols, dtype=np.float32) - (layout.symbols - 1) / 2)
