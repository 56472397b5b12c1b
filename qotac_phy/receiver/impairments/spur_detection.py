"""A quick test for spurs, such as LO leakage, on each subcarrier of the pilot symbols.

It looks where no device sends anything: in the null resource elements, and in the weak vectors of
the delay basis, which no channel reaches.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...dsp import Complex, Real
from ...frame import training
from ...frame.layout import COMBS, Layout
from ...kernels.pilots import multiply_by_comb, null_power, relative_levels
from ..delay_basis import delay_basis
from ..noise import Noise
from ..pilot_gains import pilot_places

# A subcarrier stands out if its amplitude passes the usual one by 2.9 / √n of it, for n samples.
# Noise does that on some subcarrier in about one burst in a thousand.
_MARGIN = 2.9
# Limiting a burst's peaks leaves this share of its power in the null resource elements.
_OWN_DISTORTION = 2e-5
# A path at the end of the cyclic prefix puts this many times more into the weak vectors than the
# average path does. `test_a_late_path_is_not_taken_for_spurs` checks the value.
_LATE_PATH = 5


@dataclass(frozen=True)
class _Nulls:
    #: `[pilot symbol, subcarrier]`, 1 where no device sends a pilot.
    unused: Real
    #: `[comb, pilot, weak vector]`, from the weak vectors' coefficients back to the pilots.
    to_pilots: Real
    #: `[subcarrier]`, one over the number of noise samples that the two together hold.
    weights: Real
    #: `[subcarrier]`, what the devices' own signals may leave there, over the pilots' mean power.
    spill: Real


@lru_cache(maxsize=16)
def _nulls(layout: Layout) -> _Nulls:
    basis, elements = delay_basis(layout), pilot_places(layout).elements
    comb, weak = np.arange(layout.devices) % COMBS, basis.vectors[:, basis.strong :]
    unused = np.ones((layout.pilot_symbols.size, len(layout.subcarriers)), np.float32)
    unused.flat[elements] = 0
    samples, spill = unused.sum(axis=0), np.zeros(len(layout.subcarriers))
    np.add.at(samples, layout.device_combs, elements.shape[2] * np.square(weak).sum(axis=1)[comb])
    faint = weak[:, : basis.used - basis.strong] ** 2 * basis.eigenvalues[:, basis.strong :, None]
    np.add.at(spill, layout.device_combs, faint.sum(axis=1)[comb])
    weights = 1 / np.maximum(samples, 0.3)
    spill *= _LATE_PATH * weights * unused.size / layout.device_combs.size
    return _Nulls(unused, weak.mT.copy(), weights, (spill + _OWN_DISTORTION).astype(np.float32))


def detect_spurs(layout: Layout, grid: Complex, coefficients: Complex, noise: Noise) -> Real | None:
    """Return the power of spurs over that of the noise, `[subcarrier]`, or None if there are none.

    Parameters:
        layout: The burst's layout.
        grid: `[antenna, pilot symbol, subcarrier]`.
        coefficients: `[device, vector, block, antenna]`, the pilot gains in the delay basis.
            Any regressors after the antennas are ignored.
        noise: The noise, which is whitened first if it is not white.
    """
    nulls, antennas = _nulls(layout), len(grid)
    weak = multiply_by_comb(nulls.to_pilots, coefficients, delay_basis(layout).strong)
    if noise.whitener is not None:
        grid, weak = noise.whiten(grid, axis=0), noise.whiten(weak[..., :antennas], axis=-1)
    pilot_power, combs = training.pilot_amplitude(layout) ** 2, layout.device_combs
    levels, energy = null_power(grid, nulls.unused, weak, combs, pilot_power)

    # The noise is read off the 80th percentile, so that the image of one comb passes for noise.
    scatter = (antennas * len(layout.pilot_symbols)) ** -0.5
    spill, rank = nulls.spill * (energy / nulls.unused.size), 4 * len(levels) // 5
    largest = relative_levels(levels, nulls.weights, 1 / (1 + 0.8 * scatter), spill, rank)
    limit = (1 + _MARGIN * scatter) ** 2
    if largest <= limit:
        return None
    return np.where(levels > limit, antennas * (levels - 1), 0)
