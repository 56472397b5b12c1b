"""Models of a radio's analogue parts, which the simulator and the emulated radios share."""

import math
from functools import lru_cache

import numpy as np

from ..dsp import Complex, Real, from_db, power
from ..kernels.resample import filter_at

#: The filter of `band_limited` uses this many samples on each side.
FILTER_REACH = 24
_PHASES = 2048
# This Kaiser window gives a ripple of −50 dB, and a transition band that extends 0.03 of the sample
# rate to each side of a band's edge.
_KAISER_BETA = 4.5

# Phase noise is flat within the PLL's loop bandwidth, and falls by 20 dB per decade outside.
_LOOP_BANDWIDTH_HZ = 50e3
_NOISE_SAMPLES = 2**17


@lru_cache(maxsize=16)
def _bank(low: float, high: float) -> Real:
    """Return a polyphase band-pass filter, as real numbers in the layout that `filter_at` takes."""
    distance = np.arange(_PHASES)[:, None] / _PHASES - np.arange(1 - FILTER_REACH, FILTER_REACH + 1)
    window = np.i0(_KAISER_BETA * np.sqrt(1 - (distance / FILTER_REACH) ** 2)) / np.i0(_KAISER_BETA)
    width, centre = high - low, (low + high) / 2
    taps = width * np.sinc(width * distance) * window * np.exp(2j * np.pi * centre * distance)
    return np.stack([taps.conj(), 1j * taps.conj()], axis=1).astype(np.complex64).view(np.float32)


def band_limited(samples: Complex, positions: Real, low: float, high: float) -> Complex:
    """Filter `samples[time]` to a band, and evaluate the result at fractional positions.

    The band is from `low` to `high`, in cycles per sample.
    """
    out = np.zeros(len(positions), np.complex64)
    if low < high:
        padded = np.zeros(len(samples) + 4 * FILTER_REACH, np.complex64)
        padded[2 * FILTER_REACH : -2 * FILTER_REACH] = samples
        filter_at(padded.view(np.float32), positions + 2 * FILTER_REACH, _bank(low, high), out)
    return out


def with_image(samples: Complex, image_db: float) -> Complex:
    """Return x + a · conj(x), where a is the level of the image that IQ imbalance causes."""
    return samples + math.sqrt(from_db(image_db)) * samples.conj()


def compressed(samples: Complex, saturation: float) -> Complex:
    """Apply Rapp's model of a solid-state power amplifier, with a smoothness factor of 2."""
    return samples / (1 + (power(samples) / saturation**2) ** 2) ** 0.25


class PhaseNoise:
    """An oscillator's phase error: Gaussian, with a first-order spectrum and a stated RMS."""

    def __init__(self, rms_deg: float, sample_rate: float, rng: np.random.Generator) -> None:
        frequencies = np.fft.rfftfreq(_NOISE_SAMPLES, 1 / sample_rate)
        spectrum = np.fft.rfft(rng.standard_normal(_NOISE_SAMPLES))
        noise = np.fft.irfft(spectrum / (1 + 1j * frequencies / _LOOP_BANDWIDTH_HZ))
        # The noise repeats, with a period far longer than a symbol and than its correlation time.
        self._cycles = (noise * rms_deg / 360 / noise.std()).astype(np.float32)
        self._position = 0

    def next_cycles(self, count: int) -> Real:
        """Return the phase error of the next `count` samples, in cycles."""
        first, self._position = self._position, (self._position + count) % _NOISE_SAMPLES
        if first + count <= _NOISE_SAMPLES:
            return self._cycles[first : first + count]
        return np.resize(np.roll(self._cycles, -first), count)
