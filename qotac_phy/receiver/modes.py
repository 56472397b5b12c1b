"""Split the pilots into what a channel can explain and what it cannot.

A channel whose paths lie inside the prefix spans only some modes of a comb, and a still one is the
same in every block. That part gives the channel. The rest is noise and interference.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..dsp import Complex, Integer, Real
from ..frame.layout import Layout
from ..kernels.pilots import split_modes, undo_rotation
from .demodulate import places


@dataclass(frozen=True)
class Basis:
    """The eigenvectors of a channel whose delays are uniform over the prefix, strongest first."""

    #: `[device, tone, mode]`, all of them. A channel has only the first `fitted`.
    vectors: Complex
    fitted: int
    #: Past this many, what a channel has is lost in the noise, even if it moves.
    live: int
    #: `[device, 1, fitted mode]`, the eigenvalues.
    strengths: Real
    #: `[device, fitted mode, carrier]`, each mode's covariance with each carrier, and its square.
    to_carriers: Complex
    to_carriers_squared: Real


@dataclass(frozen=True)
class Modes:
    """The pilot gains in the basis, with each device's phase removed."""

    #: `[burst, device, antenna, mode]`, the mean over the blocks; 0 past the fitted modes.
    mean: Complex
    #: `[burst, antenna and probe, device, block, mode]`, what is left.
    rest: Complex
    #: `[burst, device, mode]`, the energy of the antennas' rest.
    rest_energy: Real


@lru_cache(maxsize=64)
def basis(layout: Layout) -> Basis:
    def covariance(a: Integer, b: Integer) -> Real:
        return np.sinc((a[..., :, None] - b[..., None, :]) * layout.cyclic_prefix / layout.fft_size)

    tones = layout.subcarriers[layout.device_combs]
    strengths, vectors = (x[..., ::-1] for x in np.linalg.eigh(covariance(tones, tones)))
    fitted = int((strengths > 1e-7).sum(axis=1).max())
    to_carriers = vectors[..., :fitted].mT @ covariance(tones, layout.subcarriers)
    return Basis(
        vectors=vectors.astype(np.complex64, order="C"),
        fitted=fitted,
        live=int((strengths > 0.02).sum(axis=1).max()),
        strengths=strengths[:, None, :fitted].copy(),
        to_carriers=to_carriers.astype(np.complex64),
        to_carriers_squared=to_carriers**2,
    )


def without_rotation(layout: Layout, gains: Complex, rotation: Complex) -> Complex:
    """Gains `[burst, device, antenna and probe, block, tone]`, less each symbol's rotation."""
    aligned = np.empty_like(gains)
    undo_rotation(gains, rotation, places(layout).pilot_symbols, aligned)
    return aligned


def to_modes(layout: Layout, aligned: Complex, antennas: int) -> Modes:
    """From such gains, which it overwrites."""
    bursts, devices, rows, blocks, tones = aligned.shape
    coefficients = aligned.reshape(bursts, devices, -1, tones) @ basis(layout).vectors
    modes = Modes(
        mean=np.zeros((bursts, devices, antennas, tones), np.complex64),
        rest=aligned.reshape(bursts, rows, devices, blocks, tones),
        rest_energy=np.zeros((bursts, devices, tones), np.float32),
    )
    split_modes(
        coefficients.reshape(aligned.shape),
        basis(layout).fitted,
        modes.mean,
        modes.rest,
        modes.rest_energy,
    )
    return modes
