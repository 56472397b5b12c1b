"""The error budget of a sum, which gives its standard error and its interval.

With the true channel Ĥ + ΔH, and with transmitters that send s + d, a combiner u has the error

    uᵀ y_r − cᵀ s  =  uᵀ w  +  uᵀ ΔH s  +  uᵀ H d  +  eᵀ s,        where e = Ĥᵀ u − c.

| term | its variance for readings that follow the prior | for any readings |
|---|---|---|
| noise | ‖u‖² σ² / 2 | the same, with a margin where a spur may hide |
| channel estimate | ‖u‖² σ_H² / 2 | times the largest power that the range allows |
| distortion | the excess error of the check values | times the load |
| misalignment | eᵀ C e | at most Σ_k abs(e_k) r_k, for abs(s_k) ≤ r_k |

The standard error is the root of the four variances' sum. The interval's half width is `COVERAGE`
standard deviations of the first three terms, which are Gaussian, plus the misalignment's bound.

The load is the power that the transmitters send in and around a resource element, relative to the
check values' power. Phase noise, inter-carrier interference, an IQ image and a saturating amplifier
all grow with it. The pilots cannot tell such distortion from noise, so in the interval the load
multiplies the measured noise as well.
"""

from dataclasses import dataclass

import numpy as np

from ...dsp import Real

#: A Gaussian error passes this many standard deviations with a probability of 4e-8. That leaves
#: room, up to the promised 1e-6, for a noise variance that is estimated from few pilots.
COVERAGE = 5.5


@dataclass(slots=True)
class ErrorBudget:
    """The variances of the four terms, each `[stream, group, subcarrier]` or a number."""

    noise: Real
    channel_estimate: Real
    distortion: Real | float
    misalignment: Real
    #: The largest misalignment error that readings within their range can cause.
    misalignment_bound: Real

    def variance(self) -> Real:
        """Return the error variance for readings that follow the prior."""
        return self.noise + self.channel_estimate + self.distortion + self.misalignment

    def half_width(self, load: Real | float, peak_power: float, noise_margin: Real) -> Real:
        """Return how far the true sum can lie from its estimate, whatever the readings are.

        Args:
            load: `[group, subcarrier]`, the load.
            peak_power: The largest power of a device's symbol, over its usual power.
            noise_margin: `[subcarrier]`, by how much the noise variance may exceed its estimate,
                as a share of it.
        """
        gaussian = self.noise * (load + noise_margin) + self.channel_estimate * peak_power
        gaussian += self.distortion * load
        return COVERAGE * np.sqrt(gaussian) + self.misalignment_bound
