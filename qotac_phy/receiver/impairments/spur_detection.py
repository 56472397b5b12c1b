"""A quick test for spurs, such as LO leakage, on each subcarrier of the pilot symbols.

It looks where no device sends anything: in the null resource elements, and in the weak vectors of
the delay basis, which no channel reaches.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...dsp import Complex, Integer, Real
from ...frame import training
from ...frame.layout import COMBS, Layout
from ...kernels.arrays import value_of_rank
from ...kernels.jit import kernel
from ...kernels.pilots import mix_antennas, null_power
from ...kernels.simd import ZERO, slices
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


class _Nulls(NamedTuple):
    #: `[pilot symbol, subcarrier]`, 1 where no device sends a pilot.
    unused: Real
    #: `[device, pilot]`, the subcarriers of the combs, and the power of a pilot.
    combs: Integer
    pilot_power: float
    #: `[subcarrier]`, one over the number of noise samples in null elements and weak vectors.
    weights: Real
    #: `[subcarrier]`, what the devices' own signals may leave there, over the pilots' mean power.
    spill: Real


@lru_cache(maxsize=16)
def _nulls(layout: Layout) -> _Nulls:
    basis, elements = delay_basis(layout), pilot_places(layout).elements
    comb, weak = np.arange(layout.devices) % COMBS, basis.weak_to_pilots
    unused = np.ones((layout.pilot_symbols.size, len(layout.subcarriers)), np.float32)
    unused.flat[elements] = 0
    samples, spill = unused.sum(axis=0), np.zeros(len(layout.subcarriers))
    np.add.at(samples, layout.device_combs, elements.shape[1] * np.square(weak).sum(axis=1)[comb])
    faint = (
        weak[:, : basis.used - basis.strong] ** 2
        * basis.eigenvalues[:, basis.strong : basis.used, None]
    )
    np.add.at(spill, layout.device_combs, faint.sum(axis=1)[comb])
    weights = 1 / np.maximum(samples, 0.3, dtype=np.float32)
    spill *= _LATE_PATH * weights * unused.size / layout.device_combs.size
    spill = (spill + _OWN_DISTORTION).astype(np.float32)
    return _Nulls(
        unused, layout.device_combs, training.pilot_amplitude(layout) ** 2, weights, spill
    )


def detect_spurs(layout: Layout, grid: Complex, weak: Complex, noise: Noise) -> Real | None:
    """Return the power of spurs over that of the noise, `[subcarrier]`, or None if there are none.

    Parameters:
        layout: The burst's layout.
        grid: `[antenna, pilot symbol, subcarrier]`. Any regressors after the antennas are ignored.
        weak: `[device, block, antenna, pilot]`, the pilot gains' part on the weak vectors.
        noise: The noise, which is whitened first if it is not white.
    """
    if not noise.is_white:
        grid = noise.whiten(grid[: len(noise.shape)])
        weak = mix_antennas(weak, noise.whitener, noise.level**-0.5)
    return _spur_power(grid, weak, _nulls(layout))


@kernel
def _spur_power(grid: Complex, weak: Complex, nulls: _Nulls) -> Real | None:
    levels, energy = null_power(grid, nulls.unused, weak, nulls.combs, nulls.pilot_power)
    for c in slices(len(levels)):
        levels[c] *= nulls.weights[c]
    # The noise is read off the 80th percentile, so that the image of one comb passes for noise.
    blocks, antennas = weak.shape[1:3]
    scatter = (antennas * blocks) ** -0.5
    noise = value_of_rank(levels, 4 * len(levels) // 5) / (1 + 0.8 * scatter)
    limit, found = (1 + _MARGIN * scatter) ** 2, ZERO
    for c in slices(len(levels)):
        level = levels[c] / (noise + energy / nulls.unused.size * nulls.spill[c] + 1e-30)
        levels[c] = (level > limit) * antennas * (level - 1)
        found += levels[c]
    return levels if found.sum() > 0 else None
