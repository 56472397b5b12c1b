"""Judge received bursts against readings that are known."""

import numpy as np

from ..dsp import Array
from ..frame.codec import codec_of
from ..profile import Profile
from ..results import Burst


def true_values(profile: Profile, readings: Array, devices: Array) -> tuple[Array, Array]:
    """The exact f and g of these devices' readings `[device, stream, row]`."""
    codec = codec_of(profile)
    sums = codec.centred_sums(readings, devices)
    return codec.decode(sums, np.zeros_like(sums), devices)[:2]


def burst_nmse(profile: Profile, burst: Burst | None, readings: Array, devices: Array) -> Array:
    """`[stream]`, the squared error of Σ φ_k over its variance. A lost burst counts as 0 dB.

    The variance is the prior's, or with `autoscale` the burst's own.
    """
    if burst is None or burst._sums is None or len(burst.results) != readings.shape[-1]:
        return np.ones(2)
    codec, nmse = codec_of(profile), np.ones(2)
    truth = codec.centred_sums(readings, devices)
    for i, stream in enumerate(profile.streams):
        true, estimate = (x[i, :, : stream.bins or 1] for x in (truth, burst._sums))
        c, rho = codec.spreads[i, devices], stream.correlation
        prior = (1 - rho) * np.sum(c**2) + rho * np.sum(c) ** 2
        variance = np.mean(true**2) if profile.autoscale else prior
        nmse[i] = np.mean((estimate - true) ** 2) / max(variance, 1e-300)
    return nmse
