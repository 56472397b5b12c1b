"""The header of the non-coherent frame, which all devices send together by energy alone.

Each bit of the word has a pair of neighbouring subcarriers. Every device sends on the upper
subcarrier for a 1 and on the lower one for a 0. This is binary frequency-shift keying (FSK),
so the receiver needs no channel estimate to read it.
"""

from functools import lru_cache

import numpy as np

from ..dsp import Boolean, Complex, Integer
from .header import WORD_BITS
from .layout import Layout
from .sequences import phases
from .training import HEADER_DBFS, element_amplitude


@lru_cache(maxsize=64)
def bit_of_each_pair(layout: Layout) -> Integer:
    """Return which bit of the word each pair of subcarriers carries, `[symbol, pair]`.

    Each symbol moves the bits by a quarter of the word. The copies of one bit therefore lie in
    different parts of the band, and a notch or a spur can damage only one of them.
    """
    symbol = np.arange(layout.word_symbols)[:, None]
    pair = np.arange(len(layout.subcarriers) // 2)
    return (pair + symbol * (WORD_BITS // layout.word_symbols)) % WORD_BITS


@lru_cache(maxsize=256)
def _device_phasors(layout: Layout, device: int) -> Complex:
    """Each device has its own phases, so that the devices cannot cancel on every copy of a bit."""
    amplitude = element_amplitude(HEADER_DBFS, occupancy=0.5)
    return amplitude * phases(f"energy header {device}", *bit_of_each_pair(layout).shape)


def energy_header(layout: Layout, device: int, word_bits: Boolean) -> Complex:
    """Return the resource elements `[symbol, subcarrier]` with which a device sends a word."""
    upper = word_bits[bit_of_each_pair(layout)]
    pairs = np.stack([~upper, upper], axis=-1) * _device_phasors(layout, device)[..., None]
    return pairs.reshape(layout.word_symbols, -1)
