"""Channel and noise estimation.

A channel whose paths lie inside the prefix spans only part of a comb's dimensions, and is the
same in every pilot block. That part gives the channel. The rest is noise and interference.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..dsp import Array, energy
from ..frame import training
from ..frame.layout import Layout
from .batch import mix_antennas

# Single precision cannot use a noise level further below the pilots than this.
_NOISE_FLOOR = 2e-7


@dataclass(frozen=True)
class _Basis:
    """The eigenvectors of a channel whose delays are uniform over the prefix, per device."""

    vectors: Array  # [device, tone, mode]
    strengths: Array  # [device, mode]
    to_carriers: Array  # [device, mode, carrier], each mode's covariance with each carrier


@dataclass(frozen=True)
class Noise:
    #: `[burst, antenna, antenna]`, per cell.
    covariance: Array
    #: `[burst, antenna, antenna]`, makes the noise white with unit variance.
    whitener: Array
    #: `[burst]`, true where an interferer or unequal antennas stand out.
    coloured: Array


@dataclass(frozen=True)
class ChannelEstimate:
    #: `[burst, antenna, device, carrier]`
    gains: Array
    #: The same after the whitener.
    whitened: Array
    #: `[burst, device, carrier]`, the error variance of each whitened gain.
    error: Array
    #: `[burst, device]`, the whitened power gain, averaged over antennas and carriers.
    snr: Array
    #: `[burst, device]`, by how many standard deviations the pilots stand above the noise.
    significance: Array


@lru_cache(maxsize=64)
def _basis(layout: Layout) -> _Basis:
    def covariance(a: Array, b: Array) -> Array:
        return np.sinc((a[..., :, None] - b[..., None, :]) * layout.prefix / layout.size)

    tones = layout.carriers[layout.tones]
    strengths, vectors = np.linalg.eigh(covariance(tones, tones))
    modes = int((strengths > 1e-7).sum(axis=1).max())
    strengths, vectors = strengths[:, -modes:], vectors[..., -modes:]
    to_carriers = vectors.mT @ covariance(tones, layout.carriers)
    return _Basis(vectors.astype(np.complex64), strengths, to_carriers)


def _modes(layout: Layout, gains: Array) -> Array:
    """`[burst, device, antenna, mode]` from gains `[burst, antenna, block, device, tone]`."""
    return gains.mean(axis=2).swapaxes(1, 2) @ _basis(layout).vectors


def residual(layout: Layout, gains: Array) -> Array:
    """What no channel explains in phase-aligned pilot gains, `[burst, antenna, cell]`."""
    fitted = _modes(layout, gains) @ _basis(layout).vectors.mT
    return (gains - fitted.swapaxes(1, 2)[:, :, None]).reshape(*gains.shape[:2], -1)


def estimate_noise(layout: Layout, gains: Array, unexplained: Array) -> Noise:
    """The noise covariance across the antennas, from the gains' `residual`."""
    bursts, antennas, cells = unexplained.shape
    freedom = cells - _basis(layout).strengths.size
    scale = training.pilot_amplitude(layout) ** 2 / freedom
    levels, directions = np.linalg.eigh(unexplained @ unexplained.conj().mT * scale)
    # Sampling alone spreads equal levels this far (Marchenko-Pastur), so those are made equal.
    spread = np.sqrt(antennas / freedom)
    typical = (levels[:, (antennas - 1) // 2, None] + levels[:, antennas // 2, None]) / 2
    lowest, highest = (1 - spread) * abs(1 - spread), (1 + spread) ** 2
    alike = (levels >= lowest * typical) & (levels <= highest * typical)
    mean = np.vecdot(levels, alike) / np.maximum(alike.sum(axis=1), 1)
    floor = _NOISE_FLOOR * layout.devices * energy(gains.reshape(bursts, -1)) / (antennas * cells)
    levels = np.maximum(np.where(alike, mean[:, None], levels), floor[:, None] + 1e-20)
    levels = levels.astype(np.float32)[:, None]
    return Noise(
        covariance=(directions * levels) @ directions.conj().mT,
        whitener=(directions / np.sqrt(levels)).conj().mT,
        coloured=levels.max(axis=(1, 2)) > 4 * levels.min(axis=(1, 2)),
    )


def estimate_channel(layout: Layout, gains: Array, noise: Noise) -> ChannelEstimate:
    """The linear MMSE estimate on every carrier, from phase-aligned pilot gains."""
    basis = _basis(layout)
    _, antennas, blocks, _, tones = gains.shape
    modes = _modes(layout, gains)
    mode_noise = 1 / (blocks * training.pilot_amplitude(layout) ** 2)
    looks = antennas * modes.shape[-1]
    white = (noise.whitener[:, None] @ modes).reshape(*modes.shape[:2], looks)
    excess = energy(white).astype(float) - looks * mode_noise
    snr = np.maximum(excess / (antennas * tones), 1e-9)[..., None]
    wiener = (snr / (snr * basis.strengths + mode_noise))[:, :, None]
    channel = (modes * wiener.astype(np.float32)) @ basis.to_carriers.astype(np.complex64)
    channel = np.ascontiguousarray(channel.swapaxes(1, 2))
    error = snr * np.maximum(1 - (wiener @ basis.to_carriers**2)[:, :, 0], 0)
    return ChannelEstimate(
        gains=channel,
        whitened=mix_antennas(noise.whitener, channel),
        error=error.astype(np.float32),
        snr=snr[..., 0],
        significance=excess / (np.sqrt(looks) * mode_noise),
    )
