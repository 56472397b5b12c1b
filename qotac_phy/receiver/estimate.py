"""Estimate the paper's H, on every subcarrier and in every symbol, by linear MMSE.

A device's pilots give x = h + noise for each vector i of the delay basis and each term j of the
time basis. There, h has the variance P λ_i μ_j, where P is the channel's power, and λ and μ are the
two bases' eigenvalues. Let r_i(n) be vector i's covariance with subcarrier n, and r_j(t) term j's
covariance with symbol t. The Wiener filter is then

    ĥ(t, n) = Σ_j r_j(t) Σ_i r_i(n) · P / (P λ_i μ_j + σ²) · x_ij

A static channel has only one term, which is the mean over the pilot blocks.
"""

from functools import lru_cache

import numpy as np

from ..dsp import Complex, Real, power
from ..frame import training
from ..frame.layout import Layout
from ..kernels.jit import kernel
from ..kernels.pilots import (
    channel_power,
    edge_misfits,
    mix_antennas,
    multiply_by_comb,
    wiener_filter,
)
from ..schemes.resource_grid import ChannelEstimate, payload_symbols
from .delay_basis import DelayBasis, delay_basis
from .doppler import most_likely_shifts, time_basis
from .impairments.filters import band_edge_limit, band_edge_variance, dc_margin
from .pilots import PilotAnalysis

# LO leakage fades with its device, but is cancelled as steady sinusoids. At most this share of it
# remains. The value is empirical: `python benchmarks/accuracy.py motion` shows its effect.
_FADED_SPUR_SHARE = 0.3


def estimate_channel(pilots: PilotAnalysis, layout: Layout) -> ChannelEstimate:
    """Estimate the whitened channel of every device."""
    delays, payload = delay_basis(layout), payload_symbols(layout)
    devices, blocks, antennas, _ = pilots.coefficients.shape
    noise = training.pilot_amplitude(layout) ** -2 * blocks / len(layout.pilot_symbols)
    whitening = pilots.noise.whitener, pilots.noise.level**-0.5
    x, snr, significance = _whiten_and_measure(pilots.coefficients, *whitening, noise, delays.used)

    basis: Complex = pilots.rotation.take(payload, axis=1)[..., None]
    mu: Real = _constant(1.0, (devices, 1))
    doppler_hz: Real = _constant(0.0, (devices,))
    if pilots.moving:
        times = time_basis(layout)
        shifts = most_likely_shifts(x, snr, noise, delays.eigenvalues[0], times)
        by_term = times.vectors[shifts] @ x.view(np.float32).reshape(devices, blocks, -1)
        x = by_term.view(np.complex64).reshape(x.shape)
        basis = basis * times.to_symbols[shifts].take(payload, axis=1)
        mu, doppler_hz = times.eigenvalues[shifts], times.doppler_hz[shifts]

    terms, explained, misfits = _filter(x, snr, mu, noise, delays)
    noise_variance, noise_margin = _noise_by_subcarrier(pilots, layout, doppler_hz)
    # A steep filter makes the estimate worse at the band's edges, which the outermost pilots show.
    if max(misfits) > (limit := band_edge_limit(devices * antennas)):
        error = (snr[:, None] - (power(basis).mean(axis=1)[:, None] @ explained)[:, 0]).sum(axis=0)
        extra = band_edge_variance(misfits, limit, error)
        # The misfit rests on a few pilots, so the interval allows for three times as much.
        noise_margin = (noise_margin * noise_variance + 2 * extra) / (noise_variance + extra)
        noise_variance = noise_variance + extra
    return ChannelEstimate(
        terms=terms,
        time_basis=basis,
        snr=snr,
        explained=explained,
        significance=significance,
        doppler_hz=doppler_hz,
        too_fast=pilots.moving and _too_fast(layout, snr, doppler_hz, antennas),
        noise_variance=noise_variance,
        noise_margin=noise_margin,
    )


@kernel
def _whiten_and_measure(
    coefficients: Complex, whitener: Complex, scale: float, noise: float, used: int
) -> tuple[Complex, Real, Real]:
    """Return the whitened coefficients x, and each device's P and its significance."""
    x = mix_antennas(coefficients, whitener, scale)
    snr, significance = channel_power(x, noise, used)
    return x, snr, significance


@kernel
def _filter(
    x: Complex, snr: Real, mu: Real, noise: float, delays: DelayBasis
) -> tuple[Complex, Real, tuple[float, float]]:
    """Apply the Wiener filter. Return the terms of H, their power, and the band edges' misfits."""
    explained = wiener_filter(x, snr, delays.eigenvalues, mu, noise, delays.squares)
    terms = multiply_by_comb(x, x.shape[2], 0, delays.to_subcarriers)
    return terms, explained, edge_misfits(x, snr, delays.eigenvalues, mu, noise, delays.edges)


@lru_cache(maxsize=64)
def _constant(value: float, shape: tuple[int, ...]) -> Real:
    return np.full(shape, value)


@lru_cache(maxsize=16)
def _unit_variance(subcarriers: int) -> Real:
    return np.ones(subcarriers, np.float32)


def _too_fast(layout: Layout, snr: Real, doppler_hz: Real, antennas: int) -> bool:
    """Compare the power-weighted Doppler shift with the limit, plus half a standard error."""
    margin = 1 + 0.5 / (layout.devices * antennas) ** 0.5
    return bool(snr.dot(doppler_hz - layout.max_doppler_hz * margin) > 0)


def _noise_by_subcarrier(
    pilots: PilotAnalysis, layout: Layout, doppler_hz: Real
) -> tuple[Real, Real]:
    """Return the whitened noise variance with what spurs add to it, and its margin."""
    margin = dc_margin(layout, pilots.sync.cfo)
    variance = _unit_variance(len(margin))
    if pilots.spur_power is not None:
        variance = variance + pilots.spur_power
    if (residual := pilots.spur_residual) is not None:
        cycles = max(doppler_hz.tolist()) * layout.burst_samples / layout.profile.sample_rate
        faded = _FADED_SPUR_SHARE * min(cycles**2, 1) * residual.removed
        variance = variance + residual.remaining + faded
        margin = (margin + residual.possibly_missed) / variance
    return variance, margin
