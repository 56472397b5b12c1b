"""The receiver as users see it: feed it samples in chunks of any size, and get bursts."""

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..dsp import Block
from ..errors import require
from ..frame.codec import codec_of
from ..frame.header import burst_modulus
from ..host import keep_freed_memory
from ..plugins import Choice, combiner_of
from ..profile import MAX_ANTENNAS, Profile
from ..results import Burst
from ..schemes import layout_of
from ..times import on_grid
from .decode import decode
from .study import Oracle, Study
from .windows import Cutter, Windows


class Receiver:
    """Finds and decodes the bursts of one profile. The result does not depend on the chunking.

    `combiner` is a built-in name or a function. With `keep_cells`, each report has its `cells`.
    """

    def __init__(
        self, profile: Profile, *, combiner: Choice = None, keep_cells: bool = False
    ) -> None:
        self.profile = profile
        self._study = Study(combiner_of(combiner), keep_cells)
        self._layout = layout_of(profile)
        codec_of(profile)
        self._cutter = Cutter(self._layout)
        self._antennas: int | None = None
        self._position = 0
        self._last_number = self._wraps = 0
        keep_freed_memory()

    def feed(self, samples: ArrayLike, position: int | None = None) -> list[Burst]:
        """Take samples `[antenna, time]`, or `[time]` from one antenna, and give finished bursts.

        `position` is the first sample's place in the stream. Give it to mark lost samples;
        NaN and infinity count as lost too.
        """
        return self._report(map(self._decode, self._cut(samples, position)))

    def finish(self) -> list[Burst]:
        """Give the bursts that were still waiting for more samples."""
        return self._report(map(self._decode, self._cutter.finish()))

    def _cut(self, samples: ArrayLike, position: int | None) -> Iterator[Windows]:
        with np.errstate(over="ignore"):
            chunk = np.atleast_2d(np.asarray(samples, np.complex64))
        require(
            chunk.ndim == 2 and 1 <= len(chunk) <= MAX_ANTENNAS,
            f"samples must be [antenna, time] with 1 to {MAX_ANTENNAS} antennas, not {chunk.shape}",
        )
        self._antennas = self._antennas or len(chunk)
        require(len(chunk) == self._antennas, f"{len(chunk)} antennas after {self._antennas}")
        block = Block(chunk, self._position if position is None else position)
        self._position = block.end
        return self._cutter.feed(block)

    def _decode(self, windows: Windows) -> list[Burst]:
        return decode(self._layout, windows, self._study)

    def _report(self, batches: Iterable[list[Burst]]) -> list[Burst]:
        return [self._timed(self._unwrap(burst)) for bursts in batches for burst in bursts]

    def _timed(self, burst: Burst) -> Burst:
        start, interval, rows = self.profile.start, self.profile.interval, burst.results
        if start is None or interval is None or not len(rows):
            return burst
        return replace(
            burst, results=replace(rows, time=on_grid(start, interval, rows.index).labels())
        )

    def _unwrap(self, burst: Burst) -> Burst:
        """Count on past the point where the number on the air wraps."""
        if burst.number is None or not len(burst.results):
            return burst
        modulus = burst_modulus(self._layout)
        self._wraps += self._last_number - burst.number > 0.9 * modulus
        self._last_number = burst.number
        if not self._wraps:
            return burst
        extra, rows = self._wraps * modulus, burst.results
        index = rows.index + extra * self.profile.rows_per_burst
        rows = replace(rows, index=index, burst=rows.burst + extra)
        return replace(burst, number=burst.number + extra, results=rows)


def tell_truth(receiver: Receiver, oracle: Oracle) -> None:
    """Make a receiver combine with the simulator's channel, and not with its estimate."""
    receiver._study = replace(receiver._study, oracle=oracle)


def decode_blocks(
    receiver: Receiver, blocks: Iterable[Block], threads: int = 1
) -> Iterator[list[Burst]]:
    """A whole stream's bursts, in batches and in order. Any number of threads gives the same."""

    def batches() -> Iterator[Windows]:
        for block in blocks:
            yield from receiver._cut(block.samples, block.position)
        yield from receiver._cutter.finish()

    if threads == 1:
        yield from (receiver._report([receiver._decode(windows)]) for windows in batches())
        return
    pending: deque[Future[list[Burst]]] = deque()
    with ThreadPoolExecutor(threads, "qotac-decode") as pool:
        for windows in batches():
            pending.append(pool.submit(receiver._decode, windows))
            if len(pending) > threads:
                yield receiver._report([pending.popleft().result()])
        yield from (receiver._report([future.result()]) for future in pending)
