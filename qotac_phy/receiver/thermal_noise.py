"""Measure the SNR against the receiver's own noise, without the transmitters' distortion.

The pilots are sent much more strongly than the data, and so is their IQ image. The noise that they
show can therefore be several dB too high. That is safe for the error bars, which the check values
correct, but it would make the reported SNR too low.
"""

from functools import lru_cache

import numpy as np

from ..dsp import Boolean, Complex, Real, power
from ..frame import training
from ..frame.layout import Layout
from .noise import Noise
from .ofdm import demodulate
from .pilots import PilotAnalysis

# The pilots' noise is suspect if it is not white, or if it is 3 dB above the signature's.
_SUSPECT = 2


def may_hold_distortion(noise: Noise, signature_noise: float) -> bool:
    """Return True if the noise in the pilots may be partly the transmitters' distortion."""
    return not noise.is_white or noise.level > _SUSPECT * signature_noise


@lru_cache(maxsize=64)
def _free_elements(layout: Layout) -> tuple[Real, Boolean]:
    """Return some symbols' starts, and their resource elements that no signal or image reaches."""
    used = np.zeros((layout.symbols, len(layout.subcarriers)), bool)
    for symbols in (*layout.pilot_symbols, *layout.header_symbols):
        used[symbols[layout.hops(len(symbols))], layout.device_combs] = True
    symbols = np.append(layout.pilot_symbols, layout.header_symbols)
    used = np.vstack([used[symbols], training.announcement(layout, 0)[1] != 0])
    starts = np.append(layout.symbol_starts(symbols), layout.body_start - layout.fft_size)
    free = ~used & ~used[:, ::-1]
    return starts[free.any(axis=1)].astype(float), free[free.any(axis=1)]


def thermal_snr(
    samples: Complex, layout: Layout, pilots: PilotAnalysis, H: Complex, snr: Real
) -> Real:
    """Return each device's SNR, with the noise measured where no signal and no IQ image is.

    H is `[device, antenna, subcarrier]`, and is not whitened. `snr` is the SNR against the pilots'
    noise. It is returned unchanged unless that noise is clearly higher.
    """
    sync, noise = pilots.sync, pilots.noise
    starts, free = _free_elements(layout)
    grid = demodulate(samples, layout, sync, starts, layout.cyclic_prefix)
    levels, in_pilots = power(grid[:, free]).mean(axis=1), noise.level * noise.shape.diagonal().real
    # The pilots' estimate has more samples, so it must be higher by two standard deviations.
    count = int(free.sum())
    if np.mean(levels / in_pilots) > 1 - 2 / (count * len(levels)) ** 0.5:
        return snr
    levels = np.maximum(levels, 1e-3 * in_pilots) * count / (count - 1)
    return np.maximum((power(H).mean(axis=2) / levels).mean(axis=1), snr)
