"""The two repairs of a burst's samples. Each is followed by a new analysis of the pilots."""

from ..dsp import Complex
from ..frame.layout import Layout
from .impairments.spurs import cancel_spurs
from .pilots import PilotAnalysis, analyse_pilots

# One distorted symbol can pass for spurs, and subtracting those harms the pilots. The repair is
# undone if the noise rises by more than 3 dB, which chance does not explain.
_HARMFUL = 2


def without_spurs(
    samples: Complex, layout: Layout, pilots: PilotAnalysis
) -> tuple[Complex, PilotAnalysis]:
    """Cancel spurs, such as the devices' LO leakage. Return the new samples and their analysis."""
    cleaned, residual = cancel_spurs(samples, layout, pilots.sync, pilots.rotation)
    after = analyse_pilots(cleaned, layout, pilots.sync, pilots.noise)
    if after.noise.level > _HARMFUL * pilots.noise.level:
        return samples, pilots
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
