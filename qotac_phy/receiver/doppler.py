"""Channels that fade within a burst: detect them, and estimate their Doppler shift.

In Clarke's model, a path's gains at two times Δ apart have the correlation J₀(2π f_d Δ). The
eigenvectors of that matrix over the pilot blocks form the time basis. It does for time what the
delay basis does for frequency.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import j0

from ..dsp import Complex, Integer, Real
from ..frame.layout import COMBS, Layout
from .delay_basis import delay_basis

# The Doppler shifts to try, in cycles from one pilot block to the next. The first is no motion.
_SHIFTS = np.append(0, np.geomspace(0.001, 0.35, 33))
# A channel moves if the blocks differ by 4 standard deviations more than noise would make them,
# which is a false-alarm probability of 3e-5, and also by at least e^0.25, or 1.1 dB.
_SIGNIFICANT, _SMALLEST_LOG_RATIO = 4, 0.25
# The Doppler shift for which pilots are interpolated to the middle of their block.
_TYPICAL_SHIFT = 0.15


@dataclass(frozen=True)
class TimeBasis:
    """The time basis for each Doppler shift that is tried, which is the first axis."""

    doppler_hz: Real
    #: `[shift, term, block]`, the eigenvectors, with the largest eigenvalue first.
    vectors: Real
    #: `[shift, term]`
    eigenvalues: Real
    #: `[shift, symbol, term]`, each term's covariance with the channel in each body symbol.
    to_symbols: Real


def _correlation(layout: Layout, shift: Real | float, a: Real, b: Real) -> Real:
    return j0(2 * np.pi * shift * np.subtract.outer(a, b) / layout.pilot_spacing)


@lru_cache(maxsize=16)
def time_basis(layout: Layout) -> TimeBasis:
    """Return the time basis of a layout."""
    middles, shifts = layout.pilot_symbols.mean(axis=1), _SHIFTS[:, None, None]
    among = _correlation(layout, shifts, middles, middles)
    eigenvalues, vectors = (x[..., ::-1] for x in np.linalg.eigh(among))
    vectors = vectors * np.where(vectors.sum(axis=1, keepdims=True) < 0, -1, 1)
    to_symbols = _correlation(layout, shifts, np.arange(layout.symbols, dtype=float), middles)
    spacing_s = layout.pilot_spacing * layout.symbol_samples / layout.profile.sample_rate
    return TimeBasis(
        doppler_hz=_SHIFTS / spacing_s,
        vectors=vectors.mT.astype(np.float32, order="C"),
        eigenvalues=np.maximum(eigenvalues, 0),
        to_symbols=(to_symbols @ vectors).astype(np.float32),
    )


def is_moving(layout: Layout, residual_energy: Real, antennas: int) -> bool:
    """Test whether the channel changes from one pilot block to the next.

    `residual_energy[vector]` is what remains of the delay basis coefficients after their mean over
    the blocks is removed. Noise fills all vectors alike, and fading only the strong ones. This is
    an F-test between the two sets.
    """
    basis, blocks, energy = delay_basis(layout), len(layout.pilot_symbols), residual_energy.tolist()
    inside = basis.strong * (blocks - 1)
    outside = len(energy) * blocks - basis.used - inside
    changing, noise = sum(energy[: basis.strong]) / inside, sum(energy[basis.strong :]) / outside
    deviation = ((1 / inside + 1 / outside) / (layout.devices * antennas)) ** 0.5
    return bool(changing > noise * math.exp(max(_SIGNIFICANT * deviation, _SMALLEST_LOG_RATIO)))


@lru_cache(maxsize=16)
def _interpolators(layout: Layout) -> Real:
    """Return the Wiener filters `[device, pilot, block, block]` for `at_block_middles`."""
    middles, filters = layout.pilot_symbols.mean(axis=1), []
    for sent in layout.pilot_symbols.T.astype(float):
        among = _correlation(layout, _TYPICAL_SHIFT, sent, sent) + 1e-4 * np.eye(len(sent))
        weights = _correlation(layout, _TYPICAL_SHIFT, middles, sent) @ np.linalg.inv(among)
        filters.append(weights + (1 - weights.sum(axis=1, keepdims=True)) / len(sent))
    return np.array(filters, np.float32)[layout.hops(layout.block_symbols)]


def at_block_middles(layout: Layout, gains: Complex) -> Complex:
    """Interpolate gains `[device, pilot, block, antenna]` to the middle of each pilot block.

    With more than four devices, the pilots of one comb are sent in different symbols.
    """
    if layout.devices <= COMBS:
        return gains
    return (_interpolators(layout) @ gains.view(np.float32)).view(np.complex64)


def most_likely_shifts(layout: Layout, x: Complex, snr: Real, noise: float) -> Integer:
    """Return the maximum-likelihood Doppler shift of each device, as an index into the time basis.

    `x[device, vector, block, antenna]` are the whitened delay basis coefficients, and `noise` is
    the variance of their noise. Only the vectors with nearly equal eigenvalues are used.
    """
    basis, eigenvalues = time_basis(layout), delay_basis(layout).eigenvalues[0]
    equal = eigenvalues[eigenvalues > eigenvalues[0] / 2]
    devices, _, blocks, _ = x.shape
    samples = x[:, : len(equal)].swapaxes(1, 2).reshape(devices, blocks, -1).astype(complex)
    real = np.ascontiguousarray(samples).view(float)
    covariance = real @ real.mT / samples.shape[-1]
    vectors = basis.vectors.reshape(-1, blocks).astype(float)
    measured = np.vecdot(vectors @ covariance, vectors).reshape(devices, -1, blocks)
    expected = (snr * (equal.sum() / len(equal)))[:, None, None] * basis.eigenvalues + noise
    return (measured / expected + np.log(expected)).sum(axis=-1).argmin(axis=-1)
