"""Known sequences, made by stated rules so that no library's generator is part of the format."""

import hashlib

import numpy as np
from numpy.typing import NDArray

from ..dsp import Boolean, Complex, Integer, Real


def _octets(label: str, count: int) -> NDArray[np.uint8]:
    return np.frombuffer(hashlib.shake_128(f"qotac {label}".encode()).digest(count), np.uint8)


def bits(label: str, count: int) -> Boolean:
    """The first bits of SHAKE-128("qotac " + label), each byte's highest bit first."""
    return np.unpackbits(_octets(label, -(-count // 8)))[:count].astype(bool)


def signs(label: str, *shape: int) -> Real:
    """+1 for each 0 in `bits` and −1 for each 1."""
    return (1 - 2 * bits(label, int(np.prod(shape))).astype(np.float32)).reshape(shape)


def low_papr_symbols(label: str, carriers: Integer, used: Boolean, size: int) -> Complex:
    """Unit tones on the `used[row, carrier]` cells, with phases that keep each row's peak low.

    From hashed phases, it repeats: clip the four-times oversampled symbol at 1.1 times its RMS,
    and keep the new phases.
    """
    tones = np.where(used, np.exp(2j * np.pi * _octets(label, len(carriers)) / 256), 0)
    ceiling = 1.1 * np.sqrt(used.sum(axis=-1, keepdims=True)) + 1e-9
    spectrum = np.zeros((len(used), 4 * size), complex)
    for _ in range(40):
        spectrum[:, carriers] = tones
        wave = np.fft.ifft(spectrum, norm="forward")
        clipped = wave / np.maximum(1, np.abs(wave) / ceiling)
        tones = used * np.exp(1j * np.angle(np.fft.fft(clipped)[:, carriers]))
    return tones
