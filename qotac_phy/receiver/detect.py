"""Find preambles in a stream.

Each segment of a preamble repeats the one before, up to a known sign. The products of samples
one segment apart therefore follow a known ± pattern, whatever the channel and the offset.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..dsp import Array, energy, turns
from ..frame.layout import PREAMBLE_SEGMENTS, Layout
from ..frame.training import PREAMBLE_SIGNS
from .frontend import remove_dc

# Noise on one antenna passes this now and then; later stages reject those.
_THRESHOLD = 0.22
# All segments add alike to a preamble's match. A pilot symbol repeats too, but fills under half.
_EVENNESS = 0.55
_STEPS_PER_SEGMENT = 4
_SPAN = PREAMBLE_SEGMENTS * _STEPS_PER_SEGMENT
_PATTERN = PREAMBLE_SIGNS[1:] * PREAMBLE_SIGNS[:-1]


@dataclass(frozen=True)
class Candidate:
    """A likely preamble. Its offset, in turns per sample, is known up to whole turns a segment."""

    position: float
    offset: float


def _segment_sums(steps: Array) -> Array:
    pairs = steps[1:] + steps[:-1]
    return pairs[2:] + pairs[:-2]


class Detector:
    """Takes whole blocks of `block` samples, so that the chunking cannot change its sums."""

    def __init__(self, layout: Layout, antennas: int) -> None:
        self.block = 8 * layout.size
        self._segment = layout.segment
        self._step = layout.segment // _STEPS_PER_SEGMENT
        self._previous = np.zeros((antennas, layout.segment), np.complex64)
        self._products = np.zeros(3 * _SPAN, np.complex64)
        self._energies = np.zeros(3 * PREAMBLE_SEGMENTS, np.float32)
        self._first_step = -3 * _SPAN

    @property
    def horizon(self) -> int:
        """Every preamble that starts before this sample has been reported."""
        return (self._first_step + _SPAN - 1) * self._step

    def scan(self, samples: Array) -> list[Candidate]:
        """The candidates that the next blocks `[antenna, time]` settle."""
        products, energies = self._accumulate(samples)
        count = len(products) - _SPAN + 1
        product_sums, match = _segment_sums(products), np.zeros(count, np.complex64)
        for i, sign in enumerate(_PATTERN, start=1):
            part = product_sums[i * _STEPS_PER_SEGMENT :][:count]
            (np.add if sign > 0 else np.subtract)(match, part, out=match)
        size = np.abs(match)
        # Only segments that lie wholly inside, so that a loud neighbour cannot mask a preamble.
        total = np.convolve(energies[1:], np.ones(PREAMBLE_SEGMENTS - 1, np.float32), "valid")
        peaks = np.flatnonzero(size > (_THRESHOLD * total).repeat(_STEPS_PER_SEGMENT)[:count])
        peaks = peaks[(peaks > 0) & (peaks < count - 1)]
        peaks = peaks[(size[peaks] >= size[peaks - 1]) & (size[peaks] >= size[peaks + 1])]
        parts = product_sums[
            peaks[:, None] + np.arange(_STEPS_PER_SEGMENT, _SPAN, _STEPS_PER_SEGMENT)
        ]
        peaks = peaks[energy(parts / size[peaks, None]) * len(_PATTERN) * _EVENNESS < 1]
        passed = np.zeros_like(size)
        passed[peaks] = size[peaks]
        peaks = peaks[(peaks >= _SPAN) & (peaks < len(products) - 2 * _SPAN)]
        nearby = sliding_window_view(passed, 2 * _SPAN + 1)[peaks - _SPAN]
        peaks = peaks[nearby.argmax(axis=1) == _SPAN]
        before, top, after = size[peaks - 1], size[peaks], size[peaks + 1]
        # The peak is a triangle, whose apex the two flanks give.
        apex = (after - before) / np.maximum(2 * (top - np.minimum(before, after)), 1e-6 * top)
        positions = (self._first_step + peaks + np.clip(apex, -0.5, 0.5)) * self._step
        offsets = turns(match[peaks]) / self._segment
        self._first_step += len(products) - 3 * _SPAN
        self._products = products[-len(self._products) :]
        self._energies = energies[-len(self._energies) :]
        return list(map(Candidate, positions.tolist(), offsets.tolist()))

    def _accumulate(self, samples: Array) -> tuple[Array, Array]:
        """Lagged products per step and energies per segment, over all antennas and without DC."""
        antennas, lag = len(samples), self._segment
        x = np.concatenate([self._previous, samples], axis=1)
        remove_dc(x[:, lag:].reshape(antennas, -1, self.block))
        self._previous = x[:, -lag:].copy()
        lagged = x[:, :-lag].conj()
        lagged *= x[:, lag:]
        # Stacked by block, each sum is one BLAS call of a fixed shape.
        steps = lagged.reshape(antennas, -1, self.block // self._step, self._step)
        products = (steps @ np.ones(self._step, np.complex64)).sum(axis=0).ravel()
        energies = energy(x[:, lag:].view(np.float32).reshape(antennas, -1, 2 * lag)).sum(axis=0)
        return (
            np.concatenate([self._products, products]),
            np.concatenate([self._energies, energies]),
        )
