"""Buffer a stream, and cut out a window for each likely burst."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..dsp import Block, Boolean, Complex, Integer, Real, finite_runs
from ..frame.layout import Layout
from . import frontend
from .detect import Candidate, Detector

#: Samples, over all antennas, that are searched together.
BATCH_SAMPLES = 2**19


@dataclass(frozen=True)
class Origin:
    """What is known of each window before it is decoded, each `[burst]`."""

    #: In the stream.
    start: Integer
    #: How many of its samples are real, and not silence past the stream's end.
    valid_samples: Integer
    rms: Real
    clipped: Boolean


@dataclass(frozen=True)
class Windows:
    """A batch that can be decoded by itself, on any thread."""

    #: `[burst, antenna, time]`, at unit power.
    samples: Complex
    origin: Origin
    #: `[burst]`, the detector's estimates.
    timing: Real
    offset: Real


class _Run:
    """An unbroken stretch of the stream. It keeps only the samples that a burst may still need."""

    def __init__(self, layout: Layout, antennas: int, start: int) -> None:
        self._layout, self._start = layout, start
        self._detector = Detector(layout, antennas)
        self._margin = layout.fft_size // 2
        self._window = layout.burst_samples + 2 * self._margin
        # Positions count from the run's start, before which there is silence.
        self._first = -self._detector.block
        self._chunks = [np.zeros((antennas, self._detector.block), np.complex64)]
        self._length = self._scanned = 0
        self._waiting: list[Candidate] = []

    @property
    def end(self) -> int:
        return self._start + self._length

    def extend(self, samples: Complex) -> Iterator[Windows]:
        self._length += samples.shape[1]
        unfinished = self._waiting and self._length < self._waiting[0].position + self._window // 2
        if unfinished or self._length - self._scanned < self._detector.block:
            self._chunks.append(samples.copy())
        else:
            yield from self._advance(samples)

    def finish(self) -> Iterator[Windows]:
        if self._length >= self._layout.preamble_samples:
            silence = (len(self._chunks[0]), self._window + 2 * self._detector.block)
            yield from self._advance(np.zeros(silence, np.complex64))

    def _advance(self, samples: Complex) -> Iterator[Windows]:
        buffer = np.concatenate([*self._chunks, samples], axis=1)
        end, block = self._first + buffer.shape[1], self._detector.block
        blocks = (end - self._scanned) // block
        self._waiting += self._detector.scan(buffer, self._scanned - self._first, blocks)
        self._scanned += blocks * block

        starts = [int(candidate.position) - self._margin for candidate in self._waiting]
        ready = sum(start + self._window <= end for start in starts)
        step = 1 + BATCH_SAMPLES // (len(buffer) * self._window)
        for first in range(0, ready, step):
            part = slice(first, min(first + step, ready))
            yield self._cut(buffer, np.array(starts[part]), self._waiting[part])
        del self._waiting[:ready]
        keep = min([self._detector.horizon - self._margin, *starts[ready:]])
        self._chunks = [buffer[:, keep - self._first :].copy()]
        self._first = keep

    def _cut(self, buffer: Complex, starts: Integer, candidates: list[Candidate]) -> Windows:
        layout, at = self._layout, starts - self._first
        samples, rms = frontend.normalised(buffer, at, self._window)
        body = self._window - layout.body_start - layout.fft_size
        clipped = frontend.clipped(buffer, at + layout.body_start, body)
        origin = Origin(self._start + starts, self._length - starts, rms, clipped)
        timing = np.array([candidate.position for candidate in candidates]) - starts
        return Windows(samples, origin, timing, np.array([c.offset for c in candidates]))


class Cutter:
    """Exhaust each iterator before the next call."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._run: _Run | None = None

    def feed(self, block: Block) -> Iterator[Windows]:
        step = BATCH_SAMPLES // len(block.samples)
        for first in range(0, block.samples.shape[1], step):
            piece = block.samples[:, first : first + step]
            piece = piece if piece[0].flags.c_contiguous else piece.copy()
            for run in finite_runs(Block(piece, block.position + first)):
                if self._run is None or self._run.end != run.position:
                    yield from self.finish()
                    self._run = _Run(self._layout, len(piece), run.position)
                yield from self._run.extend(run.samples)

    def finish(self) -> Iterator[Windows]:
        run, self._run = self._run, None
        if run is not None:
            yield from run.finish()
