"""Channels that fade within a burst: detect them, and estimate their Doppler shift.

In Clarke's model, a path's gains at two times Δ apart have the correlation J₀(2π f_d Δ). The
eigenvectors of that matrix over the pilot blocks form the time basis. It does for time what the
delay basis does for frequency.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import j0

from ..dsp import Complex, Integer, Real
from ..frame.layout import Layout
from ..kernels.jit import helper, kernel
from ..kernels.simd import ZERO, slices
from .delay_basis import DelayBasis

# The Doppler shifts to try, in cycles from one pilot block to the next. The first is no motion.
_SHIFTS = np.append(0, np.geomspace(0.001, 0.35, 33))
# A channel moves if the blocks differ by 4 standard deviations more than noise would make them,
# which is a false-alarm probability of 3e-5, and also by at least e^0.25, or 1.1 dB.
_SIGNIFICANT, _SMALLEST_LOG_RATIO = 4, 0.25
# The Doppler shift for which pilots are interpolated to the middle of their block.
_TYPICAL_SHIFT = 0.15


class TimeBasis(NamedTuple):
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
        eigenvalues=np.maximum(eigenvalues, 0, order="C"),
        to_symbols=(to_symbols @ vectors).astype(np.float32),
    )


@helper
def is_moving(energy: Real, basis: DelayBasis, blocks: int, links: int) -> bool:
    """Test whether the channel changes from one pilot block to the next.

    `energy[vector]` is what remains of the delay basis coefficients after their mean over the
    blocks is removed, summed over all `links` from a device to an antenna. Noise fills all vectors
    alike, and fading only the strong ones. This is an F-test between the two sets.
    """
    inside = basis.strong * (blocks - 1)
    outside = len(energy) * blocks - basis.used - inside
    changing = noise = 0.0
    for i in range(len(energy)):
        if i < basis.strong:
            changing += energy[i] / inside
        else:
            noise += energy[i] / outside
    deviation = math.sqrt((1 / inside + 1 / outside) / links)
    return changing > noise * math.exp(max(_SIGNIFICANT * deviation, _SMALLEST_LOG_RATIO))


@lru_cache(maxsize=16)
def interpolators(layout: Layout) -> tuple[Real, Integer]:
    """Return the arguments of `at_block_middles`.

    They are the Wiener filters `[symbol of a block, block, block]`, and the symbol of each pilot.
    """
    middles, filters = layout.pilot_symbols.mean(axis=1), []
    for sent in layout.pilot_symbols.T.astype(float):
        among = _correlation(layout, _TYPICAL_SHIFT, sent, sent) + 1e-4 * np.eye(len(sent))
        weights = _correlation(layout, _TYPICAL_SHIFT, middles, sent) @ np.linalg.inv(among)
        filters.append(weights + (1 - weights.sum(axis=1, keepdims=True)) / len(sent))
    return np.array(filters, np.float32), layout.hops(layout.block_symbols)


@helper
def at_block_middles(gains: Complex, filters: Real, hops: Integer) -> Complex:
    """Interpolate gains `[device, block, antenna, pilot]` to the middle of each pilot block.

    With more than four devices, the pilots of one comb are sent in different symbols.
    """
    devices, blocks, antennas, pilots = gains.shape
    out, weights = np.empty(gains.shape, np.complex64), np.empty((blocks, pilots), np.float32)
    for k in range(devices):
        for middle in range(blocks):
            for b in range(blocks):
                for t in range(pilots):
                    weights[b, t] = filters[hops[k, t], middle, b]
            for n in range(antennas):
                for some in slices(pilots):
                    total = ZERO
                    for b in range(blocks):
                        total += weights[b, some] * gains[k, b, n, some]
                    out[k, middle, n, some] = total
    return out


@kernel
def most_likely_shifts(
    x: Complex, snr: Real, noise: float, delay_power: Real, basis: TimeBasis
) -> Integer:
    """Return the maximum-likelihood Doppler shift of each device, as an index into the time basis.

    `x[device, block, antenna, vector]` are the whitened delay basis coefficients, and `noise` is
    the variance of their noise. Only the vectors with nearly equal eigenvalues `delay_power` count.
    """
    (devices, blocks, antennas, _), equal, mean_power = x.shape, 0, 0.0
    while delay_power[equal] > delay_power[0] / 2:
        equal, mean_power = equal + 1, mean_power + delay_power[equal]
    shifts, covariance = np.empty(devices, np.int64), np.empty((blocks, blocks))
    for k in range(devices):
        for a in range(blocks):
            for b in range(blocks):
                total = 0.0
                for n in range(antennas):
                    for i in range(equal):
                        total += (complex(x[k, a, n, i]).conjugate() * x[k, b, n, i]).real
                covariance[a, b] = total / (antennas * equal)
        lowest = 1e38
        for shift in range(len(basis.vectors)):
            cost = 0.0
            for term in range(blocks):
                vector, measured = basis.vectors[shift, term], 0.0
                for a in range(blocks):
                    for b in range(blocks):
                        measured += covariance[a, b] * vector[a] * vector[b]
                expected = snr[k] * mean_power / equal * basis.eigenvalues[shift, term] + noise
                cost += measured / expected + math.log(expected)
            if cost < lowest:
                lowest, shifts[k] = cost, shift
    return shifts
