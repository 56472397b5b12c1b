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
from ..kernels.pilots import channel_power, edge_misfits, multiply_by_comb, wiener_filter
from ..schemes.resource_grid import ChannelEstimate, payload_symbols
from .delay_basis import delay_basis
from .doppler import most_likely_shifts, time_basis
from .impairments.filters import band_edge_limit, band_edge_variance, dc_margin
from .pilots import PilotAnalysis

# LO leakage fades with its device, but is cancelled as steady sinusoids. At most this share of it
# remains. The value is empirical: `python benchmarks/accuracy.py motion` shows its effect.
_FADED_SPUR_SHARE = 0.3


def estimate_channel(pilots: PilotAnalysis, layout: Layout) -> ChannelEstimate:
    """Estimate the whitened channel of every device."""
    delays, payload = delay_basis(layout), payload_symbols(layout)
    x = pilots.noise.whiten(pilots.coefficients, axis=-1)
    devices, _, blocks, antennas = x.shape
    noise = training.pilot_amplitude(layout) ** -2 * blocks / len(layout.pilot_symbols)

    snr, significance = channel_power(x, noise, layout.device_combs.shape[1])

    basis: Complex = pilots.rotation.take(payload, axis=1)[..., None]
    mu: Real = _constant(1.0, (devices, 1))
    doppler_hz: Real = _constant(0.0, (devices,))
    if pilots.moving:
        times, shifts = time_basis(layout), most_likely_shifts(layout, x, snr, noise)
        x = (times.vectors[shifts, None] @ x.view(np.float32)).view(np.complex64)
        basis = basis * times.to_symbols[shifts].take(payload, axis=1)
        mu, doppler_hz = times.eigenvalues[shifts], times.doppler_hz[shifts]

    explained = wiener_filter(x, snr, delays.eigenvalues, mu, noise, delays.squares)
    terms = multiply_by_comb(delays.to_subcarriers, x, 0).transpose(0, 2, 3, 1).copy()
    noise_variance, noise_margin = _noise_by_subcarrier(pilots, layout, doppler_hz)
    # A steep filter makes the estimate worse at the band's edges, which the outermost pilots show.
    misfits = edge_misfits(x, snr, delays.eigenvalues, mu, noise, delays.vectors)
    if max(misfits) > (limit := band_edge_limit(devices * antennas)):
        error = (snr[:, None] - (power(basis).mean(axis=1)[:, None] @ explained)[:, 0]).sum(axis=0)
        extra = band_edge_variance(misfits, limit, error)
        # The misfit rests on a few pilots, so the interval allows for three times as much.
        noise_margin = (noise_margin * noise_variance + 2 * extra) / (noise_variance + extra)
        noise_variance += extra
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


@lru_cache(maxsize=64)
def _constant(value: float, shape: tuple[int, ...]) -> Real:
    return np.full(shape, value)


@lru_cache(maxsize=16)
def _unit_variance(subcarriers: int) -> Real:
    return np.ones(subcarriers, np.float32)


def _too_fast(layout: Layout, snr: Real, doppler_hz: Real, antennas: int) -> bool:
    """Compare the power-weighted Doppler shift with the limit, plus half a standard error."""
    margin = 1 + 0.5 / (layout.devices * antennas) ** 0.5
    return bool(snr @ doppler_hz > snr.sum() * layout.max_doppler_hz * margin)


def _noise_by_subcarrier(
    pilots: PilotAnalysis, layout: Layout, doppler_hz: Real
) -> tuple[Real, Real]:
    """Return the whitened noise variance with what spurs add to it, and its margin."""
    margin = dc_margin(layout, pilots.sync.cfo)
    variance = _unit_variance(len(margin)).copy()
    if pilots.spur_power is not None:
        variance += pilots.spur_power
    if (residual := pilots.spur_residual) is not None:
        cycles = float(doppler_hz.max()) * layout.burst_samples / layout.profile.sample_rate
        variance += residual.remaining + _FADED_SPUR_SHARE * min(cycles**2, 1) * residual.removed
        margin = (margin + residual.possibly_missed) / variance
    return variance, margin
