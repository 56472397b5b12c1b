"""Judge received bursts against readings that are known."""

import numpy as np

from ..dsp import Integer, Real
from ..frame.codec import codec_of
from ..frame.digits import elements_per_row
from ..profile import Profile
from ..results import Burst


def burst_nmse(profile: Profile, burst: Burst | None, truth: Real, devices: Integer) -> Real:
    """`[rail]`, the squared error of Σ φ_k over its variance. A lost burst counts as 0 dB.

    `truth` holds the centred sums of these devices. The variance is the prior's, or with
    `autoscale` the burst's own.
    """
    if burst is None or burst._sums is None or len(burst.results) != truth.shape[1]:
        return np.ones(2)
    codec, nmse = codec_of(profile), np.ones(2)
    prior = codec.sum_variance(codec.spreads[:, devices])
    for i, stream in enumerate(profile.streams):
        true, estimate = (x[i, :, : elements_per_row(stream)] for x in (truth, burst._sums))
        variance = np.mean(true**2) if profile.autoscale else prior[i]
        nmse[i] = np.mean((estimate - true) ** 2) / max(variance, 1e-300)
    return nmse[[0, len(truth) - 1]]
