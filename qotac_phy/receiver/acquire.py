"""Read a burst's announcement: the carrier offset from its preamble, and whose signature it has.

Both go by power alone, so they work before any channel is known and under any profile.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft

from ..dsp import Boolean, Complex, Integer, Real, cycles, power
from ..frame import training
from ..frame.layout import COMBS, Layout
from ..kernels.ofdm import fold_segments
from .demodulate import Sync, cells_at

# The search covers this share of the sample rate either side.
MAX_OFFSET = 5 / 32
# Over this lag the signs' products sum to zero, so a steady tone cannot pull the estimate.
_LONG_LAG = 5
_TINY = 1e-30


@dataclass(frozen=True)
class Preamble:
    """Each `[burst]`."""

    #: Turns per sample, with I and Q the right way round.
    offset: Real
    swapped: Boolean
    #: The share of the repeating power that lies on the preamble's carriers.
    fit: Real


@dataclass(frozen=True)
class Signature:
    """Each `[burst]`. Where none of the first three is true, no signature could be made out."""

    ours: Boolean
    other_profile: Boolean
    other_version: Boolean
    #: The noise per cell and antenna, on the carriers that our signature leaves dark.
    noise: Real


@lru_cache(maxsize=64)
def _masks(layout: Layout) -> tuple[Integer, Real]:
    """The shifts to try, and the preamble's bins under each, `[bin, shift]`, then mirrored."""
    reach = int(MAX_OFFSET * layout.segment)
    shifts = np.arange(-reach, reach + 1)
    bins = layout.subcarriers[training.preamble_mask(layout)] // COMBS
    masks = np.zeros((layout.segment, 2, len(shifts)), np.float32)
    for mirror, sign in enumerate((1, -1)):
        masks[(sign * bins[:, None] + shifts) % layout.segment, mirror, shifts + reach] = 1
    return np.tile(shifts, 2), masks.reshape(layout.segment, -1)


def read_preamble(layout: Layout, samples: Complex, timing: Real, offset: Real) -> Preamble:
    """Sharpen the detector's offset, and settle its whole turns per segment."""
    segment, lag = layout.segment, _LONG_LAG * layout.segment
    scratch = np.empty((2, layout.preamble_samples), np.complex64)
    sums = np.zeros((*samples.shape[:2], segment + 1), np.complex64)
    fold_segments(samples, timing, offset, training.PREAMBLE_SIGNS, lag, scratch, sums)
    spectrum = power(scipy.fft.fft(sums[..., :-1])).sum(axis=1, keepdims=True)
    shifts, masks = _masks(layout)
    scores = (spectrum @ masks)[:, 0]
    best = scores.argmax(axis=1)
    swapped = best >= len(shifts) // 2
    offset = offset + cycles(sums[..., -1].sum(axis=1)) / lag + shifts[best] / segment
    fit = scores.max(axis=1) / (spectrum.sum(axis=(1, 2)) + _TINY)
    return Preamble(np.where(swapped, -offset, offset), swapped, fit)


@lru_cache(maxsize=64)
def _signature_tables(layout: Layout) -> tuple[Real, Integer, Real]:
    """Its start; each pair's lit and dark carrier; and means over all pairs and per version bit."""
    bits = training.signature_bits(layout)
    pair = np.arange(len(bits))
    repeated = training.VERSION_REPEATS * training.VERSION_BITS
    means = np.zeros((len(bits), 1 + training.VERSION_BITS), np.float32)
    means[:, 0] = 1 / len(bits)
    means[pair[:repeated], 1 + pair[:repeated] % training.VERSION_BITS] = (
        1 / training.VERSION_REPEATS
    )
    start = np.array([layout.preamble_samples + layout.segment], float)
    return start, np.stack([2 * pair + bits, 2 * pair + ~bits]), means


def read_signature(layout: Layout, samples: Complex, sync: Sync) -> Signature:
    """Of each pair of carriers, a signature lights one. Compare them with the profile's."""
    start, pairs, means = _signature_tables(layout)
    levels = power(cells_at(layout, samples, sync, start, layout.segment)).sum(axis=(1, 2))
    lit, dark = levels.take(pairs, axis=1).swapaxes(0, 1)
    agreement = (lit - dark) / (lit + dark + _TINY)
    scores = (agreement[:, None] @ means)[:, 0]
    clarity, score = np.vecdot(np.abs(agreement), means[:, 0]), scores[:, 0]
    clear = clarity > 0.75
    other_version = clear & (scores[:, 1:].min(axis=1) < -0.6)
    other = other_version | (clear & (score < 0.7 * clarity))
    noise = np.vecdot(dark, means[:, 0]) / samples.shape[1]
    return Signature((score > 0.15) & ~other, other ^ other_version, other_version, noise)
