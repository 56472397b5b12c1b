"""Small array tools that every layer uses.

Samples are always `[..., antenna, time]`, and leading axes are a batch.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

Complex = NDArray[np.complexfloating]
Real = NDArray[np.floating]
Integer = NDArray[np.integer]
Boolean = NDArray[np.bool_]
#: Real or complex. NumPy's stubs cannot follow which of them an operation gives.
Numbers = NDArray[Any]

INTERPOLATION_TAPS = 32
_INTERPOLATION_PHASES = 2048
# Beyond this, sums of squares overflow single precision. No converter gives such a sample.
_LARGEST_SAMPLE = 1e15
_SHORTEST_RUN = 64


@dataclass(frozen=True)
class Block:
    """Consecutive samples of a stream.

    If a block does not start at the end of the previous one, the samples between them were lost.

    Attributes:
        samples: The complex samples, `[antenna, time]`.
        position: The position of the first sample in the stream.

    Example:
        >>> from qotac_phy import Channel, Loopback, Profile, Stream
        >>> loopback = Loopback(Profile(devices=2, f=Stream("mean", (0, 10))), Channel())
        >>> first, second = loopback.read(), loopback.read()
        >>> second.position == first.end
        True
    """

    samples: Complex
    position: int

    @property
    def end(self) -> int:
        """The position just after the last sample."""
        return self.position + self.samples.shape[-1]


def to_db(ratio: Any) -> Any:
    """Convert a power ratio to dB. A ratio of zero gives −300 dB."""
    return 10 * np.log10(np.maximum(ratio, 1e-30))


def from_db(level_db: Any) -> Any:
    """Convert a level in dB to a power ratio."""
    return 10 ** (np.asarray(level_db) / 10)


def power(x: Numbers | complex) -> Any:
    """Return |x|², element by element."""
    return np.square(np.abs(x))


def energy(x: Numbers) -> Real:
    """Return Σ |x|² over the last axis."""
    return np.vecdot(x, x).real


def phasor(cycles: Any) -> Complex:
    """Return exp(2πj · cycles) in single precision, accurately even after many whole cycles."""
    angle = np.asarray(cycles - np.rint(cycles), np.float32) * np.float32(2 * np.pi)
    result = np.empty(angle.shape, np.complex64)
    np.cos(angle, out=result.real)
    np.sin(angle, out=result.imag)
    return result


def tone(cycles_per_sample: float, first: float, count: int) -> Complex:
    """Return exp(2πj f t) at the `count` times t = `first`, `first` + 1, …

    It is computed as the outer product of two short tables, which avoids most exponentials.
    """
    step = 2j * np.pi * cycles_per_sample
    coarse = np.exp(step * (first + np.arange(0, count, 64))).astype(np.complex64)
    return (coarse[:, None] * np.exp(step * np.arange(64)).astype(np.complex64)).ravel()[:count]


def cycles(x: Any) -> Real:
    """Return the angle of x in cycles, from −1/2 to 1/2."""
    return np.arctan2(x.imag, x.real) / (2 * np.pi)


def complex_noise(rng: np.random.Generator, shape: tuple[int, ...]) -> Complex:
    """Return independent samples of the complex Gaussian distribution CN(0, 1)."""
    parts = rng.standard_normal((*shape, 2), dtype=np.float32) * np.float32(np.sqrt(0.5))
    return parts.view(np.complex64)[..., 0]


@cache
def _sinc_table() -> Complex:
    """Return a polyphase filter `[fractional delay, tap]`: a sinc with a Kaiser window."""
    half = INTERPOLATION_TAPS // 2
    fractions = np.arange(_INTERPOLATION_PHASES)[:, None] / _INTERPOLATION_PHASES
    distance = np.arange(1 - half, half + 1) - fractions
    window = np.i0(6.5 * np.sqrt(1 - (distance / half) ** 2)) / np.i0(6.5)
    return (np.sinc(distance) * window).astype(np.complex64)


def interpolate(x: Complex, positions: Real) -> Complex:
    """Interpolate the band-limited signal `x[..., time]` at fractional sample positions.

    The signal is taken as zero before its first sample and after its last one.
    """
    taps = INTERPOLATION_TAPS
    whole, phase = np.divmod(np.rint(positions * _INTERPOLATION_PHASES), _INTERPOLATION_PHASES)
    padded = np.pad(x, [(0, 0)] * (x.ndim - 1) + [(taps, taps)])
    first = np.clip(whole + taps // 2 + 1, 0, padded.shape[-1] - taps).astype(np.intp)
    windows = sliding_window_view(padded, taps, axis=-1)[..., first, :]
    return np.vecdot(_sinc_table()[phase.astype(np.intp)], windows)


def advance(x: Complex, samples: float, margin: int) -> Complex:
    """Add `margin` zeros at both ends of `x[time]`, and shift it earlier by `samples`.

    The shift may be a fraction of a sample. It is applied as a phase ramp in the frequency domain.
    """
    size = 2 ** (len(x) + 2 * margin).bit_length()
    ramp = phasor((samples - margin) * np.fft.fftfreq(size))
    return np.fft.ifft(np.fft.fft(x, size) * ramp)[: len(x) + 2 * margin]


def finite_runs(block: Block) -> list[Block]:
    """Split a block into the parts that contain no NaN and no infinity.

    A part of fewer than 64 samples between two invalid samples is dropped, since it holds no
    symbol.
    """
    with np.errstate(all="ignore"):
        if np.all(energy(block.samples) < _LARGEST_SAMPLE**2):
            return [block]
        good = (np.abs(block.samples) < _LARGEST_SAMPLE).all(axis=0)
    edges = np.flatnonzero(np.diff(good, prepend=False, append=False)).reshape(-1, 2)
    return [
        Block(block.samples[:, start:stop], block.position + start)
        for start, stop in edges.tolist()
        if stop - start >= _SHORTEST_RUN or start == 0 or stop == good.size
    ]
