"""Buffer a stream of samples, and cut out one window for each preamble that the detector finds."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..dsp import Block, Complex, finite_runs
from ..frame.layout import Layout
from ..kernels.search import cut_normalised
from ..kernels.simd import WIDTH
from .detect import Candidate, Detector
from .impairments.clipping import is_clipped
from .impairments.dc_and_iq import OBVIOUS_DC

#: The most samples, over all antennas, that are searched at once.
SEARCH_SAMPLES = 2**19


class Window(NamedTuple):
    """The samples around one likely burst. A window can be decoded by itself, on any thread."""

    #: `[antenna, time]`, scaled to unit power, and without an obvious DC offset.
    samples: Complex
    #: The position of the first sample in the stream.
    start: int
    #: How many of the samples were received. The rest are zeros, past the end of the stream.
    valid_samples: int
    #: The RMS of the samples before they were scaled.
    rms: float
    clipped: bool
    #: The detector's estimates: the burst's first sample, and its CFO in cycles per sample.
    timing: float
    cfo: float


class _Stretch:
    """A part of the stream without gaps. It keeps only the samples that a burst may still need."""

    def __init__(self, layout: Layout, antennas: int, start: int) -> None:
        self._layout, self._start = layout, start
        self._detector = Detector(layout, antennas)
        self._margin = layout.fft_size // 2
        # The sounding bursts of a non-coherent scheme may be longer than its bursts of data.
        longest = max(layout.burst_samples, layout.sounding.burst_samples)
        self._window = -(-longest // WIDTH) * WIDTH + 2 * self._margin
        # Positions count from the start of the stretch, and the samples before that are zeros.
        self._first = -self._detector.block
        self._chunks = [np.zeros((antennas, self._detector.block), np.complex64)]
        self._length = self._scanned = 0
        self._waiting: list[Candidate] = []

    @property
    def end(self) -> int:
        return self._start + self._length

    def extend(self, samples: Complex) -> Iterator[Window]:
        self._length += samples.shape[1]
        unfinished = self._waiting and self._length < self._waiting[0].position + self._window // 2
        if unfinished or self._length - self._scanned < self._detector.block:
            self._chunks.append(samples.copy())
        else:
            yield from self._advance(samples)

    def finish(self) -> Iterator[Window]:
        if self._length >= self._layout.preamble_samples:
            silence = (len(self._chunks[0]), self._window + 2 * self._detector.block)
            yield from self._advance(np.zeros(silence, np.complex64))

    def _advance(self, samples: Complex) -> Iterator[Window]:
        buffer = np.concatenate([*self._chunks, samples], axis=1)
        end, block = self._first + buffer.shape[1], self._detector.block
        blocks = (end - self._scanned) // block
        self._waiting += self._detector.scan(buffer, self._scanned - self._first, blocks)
        self._scanned += blocks * block

        starts = [int(candidate.position) - self._margin for candidate in self._waiting]
        ready = sum(start + self._window <= end for start in starts)
        for start, candidate in zip(starts[:ready], self._waiting, strict=False):
            yield self._cut(buffer, start, candidate)
        del self._waiting[:ready]
        keep = min([self._detector.horizon - self._margin, *starts[ready:]])
        self._chunks = [buffer[:, keep - self._first :].copy()]
        self._first = keep

    def _cut(self, buffer: Complex, start: int, candidate: Candidate) -> Window:
        layout, at = self._layout, start - self._first
        samples, rms = cut_normalised(buffer, at, self._window, OBVIOUS_DC)
        body = self._window - layout.body_start - layout.fft_size
        clipped = is_clipped(buffer, at + layout.body_start, body)
        timing, valid = candidate.position - start, self._length - start
        return Window(samples, self._start + start, valid, rms, clipped, timing, candidate.cfo)


class WindowCutter:
    """Turns blocks of samples into windows. Use up each iterator before the next call."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._stretch: _Stretch | None = None

    def feed(self, block: Block) -> Iterator[Window]:
        """Yield the windows that this block completes. A gap or a NaN starts a new stretch."""
        step = SEARCH_SAMPLES // len(block.samples)
        for first in range(0, block.samples.shape[1], step):
            piece = block.samples[:, first : first + step]
            piece = piece if piece[0].flags.c_contiguous else piece.copy()
            for run in finite_runs(Block(piece, block.position + first)):
                if self._stretch is None or self._stretch.end != run.position:
                    yield from self.finish()
                    self._stretch = _Stretch(self._layout, len(piece), run.position)
                yield from self._stretch.extend(run.samples)

    def finish(self) -> Iterator[Window]:
        """Yield the windows that were still waiting for samples, padded with zeros."""
        stretch, self._stretch = self._stretch, None
        if stretch is not None:
            yield from stretch.finish()
