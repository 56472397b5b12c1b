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

# Noise on one antenna passes this about once in 10⁶ samples; later stages reject those.
_THRESHOLD = 0.2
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
        self._energies = np.zeros(3 * _SPAN, np.float32)
        self._first_step = -3 * _SPAN

    @property
    def horizon(self) -> int:
        """Every preamble that starts before this sample has been reported."""
        return (self._first_step + _SPAN - 1) * self._step

    def scan(self, samples: Array) -> list[Candidate]:
        """The candidates that the next blocks `[antenna, time]` settle."""
        products, energies = self._accumulate(samples)
        count = len(products) - _SPAN + 1
        product_sums, energy_sums = _segment_sums(products), _segment_sums(energies)
        match, total = np.zeros(count, np.complex64), energy_sums[:count].copy()
        for i, sign in enumerate(_PATTERN, start=1):
            segment = slice(i * _STEPS_PER_SEGMENT, i * _STEPS_PER_SEGMENT + count)
            (np.add if sign > 0 else np.subtract)(match, product_sums[segment], out=match)
            total += energy_sums[segment]
        size = np.abs(match)
        passed = np.where(size > _THRESHOLD * total, size, 0)
        peaks = _SPAN + np.flatnonzero(passed[_SPAN : len(products) - 2 * _SPAN])
        nearby = sliding_window_view(passed, 2 * _SPAN + 1)[peaks - _SPAN]
        peaks = peaks[nearby.argmax(axis=1) == _SPAN]
        before, top, after = size[peaks - 1], size[peaks], size[peaks + 1]
        # The peak is a triangle, whose apex the two flanks give.
        apex = (after - before) / np.maximum(2 * (top - np.minimum(before, after)), 1e-6 * top)
        positions = (self._first_step + peaks + np.clip(apex, -0.5, 0.5)) * self._step
        offsets = turns(match[peaks]) / self._segment
        self._first_step += len(products) - 3 * _SPAN
        self._products, self._energies = products[-3 * _SPAN :], energies[-3 * _SPAN :]
        return list(map(Candidate, positions.tolist(), offsets.tolist()))

    def _accumulate(self, samples: Array) -> tuple[Array, Array]:
        """Lagged products and energies per step, summed over the antennas, with DC removed."""
        antennas, lag = len(samples), self._segment
        blocks = samples.reshape(antennas, -1, self.block)
        x = np.empty((antennas, lag + samples.shape[1]), np.complex64)
        x[:, :lag] = self._previous
        means = np.vecdot(np.full(self.block, 1 / self.block, np.complex64), blocks)
        np.subtract(blocks, means[..., None], out=x[:, lag:].reshape(blocks.shape))
        self._previous = x[:, -lag:].copy()
        steps = x.reshape(antennas, -1, self._step)
        earlier, later = steps[:, :-_STEPS_PER_SEGMENT], steps[:, _STEPS_PER_SEGMENT:]
        return (
            np.concatenate([self._products, np.vecdot(earlier, later).sum(axis=0)]),
            np.concatenate([self._energies, energy(later.view(np.float32)).sum(axis=0)]),
        )
