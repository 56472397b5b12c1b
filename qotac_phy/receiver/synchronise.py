"""Fine synchronisation from the pilots. The paper assumes that this is perfect.

Let g[t, b] be a device's gain on pilot t of its comb in block b, and let M be the FFT size. Each
error then shows as a phase step between neighbouring gains, in cycles:

    delay τ     conj(g[t, b]) g[t + 1, b]  has the phase  −τ · 4 / M
    CFO Δ       conj(g[t, b]) g[t, b + 1]  has the phase   Δ · T,  for blocks T samples apart
    SFO ε       adds to that, on subcarrier n,            −ε · T · n / M
"""

from functools import lru_cache

import numpy as np

from ..dsp import Complex, Integer, Real
from ..frame.layout import Layout
from ..kernels.jit import helper, kernel
from ..kernels.pilots import mix_antennas
from ..kernels.synchronisation import fit_phase_line, gather_pilots, middle_step
from .ofdm import Sync
from .pilot_gains import demodulate_pilots, pilot_places

_MAX_SFO = 300e-6
# A device's delay is trusted if neighbouring pilots are correlated by at least 0.6, which noise
# alone does not reach, and if it is at most 25 dB under the strongest device. Below that, it may
# be only the other devices' inter-carrier interference.
_COHERENT, _WEAKEST = 0.6, 3e-3


@lru_cache(maxsize=64)
def _comb_subcarriers(layout: Layout) -> Real:
    return layout.subcarriers[layout.device_combs].astype(np.float32)


def synchronise(samples: Complex, layout: Layout, sync: Sync, whitener: Complex) -> Sync:
    """Correct `sync` by the pilot gains that it gives. `whitener` is as in `Noise`.

    The timing goes halfway between the earliest and the latest device. The SFO is measured by
    itself and not derived from the CFO, which may be a tuning error.
    """
    grid, places = demodulate_pilots(samples, layout, sync), pilot_places(layout)
    subcarriers = _comb_subcarriers(layout)
    across, step, slope = _phase_steps(grid, places.elements, places.inverse, subcarriers, whitener)
    delay = -across * layout.segment
    spacing = layout.pilot_spacing * layout.symbol_samples
    sfo = min(max(sync.sfo - slope * layout.fft_size / spacing, -_MAX_SFO), _MAX_SFO)
    return Sync(sync.timing + delay, sync.cfo + step / spacing, sfo)


@kernel
def _phase_steps(
    grid: Complex, elements: Integer, inverse: Complex, subcarriers: Real, whitener: Complex
) -> tuple[float, float, float]:
    """Return the steps from pilot to pilot and from block to block, and the latter's slope."""
    gains = gather_pilots(grid, elements, inverse)
    if len(whitener):
        gains = mix_antennas(gains, whitener, 1.0)
    step, slope = fit_phase_line(gains, subcarriers)
    return middle_step(gains, _COHERENT, _WEAKEST), step, slope


@lru_cache(maxsize=64)
def step_shares(layout: Layout) -> Real:
    """Return `[step, symbol]`: how much of each step between pilot blocks a symbol has made.

    A device's own phase comes from its residual CFO. It is interpolated linearly between blocks.
    """
    middles = layout.pilot_symbols.mean(axis=1)
    shares = (np.arange(layout.symbols) - middles[:-1, None]) / np.diff(middles)[:, None]
    shares[1:] = np.maximum(shares[1:], 0)
    shares[:-1] = np.minimum(shares[:-1], 1)
    return (shares - shares.mean(axis=1, keepdims=True)).astype(np.float32)


@helper
def straighten(phases: Real) -> None:
    """Replace each device's piecewise-linear phase by a straight line, which is a constant CFO.

    On a fading channel, the Doppler model explains the rest. `phases` is `[device, symbol]`.
    """
    devices, symbols = phases.shape
    for k in range(devices):
        slope = (phases[k, -1] - phases[k, 0]) / (symbols - 1)
        for symbol in range(symbols):
            phases[k, symbol] = slope * (symbol - (symbols - 1) / 2)
