"""The known parts of a burst: preamble, signature, pilots, cover and check values.

Cells are in units where a data cell has unit power.
"""

from functools import lru_cache

import numpy as np

from ..dsp import Boolean, Complex, Real
from .layout import COMBS, VERSION, Layout
from .sequences import bits, low_papr_symbols, signs

DATA_DBFS = -13.0
PILOT_DBFS = -5.0
PREAMBLE_DBFS = -6.0
HEADER_DBFS = -8.0

# Products of neighbours sum to zero, so a steady tone or DC does not look like a preamble.
PREAMBLE_SIGNS = np.array([1, 1, 1, -1, -1, 1, -1, 1, 1], np.float32)
VERSION_BITS = 4
VERSION_REPEATS = 3


def element_amplitude(level_dbfs: float, occupancy: float) -> float:
    """The size of the cells that give this level when they fill this share of the carriers."""
    return float(np.sqrt(10 ** ((level_dbfs - DATA_DBFS) / 10) / occupancy))


def sample_scale(layout: Layout) -> float:
    """The amplitude, in the samples, of the tone that a unit cell becomes."""
    return float(np.sqrt(10 ** (DATA_DBFS / 10) / len(layout.subcarriers)))


def preamble_mask(layout: Layout) -> Boolean:
    """The carriers of the preamble: half of comb 0, unlike any shift or mirror of itself."""
    pattern = np.array([bit == "1" for bit in "011000100111010110010110"])
    mask = np.zeros(len(layout.subcarriers), bool)
    mask[layout.combs[0]] = np.resize(pattern, layout.combs.shape[1])
    return mask


@lru_cache(maxsize=64)
def signature_bits(layout: Layout) -> Boolean:
    """One bit per pair of carriers: the version, repeated, and then a hash of the profile."""
    version = np.tile(VERSION >> np.arange(VERSION_BITS)[::-1] & 1, VERSION_REPEATS).astype(bool)
    rest = len(layout.subcarriers) // 2 - len(version)
    return np.concatenate([version, bits(f"signature {layout.fingerprint}", rest)])


def announcement(layout: Layout, device: int) -> Complex:
    """A device's preamble and signature cells, `[2, carrier]`.

    The receiver looks only at which carriers hold power. Each device has its own phases, so
    that the sum cannot fade as a whole.
    """
    second = signature_bits(layout)
    used = np.stack([preamble_mask(layout), np.stack([~second, second], axis=1).ravel()])
    tones = low_papr_symbols(f"preamble {device}", layout.subcarriers, used, layout.fft_size)
    return tones * [[element_amplitude(PREAMBLE_DBFS, row.mean())] for row in used]


@lru_cache(maxsize=64)
def pilots(layout: Layout) -> Complex:
    """The pilot cell of each carrier, whichever device sends it."""
    symbols = layout.block_symbols
    used = np.zeros((COMBS, symbols, len(layout.subcarriers)), bool)
    tone = np.arange(layout.combs.shape[1])
    used[np.arange(COMBS)[:, None], tone % symbols, layout.combs] = True
    tones = low_papr_symbols(
        "pilots", layout.subcarriers, np.concatenate(list(used)), layout.fft_size
    )
    return (tones.sum(axis=0) * pilot_amplitude(layout)).astype(np.complex64)


@lru_cache(maxsize=64)
def pilot_amplitude(layout: Layout) -> float:
    """The size of a pilot cell, set by the symbol in which a device sends the most tones."""
    most = -(-layout.combs.shape[1] // layout.block_symbols)
    return element_amplitude(PILOT_DBFS, most / len(layout.subcarriers))


@lru_cache(maxsize=64)
def scrambling_sequence(layout: Layout) -> Real:
    """The ±1 by which all devices multiply their data, `[part, group, repeat, carrier]`.

    Without it, constant readings would make each symbol one tall spike.
    """
    return signs("cover", *layout.data_symbols.shape, len(layout.subcarriers))


@lru_cache(maxsize=64)
def check_values(layout: Layout) -> Real:
    """Known values with the profile's statistics, `[stream, device, group, check]`."""
    shape = (2, *layout.check_elements.shape)
    rho = np.array([stream.correlation for stream in layout.profile.rails])[:, None, None, None]
    own = np.stack([signs(f"checks {k}", *shape) for k in range(layout.devices)], axis=1)
    shared = signs("checks", *shape)[:, None]
    return (np.sqrt(1 - rho) * own + np.sqrt(rho) * shared).astype(np.float32)
