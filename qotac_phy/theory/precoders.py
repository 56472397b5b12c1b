"""Precoders: the transmit weights p, with |p_k| ≤ 1, that the access point feeds back.

H is `[..., N, K]`, the wanted sum is cᵀ s with c ≥ 0, and the weights are `[..., K]`. A "beam" is a
receive beamforming vector u of unit norm.
"""

import numpy as np

from ..dsp import Complex, Real, energy, power
from .combiners import conventional_combiner, mmse_weights

# This keeps divisions finite.
_TINY = 1e-30
# A device whose power gain is this far under that of the strongest one counts as absent.
_UNHEARD = 1e-14
# `max_min_beam` tries this many starting points, and improves the best few in this many steps.
# These numbers are empirical. tests/theory/test_baselines.py checks the NMSE that results.
_TRIED, _CLIMBED, _STEPS = 64, 8, 40


def _beam_gains(u: Complex, H: Complex) -> Complex:
    """Return uᴴ h_k for each device."""
    return (u.conj()[..., None, :] @ H)[..., 0, :]


def _strongest_beam(H: Complex) -> Complex:
    """Return the beam that collects the most power, which is H's first left singular vector."""
    return np.linalg.svd(H, full_matrices=False)[0][..., 0]


def precoded_nmse(H: Complex, noise_variance: Real | float, c: Real, weights: Complex) -> Real:
    """Return the NMSE of cᵀ s with these weights and with the MMSE combiner for them."""
    effective = H * weights[..., None, :]
    u = conventional_combiner(effective, noise_variance, c)
    return (energy(_beam_gains(u, effective) - c) + noise_variance * energy(u)) / energy(c)


def _unit(u: Complex) -> Complex:
    return u / np.sqrt(np.maximum(energy(u), _TINY))[..., None]


def _wanted(H: Complex, c: Real) -> Real:
    """Return c with 0 for each absent device, since no weight can equalise a gain of zero."""
    strength = energy(H.mT)
    return c * (strength > _UNHEARD * strength.max(axis=-1, keepdims=True))


def max_min_beam(H: Complex, c: Real) -> Complex:
    """Return the beam u, `[..., N]`, that maximises the smallest |uᴴ h_k| / c_k.

    The problem is not convex, so this is a gradient ascent from several fixed starting points. It
    climbs a smooth approximation of the minimum, which gets sharper as the steps get smaller.
    """
    if H.shape[-2] == 1:
        return np.ones(H.shape[:-1], complex)
    c = _wanted(H, c)[..., None, :]

    def weakness(gains: Complex) -> Real:
        return c * c / np.maximum(power(gains), _TINY)

    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((_TRIED, H.shape[-1])))
    loading = np.maximum(0.3 * power(H).mean(axis=(-2, -1)), _TINY)
    u = _unit((phases * c) @ mmse_weights(H, loading).mT)
    order = np.argsort(weakness(u.conj() @ H).max(axis=-1), axis=-1)
    u = np.take_along_axis(u, order[..., :_CLIMBED, None], axis=-2)
    for step in np.geomspace(0.3, 0.004, _STEPS):
        gains = u.conj() @ H
        weak = weakness(gains)
        pull = (weak / np.maximum(weak.max(axis=-1, keepdims=True), _TINY)) ** (0.6 / step)
        pull /= np.maximum(pull.sum(axis=-1, keepdims=True), _TINY)
        slope = (pull * gains.conj() / np.maximum(power(gains), _TINY)) @ H.mT - u
        u = _unit(u + step * slope / np.sqrt(np.maximum(energy(slope), 1))[..., None])
    best = weakness(u.conj() @ H).max(axis=-1).argmin(axis=-1)
    return np.take_along_axis(u, best[..., None, None], axis=-2)[..., 0, :]


def _inverted(gains: Complex, level: Real) -> Complex:
    """Return the weights that make each gain equal to `level`, or as near as full power allows."""
    size = np.maximum(np.abs(gains), _TINY)
    return gains.conj() / size * np.minimum(1, level / size)


def uniform_forcing(H: Complex, noise_variance: Real | float, c: Real) -> Complex:
    """Uniform forcing: on the max-min beam, all devices arrive as strongly as the weakest one."""
    gains, c = _beam_gains(max_min_beam(H, c), H), _wanted(H, c)
    need = (c / np.maximum(np.abs(gains), _TINY)).max(axis=-1, keepdims=True)
    return _inverted(gains, c / np.maximum(need, _TINY))


def optimal_power(H: Complex, noise_variance: Real | float, c: Real) -> Complex:
    """Power control after Cao et al. and Liu et al.: optimal for one antenna, or for one beam.

    The m weakest devices send at full power, and the others invert to the level
    (σ² + Σ |h_k|²) / Σ c_k |h_k| over those m. The best m is the one with the lowest level.
    """
    gains, c = _beam_gains(max_min_beam(H, c), H), _wanted(H, c)
    order = np.argsort(-c / np.maximum(np.abs(gains), _TINY), axis=-1)
    size, weight = (np.take_along_axis(x, order, axis=-1) for x in (np.abs(gains), c))
    received = np.asarray(noise_variance)[..., None] + np.cumsum(size * size, axis=-1)
    levels = received / np.maximum(np.cumsum(weight * size, axis=-1), _TINY)
    return _inverted(gains, c * levels.min(axis=-1, keepdims=True))


def joint_precoder(H: Complex, noise_variance: Real | float, c: Real) -> Complex:
    """Minimise the NMSE by alternating between the MMSE combiner and the best weights for it.

    No iteration raises the error, so a search that starts from `optimal_power` ends at least as
    good as that. At a high SNR, each iteration changes very little. So a second search uses
    annealing: it starts with a large noise variance and lowers it to σ². The better of the two
    results is returned.
    """
    in_phase = _inverted(_beam_gains(_strongest_beam(H), H), np.array(np.inf))
    weights = np.stack([optimal_power(H, noise_variance, c), in_phase])
    hot = np.maximum(power(H).mean(axis=(-2, -1)), noise_variance)
    start = np.stack([np.broadcast_to(noise_variance, hot.shape), hot])
    for cooled in np.minimum(np.arange(50) / 40, 1):
        variance = start ** (1 - cooled) * noise_variance**cooled
        u = conventional_combiner(H * weights[..., None, :], variance, c)
        weights = _inverted(_beam_gains(u, H), c)
    first, second = precoded_nmse(H, noise_variance, c, weights)
    return np.where((first <= second)[..., None], *weights)


def channel_inversion(H: Complex, noise_variance: Real | float, c: Real, cutoff: float) -> Complex:
    """Truncated channel inversion: on the strongest beam, all devices arrive equally strong.

    A device whose power gain is under `cutoff` times the mean stays silent. The weakest of the
    other devices sends at full power.
    """
    gains = _beam_gains(_strongest_beam(H), H)
    strength = np.maximum(power(gains), _TINY)
    active = strength >= cutoff * strength.mean(axis=-1, keepdims=True)
    weights = np.where(active, c * gains.conj() / strength, 0)
    return weights / np.maximum(np.abs(weights).max(axis=-1, keepdims=True), _TINY)
