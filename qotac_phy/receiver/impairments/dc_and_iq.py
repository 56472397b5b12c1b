"""The receiving radio's DC offset and IQ imbalance.

Each antenna gives y = x + image · conj(y) + dc, where x is the wanted signal. The image mixes each
subcarrier with its mirror image, which no combiner for a single subcarrier could undo. So both are
estimated by least squares from the pilots, and removed from the samples.
"""

from typing import NamedTuple

import numpy as np

from ...dsp import Complex, energy, power
from ...kernels.jit import helper
from ...kernels.pilots import regress_dc_and_image

#: The mean of some samples is a DC offset if it has this many times the power that chance gives
#: it. The false-alarm probability is e⁻³⁰. A smaller mean is mostly the signal's own.
OBVIOUS_DC = 30.0
# An estimate counts if its square is 12 times its variance: a false-alarm probability of 6e-6.
_SIGNIFICANT = 12
# An image within 6 dB of the signal is no IQ imbalance, and the model would not hold for it.
_LARGEST_IMAGE_POWER = 0.25
# The samples have unit power, and an obvious DC offset has already been removed from them. Without
# a CFO, a DC offset hardly reaches the subcarriers, so the fit can explain a small distortion by a
# huge one. An estimate above this power is such an artefact.
_LARGEST_DC_POWER = 0.1


class DcAndIq(NamedTuple):
    """The DC offset and the image of each antenna, and 0 where one is not significant."""

    dc: Complex
    image: Complex

    def correct(self, samples: Complex) -> Complex:
        """Return the samples `[antenna, time]` without the DC offset and the image."""
        return samples - self.image[:, None] * samples.conj() - self.dc[:, None]


@helper
def fit_dc_and_iq(residual: Complex, freedom: int) -> Complex | None:
    """Regress each antenna's pilot residual on its two regressors. Return None if neither counts.

    The rows of `residual[device, block, row, vector]` are the N antennas, their N conjugates and a
    constant, all taken through the same steps. Each row has `freedom` degrees of freedom.
    """
    fit, largest_share = regress_dc_and_image(residual)
    return fit if largest_share > _SIGNIFICANT / freedom else None


def significant_dc_and_iq(fit: Complex, freedom: int) -> DcAndIq | None:
    """Return those values of `fit_dc_and_iq` that are significant and plausible, if any."""
    limit = _SIGNIFICANT / freedom
    (image, dc, dc_of_image), shares = fit[:3], fit[3:].real
    image = image * ((power(image) * shares[0] > limit) & (power(image) < _LARGEST_IMAGE_POWER))
    dc = dc - image * dc_of_image
    dc *= (power(dc) * shares[1] > limit) & (power(dc) < _LARGEST_DC_POWER)
    return DcAndIq(dc, image) if dc.any() or image.any() else None


def remove_dc(samples: Complex) -> None:
    """Subtract an obvious DC offset from each row of `samples`, in place."""
    length = samples.shape[-1]
    means = np.vecdot(np.full(length, 1 / length, np.complex64), samples)
    obvious = power(means) > energy(samples) * (OBVIOUS_DC / length**2)
    if obvious.any():
        samples -= (means * obvious)[..., None]
