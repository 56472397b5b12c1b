"""Remove the shrinkage of a linear combiner.

A combiner u gives gᵀ s plus noise, where g = Re(Hᴴ u), in place of the wanted sum cᵀ s. For
independent symbols, its gain on the wanted sum is cᵀ g / cᵀ c, which for the MMSE combiner is
1 − NMSE. For the part that all devices' symbols have in common, the gain is 1ᵀ g / 1ᵀ c.
"""

import numpy as np

from ..dsp import Complex, Real, energy
from ..plugins import Hook, call_combiner, name_of
from ..theory import combiners

# A gain that is nearer to 0 than this cannot be corrected, because no signal is left.
_SMALLEST_GAIN = 1e-6
# This diagonal loading gives up the second constraint of `unbiased_mmse` where it follows from the
# first, as with equal weights. It is empirical, and the tests of `unbiased` check the gain.
_LOADING = 1e-3


def unbiased_mmse(H: Complex, noise_variance: Real, c: Real) -> Complex:
    """Return the combiner `[..., N]` with the least mean squared error and both gains equal to 1.

    Let the columns of B be c / ‖c‖, and the part of 1 / √K that is orthogonal to c. The two
    constraints are then Bᵀ g = Bᵀ c, and the solution is

        u = W Re(Bᵀ Hᴴ W)⁻¹ Bᵀ c,        where W = (H Hᴴ + σ² I)⁻¹ H B.
    """
    length = np.sqrt(energy(c))[..., None]
    along = c / np.maximum(length, 1e-300)
    across = ((c != 0) - along * along.sum(axis=-1, keepdims=True)) / np.sqrt(c.shape[-1])
    if H.shape[-2] == 1:  # One antenna leaves room for the first constraint only.
        across[:] = 0
    B = np.stack([along, across], axis=-1)
    W = combiners.mmse_weights(H, noise_variance, B)
    gains = ((H @ B).conj().mT @ W).real + np.diag([_SMALLEST_GAIN, _LOADING])
    return length * (W @ np.linalg.inv(gains)[..., :1])[..., 0]


def unbiased_combiner(combiner: Hook) -> Hook:
    """Return a combiner that divides the result of `combiner` by its gain cᵀ g / cᵀ c."""

    def unbiased(H: Complex, noise_variance: Real, c: Real) -> Real:
        c = np.stack([c, c], axis=-2)
        a = call_combiner(combiner, H, noise_variance, c)
        g = (a @ H.conj() * combiners.I_AND_Q.conj()).real
        gain = np.vecdot(c, g) / np.maximum(energy(c), 1e-300)
        a = a / np.where(np.abs(gain) > _SMALLEST_GAIN, gain, 1)[..., None]
        return np.moveaxis(combiners.real_vector(a), -2, 0)

    unbiased.__name__ = name_of(combiner)
    return unbiased
