"""The two repairs of a burst's samples. Each is followed by a new analysis of the pilots."""

from dataclasses import replace

import numpy as np

from ..dsp import Complex
from ..frame.layout import Layout
from .impairments.filters import measure_dc_wander
from .impairments.spurs import SpurResidual, cancel_spurs
from .pilots import PilotAnalysis, analyse_pilots

# One distorted symbol can pass for spurs, and subtracting those harms the pilots. The repair is
# undone if the noise rises by more than 3 dB, which chance does not explain.
_HARMFUL = 2


def without_spurs(
    samples: Complex, layout: Layout, pilots: PilotAnalysis
) -> tuple[Complex, PilotAnalysis]:
    """Cancel spurs, such as the devices' LO leakage. Return the new samples and their analysis."""
    # A DC blocker's wandering offset looks like spurs, but subtracting those would make it worse.
    wander = measure_dc_wander(samples, layout, pilots)
    if wander and wander.explains_all:
        nothing = np.zeros_like(wander.variance)
        residual = SpurResidual(wander.variance, nothing, possibly_missed=2 * wander.variance)
        return samples, replace(pilots, spur_residual=residual)

    cleaned, residual = cancel_spurs(samples, layout, pilots.sync, pilots.rotation)
    after = analyse_pilots(cleaned, layout, pilots.sync, pilots.noise)
    if after.noise.level > _HARMFUL * pilots.noise.level:
        return samples, pilots
    if wander:  # Some of the spurs may have been such an offset after all.
        left = measure_dc_wander(cleaned, layout, after)
        residual = residual._replace(
            remaining=residual.remaining + (left.variance if left else 0),
            possibly_missed=residual.possibly_missed + 2 * wander.variance,
        )
    after.spur_residual = residual
    return cleaned, after


def without_dc_and_iq_imbalance(
    samples: Complex, layout: Layout, pilots: PilotAnalysis
) -> tuple[Complex, PilotAnalysis]:
    """Correct the DC offset and the IQ imbalance. Return the new samples and their analysis."""
    assert pilots.dc_and_iq is not None
    corrected = pilots.dc_and_iq.correct(samples)
    after = analyse_pilots(corrected, layout, pilots.sync, pilots.noise)
    after.spur_residual = pilots.spur_residual
    return corrected, after
