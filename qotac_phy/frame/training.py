"""The known signals of a burst: preamble, signature, pilots, scrambling sequence, check values.

Resource elements are scaled so that an element of data has a mean power of 1.
"""

from functools import lru_cache

import numpy as np

from ..dsp import Boolean, Complex, Real
from .layout import COMBS, Layout
from .sequences import bits, low_papr_symbols, signs

# The mean power of each part of a burst, in dB relative to full scale. The data are the weakest
# part, because their peaks cannot be chosen in advance and must not be clipped.
DATA_DBFS = -13.0
PILOT_DBFS = -5.0
PREAMBLE_DBFS = -6.0
HEADER_DBFS = -8.0

#: The sign of each segment of the preamble. The products of neighbouring signs add up to zero,
#: so the detector does not mistake a spur or a DC offset for a preamble.
PREAMBLE_SIGNS = np.array([1, 1, 1, -1, -1, 1, -1, 1, 1], np.float32)
#: The signature begins with the frame's version, in this many bits and this many times.
VERSION_BITS = 4
VERSION_REPEATS = 3


def element_amplitude(level_dbfs: float, occupancy: float) -> float:
    """Return the magnitude that resource elements need for a symbol to have the given level.

    `occupancy` is the fraction of the subcarriers that the symbol uses.
    """
    return float(np.sqrt(10 ** ((level_dbfs - DATA_DBFS) / 10) / occupancy))


def sample_scale(layout: Layout) -> float:
    """Return the amplitude in the time domain of one subcarrier whose resource element is 1."""
    return float(np.sqrt(10 ** (DATA_DBFS / 10) / len(layout.subcarriers)))


def preamble_mask(layout: Layout) -> Boolean:
    """Return which subcarriers the preamble uses, which is half of those in comb 0.

    The pattern differs from every shifted or mirrored copy of itself. The receiver can therefore
    find the integer part of the CFO from it, and can see whether I and Q are swapped.
    """
    pattern = np.array([bit == "1" for bit in "011000100111010110010110"])
    mask = np.zeros(len(layout.subcarriers), bool)
    mask[layout.combs[0]] = np.resize(pattern, layout.combs.shape[1])
    return mask


def version_bits(version: int) -> Boolean:
    """Return the bits with which the signature of this frame version begins."""
    return np.tile(version >> np.arange(VERSION_BITS)[::-1] & 1, VERSION_REPEATS).astype(bool)


@lru_cache(maxsize=64)
def signature_bits(layout: Layout) -> Boolean:
    """Return one bit for each pair of subcarriers: the version, and then a hash of the profile."""
    version = version_bits(layout.version)
    rest = len(layout.subcarriers) // 2 - len(version)
    return np.concatenate([version, bits(f"signature {layout.fingerprint}", rest)])


def announcement(layout: Layout, device: int) -> Complex:
    """Return the resource elements of a device's preamble and signature, `[2, subcarrier]`.

    The receiver looks only at which subcarriers have power. Each device uses its own phases, so
    that the devices cannot cancel each other on all subcarriers at once.
    """
    upper = signature_bits(layout)
    used = np.stack([preamble_mask(layout), np.stack([~upper, upper], axis=1).ravel()])
    elements = low_papr_symbols(f"preamble {device}", layout.subcarriers, used, layout.fft_size)
    return elements * [[element_amplitude(PREAMBLE_DBFS, symbol.mean())] for symbol in used]


@lru_cache(maxsize=64)
def pilots(layout: Layout) -> Complex:
    """Return the pilot of each subcarrier. It is the same for all devices that use it."""
    symbols = layout.block_symbols
    used = np.zeros((COMBS, symbols, len(layout.subcarriers)), bool)
    pilot = np.arange(layout.combs.shape[1])
    used[np.arange(COMBS)[:, None], pilot % symbols, layout.combs] = True
    elements = low_papr_symbols(
        "pilots", layout.subcarriers, np.concatenate(list(used)), layout.fft_size
    )
    return (elements.sum(axis=0) * pilot_amplitude(layout)).astype(np.complex64)


@lru_cache(maxsize=64)
def pilot_amplitude(layout: Layout) -> float:
    """Return the magnitude of a pilot. The symbol with the most pilots is at `PILOT_DBFS`."""
    most = -(-layout.combs.shape[1] // layout.block_symbols)
    return element_amplitude(PILOT_DBFS, most / len(layout.subcarriers))


@lru_cache(maxsize=64)
def scrambling_sequence(layout: Layout) -> Real:
    """Return the signs by which all devices multiply their data.

    The result is `[part, group, repeat, subcarrier]`. Without scrambling, constant readings
    would put the same value on all subcarriers, and the symbol would be one very high peak.
    """
    return signs("cover", *layout.data_symbols.shape, len(layout.subcarriers))


@lru_cache(maxsize=64)
def check_values(layout: Layout) -> Real:
    """Return the known values that the check elements carry, `[rail, device, group, check]`.

    They have unit variance, and the correlation between devices that the profile states. The
    receiver treats them like data, and so it can measure its own error.
    """
    shape = (2, *layout.check_elements.shape)
    rho = np.array([stream.correlation for stream in layout.profile.rails])[:, None, None, None]
    own = np.stack([signs(f"checks {k}", *shape) for k in range(layout.devices)], axis=1)
    shared = signs("checks", *shape)[:, None]
    return (np.sqrt(1 - rho) * own + np.sqrt(rho) * shared).astype(np.float32)
