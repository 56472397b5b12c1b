"""Find preambles in a stream, by delayed autocorrelation as in Schmidl and Cox's detector.

Each segment of a preamble repeats the one before it, up to a known sign. The products of samples
one segment apart therefore follow a known ± pattern, whatever the channel and the CFO are. The
detector correlates the products with that pattern, and compares the result with the energy.
"""

import cmath
from typing import NamedTuple

import numpy as np

from ..dsp import Complex, Real
from ..frame.layout import PREAMBLE_SEGMENTS, Layout
from ..frame.training import PREAMBLE_SIGNS
from ..kernels.search import highest_peaks, lagged_sums, match_pattern
from .impairments.dc_and_iq import OBVIOUS_DC

# The correlation over the energy, which is SNR / (SNR + 1) for a preamble. For noise on one antenna
# and 256 products, the false-alarm probability at one position is exp(−256 · 0.22²) = 4e-6. The
# signature and the header's CRC reject those alarms.
_THRESHOLD = 0.22
# How evenly the segments add to the correlation: |Σ P|² / (8 Σ |P|²), which is 1 for a preamble. A
# pilot symbol also repeats, but it fills less than half of the preamble's length.
_EVENNESS = 0.55
_STEPS_PER_SEGMENT = 4
_SPAN = PREAMBLE_SEGMENTS * _STEPS_PER_SEGMENT
_PATTERN = PREAMBLE_SIGNS[1:] * PREAMBLE_SIGNS[:-1]
_INSIDE = np.full(PREAMBLE_SEGMENTS - 1, _THRESHOLD, np.float32)


class Candidate(NamedTuple):
    """A likely preamble. Its CFO, in cycles per sample, is ambiguous by whole cycles a segment."""

    position: float
    cfo: float


class Detector:
    """Scans a stream in whole blocks of `block` samples, so that the chunking changes no sum."""

    def __init__(self, layout: Layout, antennas: int) -> None:
        self.block = 8 * layout.fft_size
        self._segment = layout.segment
        self._step = layout.segment // _STEPS_PER_SEGMENT
        self._recent = np.zeros((antennas, layout.segment), np.complex64)
        self._products = np.zeros(3 * _SPAN, np.complex64)
        self._energies = np.zeros(3 * PREAMBLE_SEGMENTS, np.float32)
        self._first_step = -3 * _SPAN

    @property
    def horizon(self) -> int:
        """Every preamble that starts before this sample has been reported."""
        return (self._first_step + _SPAN - 1) * self._step

    def scan(self, samples: Complex, first: int, blocks: int) -> list[Candidate]:
        """Scan the blocks that begin at `samples[:, first]`, and return the new candidates."""
        products, energies = self._accumulate(samples, first, blocks)
        count = len(products) - _SPAN + 1
        match, sizes = np.zeros(count, np.complex64), np.zeros((2, count))
        match_pattern(products, _PATTERN, _STEPS_PER_SEGMENT, match, sizes)
        # The energy counts only segments that lie wholly inside the preamble, so that a strong
        # burst just before it cannot hide it.
        least, evenness = np.correlate(energies[1:], _INSIDE), len(_PATTERN) * _EVENNESS
        candidates = []
        for peak in highest_peaks(sizes, least, _STEPS_PER_SEGMENT, evenness, _SPAN).tolist():
            if _SPAN <= peak < len(products) - 2 * _SPAN:
                position = self._first_step + peak + _apex(*sizes[0, peak - 1 : peak + 2].tolist())
                cycles = cmath.phase(match.item(peak)) / cmath.tau
                candidates.append(Candidate(position * self._step, cycles / self._segment))
        self._first_step += len(products) - 3 * _SPAN
        return candidates

    def _accumulate(self, samples: Complex, first: int, blocks: int) -> tuple[Complex, Real]:
        """Return the products of each step and the energy of each segment, old ones first."""
        steps, segments = self.block // self._step, self.block // self._segment
        products = np.zeros(len(self._products) + blocks * steps, np.complex64)
        energies = np.zeros(len(self._energies) + blocks * segments, np.float32)
        products[: 3 * _SPAN], energies[: 3 * PREAMBLE_SEGMENTS] = self._products, self._energies
        new_products = products[3 * _SPAN :].reshape(blocks, steps)
        new_energies = energies[3 * PREAMBLE_SEGMENTS :].reshape(blocks, segments)
        lagged_sums(samples, first, OBVIOUS_DC, self._recent, new_products, new_energies)
        self._products = products[-3 * _SPAN :].copy()
        self._energies = energies[-3 * PREAMBLE_SEGMENTS :]
        return products, energies


def _apex(before: float, top: float, after: float) -> float:
    """Interpolate the position of a triangular peak from three points around it."""
    return min(max((after - before) / max(2 * (top - min(before, after)), 1e-6 * top), -0.5), 0.5)
