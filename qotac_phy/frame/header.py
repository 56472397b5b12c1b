"""The words of the header. Each word has a payload of 32 bits and a CRC of 16 bits.

The first word holds the burst's number and its count of rows. With `autoscale` or precoding,
a second word holds the factors by which the device has scaled its data.
"""

import binascii
import cmath
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ..dsp import Boolean, Integer
from .layout import Layout
from .sequences import bits

WORD_BITS = 48

# The payload is multiplied by this odd number, which can be undone modulo 2³². The words of two
# successive bursts then differ in about half of their bits, so a device that is one burst behind
# the others is easy to detect.
_MIXER = 0x9E3779B1
_MIXER_INVERSE = pow(_MIXER, -1, 2**32)
_GAIN_STEPS_PER_OCTAVE = 4
_UNIT_GAIN_STEP = 32
_WEIGHT_STEP_DB = 0.2
_MUTED = 255
_PLACE_VALUES = 1 << np.arange(WORD_BITS)[::-1]


@lru_cache(maxsize=64)
def _scrambler(layout: Layout) -> int:
    """Return the bits that are added to every word, so that another profile's words fail."""
    return int.from_bytes(np.packbits(bits(f"header {layout.fingerprint}", WORD_BITS)).tobytes())


def _crc(layout: Layout, payload: int) -> int:
    return binascii.crc_hqx(payload.to_bytes(4), 0xFF00 | layout.version)


def encode_word(layout: Layout, payload: int) -> Boolean:
    """Return the 48 bits of the word that carries a payload."""
    mixed = payload * _MIXER % 2**32
    word = (mixed << 16 | _crc(layout, mixed)) ^ _scrambler(layout)
    return np.unpackbits(np.frombuffer(word.to_bytes(6), np.uint8)).astype(bool)


def payload_of(layout: Layout, word: int) -> int:
    """Return the payload of a word whose bits are given as one integer, or −1 if its CRC fails."""
    mixed, crc = divmod(word ^ _scrambler(layout), 2**16)
    return mixed * _MIXER_INVERSE % 2**32 if crc == _crc(layout, mixed) else -1


def as_integers(word_bits: Boolean) -> Integer:
    """Return the bits of each word in `[..., bit]` as one integer, with the first bit highest."""
    return word_bits @ _PLACE_VALUES


def decode_words(layout: Layout, word_bits: Boolean) -> Integer:
    """Return the payload of each word in `[..., bit]`, or −1 where the word fails its CRC."""
    words = as_integers(word_bits)
    payloads = [payload_of(layout, word) for word in np.ravel(words).tolist()]
    return np.array(payloads, np.int64).reshape(np.shape(words))


def burst_modulus(layout: Layout) -> int:
    """Return the number at which the burst number in the header wraps around to 0."""
    return 2**32 // (layout.profile.rows_per_burst + 1)


def pack_position(layout: Layout, number: int, count: int) -> int:
    """Return the payload of the first word, from the burst's number and its count of rows."""
    return number % burst_modulus(layout) * (layout.profile.rows_per_burst + 1) + count


def unpack_position(layout: Layout, payload: Any) -> tuple[Any, Any]:
    """Return the burst's number and its count of rows, from one payload or an array of them."""
    return divmod(payload, layout.profile.rows_per_burst + 1)


@dataclass(frozen=True)
class Scale:
    """The second word: the factors by which a device has multiplied its data but not its pilots."""

    #: The gains of `autoscale`, on I and on Q.
    gains: tuple[float, float]
    #: The precoding weight.
    weight: complex

    def pack(self) -> int:
        """Return the payload, with each factor rounded to the nearest step that it can hold."""
        octaves = (math.log2(max(gain, 1e-300)) for gain in self.gains)
        steps = [round(_GAIN_STEPS_PER_OCTAVE * x) + _UNIT_GAIN_STEP for x in octaves]
        loss = round(-20 * math.log10(max(abs(self.weight), 1e-9)) / _WEIGHT_STEP_DB)
        phase = round(cmath.phase(self.weight) / (2 * math.pi) * 256) % 256
        return int.from_bytes(bytes([*(min(max(x, 0), 255) for x in (*steps, loss)), phase]))

    @classmethod
    def unpack(cls, payload: int) -> "Scale":
        """Return the factors that a payload stands for."""
        *steps, loss, phase = payload.to_bytes(4)
        f_gain, g_gain = (2 ** ((x - _UNIT_GAIN_STEP) / _GAIN_STEPS_PER_OCTAVE) for x in steps)
        magnitude = 0 if loss == _MUTED else 10 ** (-loss * _WEIGHT_STEP_DB / 20)
        return cls((f_gain, g_gain), cmath.rect(magnitude, 2 * math.pi * phase / 256))
