"""Read a burst's announcement: the carrier offset from its preamble, and whose signature it has.

Both go by power alone, so they work before any channel is known and under any profile.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft

from ..dsp import Array, phasor, power, turns
from ..frame import training
from ..frame.layout import COMBS, PREAMBLE_SEGMENTS, Layout
from .demodulate import Sync, cut_windows, to_cells, window_starts

# The search covers this share of the sample rate either side.
MAX_OFFSET = 5 / 32
# Over this lag the signs' products sum to zero, so a steady tone cannot pull the estimate.
_LONG_LAG = 5
_TINY = 1e-30


@dataclass(frozen=True)
class Preamble:
    """Each `[burst]`."""

    #: Turns per sample, with I and Q the right way round.
    offset: Array
    swapped: Array
    #: The share of the repeating power that lies on the preamble's carriers.
    fit: Array


@dataclass(frozen=True)
class Signature:
    """Each `[burst]`. Where none of the first three is true, no signature could be made out."""

    ours: Array
    other_profile: Array
    other_version: Array
    #: The noise per cell and antenna, on the carriers that our signature leaves dark.
    noise: Array


@lru_cache(maxsize=64)
def _masks(layout: Layout) -> tuple[Array, Array]:
    """The shifts to try, and the preamble's bins under each, `[bin, shift]`, then mirrored."""
    reach = int(MAX_OFFSET * layout.segment)
    shifts = np.arange(-reach, reach + 1)
    bins = layout.carriers[training.preamble_mask(layout)] // COMBS
    masks = np.zeros((layout.segment, 2, len(shifts)), np.float32)
    for mirror, sign in enumerate((1, -1)):
        masks[(sign * bins[:, None] + shifts) % layout.segment, mirror, shifts + reach] = 1
    return np.tile(shifts, 2), masks.reshape(layout.segment, -1)


def read_preamble(layout: Layout, samples: Array, timing: Array, offset: Array) -> Preamble:
    """Sharpen the detector's offset, and settle its whole turns per segment."""
    segment, length = layout.segment, layout.preamble_samples
    wipe = phasor(-offset[:, None] * np.arange(length)) * training.PREAMBLE_SIGNS.repeat(segment)
    x = cut_windows(samples, np.rint(timing)[:, None], length)[:, :, 0] * wipe[:, None]
    lag = _LONG_LAG * segment
    offset = offset + turns(np.vecdot(x[..., :-lag], x[..., lag:]).sum(axis=1)) / lag
    folded = x.reshape(*x.shape[:2], PREAMBLE_SEGMENTS, segment).sum(axis=2)
    spectrum = power(scipy.fft.fft(folded)).sum(axis=1)
    shifts, masks = _masks(layout)
    scores = (spectrum[:, None] @ masks)[:, 0]
    best = scores.argmax(axis=1)
    swapped = best >= len(shifts) // 2
    offset = offset + shifts[best] / segment
    fit = scores.max(axis=1) / (spectrum.sum(axis=1) + _TINY)
    return Preamble(np.where(swapped, -offset, offset), swapped, fit)


def read_signature(layout: Layout, samples: Array, sync: Sync) -> Signature:
    """Of each pair of carriers, a signature lights one. Compare them with the profile's."""
    start = np.array([layout.preamble_samples + layout.segment])
    firsts, lead = window_starts(layout, sync, start, layout.segment)
    cells = to_cells(layout, cut_windows(samples, firsts, layout.size), sync, firsts, lead)
    lit = power(cells[:, :, 0]).sum(axis=1)
    contrast = (lit[:, 1::2] - lit[:, ::2]) / (lit[:, 1::2] + lit[:, ::2] + _TINY)
    agreement = np.where(training.signature_bits(layout), contrast, -contrast)
    clarity, score = np.abs(contrast).mean(axis=1), agreement.mean(axis=1)
    version = agreement[:, : training.VERSION_REPEATS * training.VERSION_BITS]
    version = version.reshape(len(lit), training.VERSION_REPEATS, -1).mean(axis=1)
    clear = clarity > 0.75
    other_version = clear & (version.min(axis=1) < -0.6)
    other_profile = clear & (score < 0.7 * clarity) & ~other_version
    dark = np.where(training.signature_bits(layout), lit[:, ::2], lit[:, 1::2])
    ours = (score > 0.15) & ~other_profile & ~other_version
    return Signature(ours, other_profile, other_version, dark.mean(axis=1) / samples.shape[1])
