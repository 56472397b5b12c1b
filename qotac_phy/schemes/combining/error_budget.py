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

import numpy as np

from ...dsp import Real
from ...kernels.jit import kernel
from ...kernels.simd import slices

#: A Gaussian error passes this many standard deviations with a probability of 4e-8. That leaves
#: room, up to the promised 1e-6, for a noise variance that is estimated from few pilots.
COVERAGE = 5.5


@kernel
def error_budget(
    sums: Real,
    combiner_noise: Real,
    misalignment: Real,
    misalignment_bound: Real,
    noise_variance: Real,
    channel_error_variance: Real,
    noise_margin: Real,
    interference: Real,
    load: Real,
    check_ratio: float,
    distortion: float,
    peak_power: float,
) -> Real:
    """Return the sums, their error variances and their half widths, along a new first axis.

    Parameters:
        sums: `[stream, group, subcarrier]`, uᵀ y_r.
        combiner_noise: The same axes, ‖u‖² (σ² + σ_H²) / 2.
        misalignment: The same axes, eᵀ C e.
        misalignment_bound: The same axes, Σ_k abs(e_k) r_k.
        noise_variance: `[subcarrier]`, σ².
        channel_error_variance: `[group or 1, subcarrier]`, σ_H².
        noise_margin: `[subcarrier]`, by which share the noise may be higher than σ².
        interference: `[stream, group, subcarrier]`, further noise where interference was found.
        load: `[group, subcarrier]`, the load.
        check_ratio: The check values' real error over `combiner_noise`. It counts if under 1.
        distortion: The check values' excess error.
        peak_power: The largest power of a device's symbol, over its usual power.
    """
    streams, groups, subcarriers = sums.shape
    out, correction = np.empty((3, *sums.shape), np.float32), min(check_ratio, 1.0)
    for stream in range(streams):
        for g in range(groups):
            channel_error = channel_error_variance[g % len(channel_error_variance)]
            for c in slices(subcarriers):
                gain = combiner_noise[stream, g, c] / (noise_variance[c] + channel_error[c])
                noise = correction * gain * noise_variance[c] + interference[stream, g, c]
                channel_estimate = correction * gain * channel_error[c]
                variance = noise + channel_estimate + distortion + misalignment[stream, g, c]
                worst = (
                    noise * (load[g, c] + noise_margin[c])
                    + channel_estimate * peak_power
                    + distortion * load[g, c]
                )
                half_width = COVERAGE * np.sqrt(worst) + misalignment_bound[stream, g, c]
                out[0, stream, g, c] = sums[stream, g, c]
                out[1, stream, g, c], out[2, stream, g, c] = variance, half_width
    return out
