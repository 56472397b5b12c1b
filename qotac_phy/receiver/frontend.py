"""Faults of the receiving radio: DC, IQ imbalance, spurious tones and clipping."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from ..dsp import Array, energy, phasor, power

# The squared number of standard deviations at which a fault counts as seen.
_SIGNIFICANT = 12
# The frame's own lines reach half of the first in short bursts, and less of the second in long.
_TONE_OVER_MEAN, _TONE_SHARE = 60, 0.02
_TINY = 1e-30


@dataclass(frozen=True)
class Faults:
    """y = x + image · conj(y) + dc, each `[burst, antenna]`, and 0 where not seen."""

    dc: Array
    image: Array

    @property
    def seen(self) -> Array:
        return ((self.dc != 0) | (self.image != 0)).any(axis=1)


def remove_dc(samples: Array) -> None:
    """Subtract an obvious mean from each row, in place. A small one is mostly the signal's own."""
    length = samples.shape[-1]
    means = np.vecdot(np.full(length, 1 / length, np.complex64), samples)
    obvious = power(means) > energy(samples) * (30 / length**2)
    if obvious.any():
        samples -= (means * obvious)[..., None]


def normalise(samples: Array) -> Array:
    """Remove DC and scale to unit power, in place. Returns the old RMS, `[burst]`."""
    remove_dc(samples)
    rms = np.sqrt(energy(samples).mean(axis=1) / samples.shape[-1]) + np.float32(1e-18)
    rails = samples.view(np.float32).reshape(len(samples), -1)
    rails *= 1 / rms[:, None]
    return rms


def with_probes(windows: Array) -> Array:
    """The N antennas, their conjugates and a constant, as 2N + 1 antennas."""
    return np.concatenate([windows, windows.conj(), np.ones_like(windows[:, :1])], axis=1)


def find_faults(residual: Array) -> Faults:
    """Regress each antenna's pilot residual on those of its probes, `[burst, 2N + 1, cell]`.

    An image mixes mirrored carriers, which no per-carrier combiner can undo.
    """
    antennas = residual.shape[1] // 2
    own, mirrored, constant = residual[:, :antennas], residual[:, antennas:-1], residual[:, -1:]
    dc_energy = energy(constant) + _TINY
    own_dc, mirrored_dc = (np.vecdot(constant, x) / dc_energy for x in (own, mirrored))
    mirrored = mirrored - mirrored_dc[..., None] * constant
    image_energy = energy(mirrored) + _TINY
    image = np.vecdot(mirrored, own) / image_energy
    threshold = _SIGNIFICANT * energy(own) / own.shape[-1]
    image *= (power(image) * image_energy > threshold) & (np.abs(image) < 0.5)
    dc = own_dc - image * mirrored_dc
    return Faults(dc * (power(dc) * dc_energy > threshold), image)


def correct(samples: Array, faults: Faults) -> Array:
    """Samples `[burst, antenna, time]` without their faults."""
    return samples - faults.image[..., None] * samples.conj() - faults.dc[..., None]


def cancel_tone(samples: Array) -> Array:
    """Subtract each burst's strongest spectral line, where it is too strong to be the devices'."""
    length = samples.shape[-1]
    size = scipy.fft.next_fast_len(4 * length)
    spectrum = power(scipy.fft.fft(samples, size)).sum(axis=1)
    peak = spectrum.argmax(axis=1)[:, None]
    before, top, after = np.take_along_axis(spectrum, (peak + np.arange(-1, 2)) % size, 1).T ** 0.3
    apex = (after - before) / (2 * (2 * top - before - after) + _TINY)
    tone = phasor((peak + apex[:, None]) / size * np.arange(length))[:, None]
    amplitudes = np.vecdot(tone, samples) / length
    threshold = max(_TONE_OVER_MEAN, _TONE_SHARE * length) * spectrum.mean(axis=1)
    amplitudes *= (spectrum.max(axis=1) > threshold)[:, None]
    return samples - amplitudes[..., None] * tone


def clipped(samples: Array) -> Array:
    """`[burst]`, true where I or Q piles up at its extreme value, whatever that value is."""
    rails = samples.view(np.float32)
    sections = rails[..., : rails.shape[-1] // 4 * 4].reshape(*rails.shape[:2], 4, -1)
    peaks = np.sort(np.stack([sections.max(axis=-1), -sections.min(axis=-1)], axis=-2))
    found = np.zeros(len(samples), bool)
    # A coarse converter and a noiseless simulation repeat values too, but not only the last.
    for burst, antenna in np.argwhere((peaks[..., -1] == peaks[..., -2]).any(axis=-1)).tolist():
        if not found[burst]:
            counts = np.unique(rails[burst, antenna], return_counts=True)[1]
            inner = counts[1:3].sum() + counts[-3:-1].sum()
            found[burst] = len(counts) > 8 and counts[0] + counts[-1] > max(inner, 5)
    return found
