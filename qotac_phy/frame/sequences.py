"""Pseudo-random sequences that both ends know.

They come from the SHAKE-128 hash of a label, so that the frame format does not depend on the
random number generator of any library.
"""

import hashlib
import math

import numpy as np
from numpy.typing import NDArray

from ..dsp import Boolean, Complex, Integer, Real


def _bytes(label: str, count: int) -> NDArray[np.uint8]:
    return np.frombuffer(hashlib.shake_128(f"qotac {label}".encode()).digest(count), np.uint8)


def bits(label: str, count: int) -> Boolean:
    """Return the first bits of SHAKE-128("qotac " + label), with each byte's highest bit first."""
    return np.unpackbits(_bytes(label, -(-count // 8)))[:count].astype(bool)


def signs(label: str, *shape: int) -> Real:
    """Return an array that has +1 for each 0 in `bits(label)`, and −1 for each 1."""
    return (1 - 2 * bits(label, math.prod(shape)).astype(np.float32)).reshape(shape)


def phases(label: str, *shape: int) -> Complex:
    """Return an array that has exp(2πj b / 256) for each byte b of the label's hash."""
    return np.exp(2j * np.pi * _bytes(label, math.prod(shape)) / 256).reshape(shape)


def low_papr_symbols(label: str, subcarriers: Integer, used: Boolean, fft_size: int) -> Complex:
    """Return OFDM symbols `[symbol, subcarrier]` with a low peak-to-average power ratio (PAPR).

    A resource element has the magnitude 1 where `used` is true, and is 0 elsewhere. The phases
    come from iterative clipping and filtering. They start as `phases(label)`. Each of 40 rounds
    oversamples the symbol four times, clips it at 1.1 times its RMS, and keeps the new phases.
    """
    elements = np.where(used, phases(label, len(subcarriers)), 0)
    ceiling = 1.1 * np.sqrt(used.sum(axis=-1, keepdims=True)) + 1e-9
    spectrum = np.zeros((len(used), 4 * fft_size), complex)
    for _ in range(40):
        spectrum[:, subcarriers] = elements
        samples = np.fft.ifft(spectrum, norm="forward")
        clipped = samples / np.maximum(1, np.abs(samples) / ceiling)
        elements = used * np.exp(1j * np.angle(np.fft.fft(clipped)[:, subcarriers]))
    return elements
