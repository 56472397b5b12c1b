"""The OFDM waveform of a beacon: three known symbols, and then the message in differential QPSK.

The subcarriers fill only half of the band, so that a CFO of 0.2 times the sample rate still leaves
them inside a radio's filter. Each pair of bits is sent on two subcarriers, for diversity.
"""

from functools import cache

import numpy as np

from ...dsp import Boolean, Complex, Real
from ...frame import sequences
from .message import MESSAGE_BYTES

FFT_SIZE, CYCLIC_PREFIX = 128, 32
SYMBOL_SAMPLES = FFT_SIZE + CYCLIC_PREFIX
SUBCARRIERS = np.concatenate([np.arange(-32, 0), np.arange(1, 33)])
PREAMBLE_SYMBOLS = 3
SYMBOLS = PREAMBLE_SYMBOLS + 8 * MESSAGE_BYTES // len(SUBCARRIERS)
BEACON_SAMPLES = SYMBOLS * SYMBOL_SAMPLES

# The RMS of the samples is 12 dB below full scale.
_RMS = 0.25
# The weight of the earlier symbols in the detector's reference, which then averages about four.
_MEMORY = 0.75


@cache
def preamble_grid() -> Complex:
    """Return the known symbols, `[symbol, subcarrier]`."""
    return sequences.phases("beacon preamble", PREAMBLE_SYMBOLS, len(SUBCARRIERS))


@cache
def _scrambler() -> Boolean:
    return sequences.bits("beacon scrambler", 8 * MESSAGE_BYTES)


def beacon_grid(message: bytes) -> Complex:
    """Return the resource grid of a beacon, `[symbol, subcarrier]`."""
    signs = 1 - 2.0 * (np.unpackbits(np.frombuffer(message, np.uint8)) ^ _scrambler())
    steps = ((signs[0::2] + 1j * signs[1::2]) / np.sqrt(2)).reshape(-1, len(SUBCARRIERS) // 2)
    data = preamble_grid()[-1] * np.cumprod(np.tile(steps, 2), axis=0)
    return np.concatenate([preamble_grid(), data])


def soft_bits(grid: Complex) -> Real:
    """Return a value for each bit of the message in a received grid. It is negative for a 1.

    This is decision-feedback differential detection. Each symbol is compared with an average of the
    earlier ones, whose known or decided steps have been undone. The average has less noise than the
    last symbol alone.
    """
    known = preamble_grid()
    reference = (grid[:PREAMBLE_SYMBOLS] * known.conj()).mean(axis=0) * known[-1]
    reference, steps = reference.reshape(2, -1), []
    for symbol in grid[PREAMBLE_SYMBOLS:].reshape(-1, *reference.shape):
        lower, upper = symbol * reference.conj()  # the two copies of each pair of bits
        steps.append(step := lower + upper)
        decided = np.sign(step.view(float)).view(complex) * np.sqrt(0.5)
        reference = _MEMORY * decided * reference + (1 - _MEMORY) * symbol
    return np.concatenate(steps).view(float) * (1 - 2.0 * _scrambler())


def modulate_grid(grid: Complex) -> Complex:
    """Return the samples `[time]` of a grid, with the cyclic prefixes and limited to full scale."""
    spectrum = np.zeros((len(grid), FFT_SIZE), complex)
    spectrum[:, SUBCARRIERS] = grid * _RMS / np.sqrt(len(SUBCARRIERS))
    periods = np.fft.ifft(spectrum, norm="forward")
    samples = np.concatenate([periods[:, -CYCLIC_PREFIX:], periods], axis=1).ravel()
    return (samples / np.maximum(1, np.abs(samples) / 0.9999)).astype(np.complex64)


def demodulate_grid(samples: Complex) -> Complex:
    """Return the grid of a beacon's samples.

    The FFT starts in the middle of the cyclic prefix, so paths may be 16 samples early or late.
    """
    early = CYCLIC_PREFIX // 2
    periods = samples.reshape(-1, SYMBOL_SAMPLES)[:, early : early + FFT_SIZE]
    return np.fft.fft(np.roll(periods, -early, axis=1))[:, SUBCARRIERS]
