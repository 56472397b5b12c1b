"""Faults of the receiving radio: DC, IQ imbalance and clipping."""

from dataclasses import dataclass

import numpy as np

from ..dsp import Array, energy, power

# The squared number of standard deviations at which a fault counts as seen.
_SIGNIFICANT = 12
_TINY = 1e-30


@dataclass(frozen=True)
class Faults:
    """y = x + image · conj(y) + dc, each `[burst, antenna]`, and 0 where not seen."""

    dc: Array
    image: Array

    @property
    def seen(self) -> Array:
        return ((self.dc != 0) | (self.image != 0)).any(axis=1)


def normalise(samples: Array) -> Array:
    """Remove an obvious DC and scale to unit power, in place. Returns the old RMS, `[burst]`.

    A small mean is left, because it is mostly the signal's own.
    """
    length = samples.shape[-1]
    means = np.vecdot(np.full(length, 1 / length, np.complex64), samples)
    means *= power(means) > 30 * energy(samples) / length**2
    if means.any():
        samples -= means[..., None]
    rms = np.sqrt(energy(samples).mean(axis=1) / length) + np.float32(1e-18)
    samples.view(np.float32)[...] *= (1 / rms)[:, None, None]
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


def clipped(samples: Array) -> Array:
    """`[burst]`, true where I or Q piles up at its extreme value, whatever that value is."""
    rails = samples.view(np.float32)
    extreme = (rails == rails.max(axis=-1)[..., None]) | (rails == rails.min(axis=-1)[..., None])
    hits = np.bitwise_count(np.packbits(extreme, axis=-1)).sum(axis=-1, dtype=np.int32)
    found = np.zeros(len(samples), bool)
    # A coarse converter and a noiseless simulation repeat values too, but not only the last.
    for burst, antenna in np.argwhere(hits >= 6).tolist():
        if not found[burst]:
            counts = np.unique(rails[burst, antenna], return_counts=True)[1]
            inner = counts[1:3].sum() + counts[-3:-1].sum()
            found[burst] = len(counts) > 8 and hits[burst, antenna] > inner
    return found
