"""Read a radio on its own thread, so that slow decoding does not cause an overflow."""

import queue
import sys
import threading

import numpy as np

from ..dsp import Block
from .base import Source

# The size of the queue, summed over the antennas: 256 MB, or 8 s of two channels at 2 MS/s.
_BACKLOG_SAMPLES = 2**25
# One read returns between `_FEWEST_BLOCKS` blocks and about this many samples. Each read costs a
# bench one message to every device, so very short reads would waste time.
_MERGE_SAMPLES = 2**19
_FEWEST_BLOCKS = 2
# Python's thread switch interval. Reading takes many calls into a driver, and after each one the
# reader may wait this long for the decoder to release the global interpreter lock.
_SWITCH_S = 0.0002


class ReadAhead(Source):
    """A source that queues the blocks of another source, and closes that one at the end.

    If the queue is full, whole blocks are dropped and counted as lost.
    """

    def __init__(self, source: Source, backlog_samples: int = _BACKLOG_SAMPLES) -> None:
        self._source, self._backlog = source, backlog_samples
        self.antennas = source.antennas
        #: The end of the newest block from the radio. That block may still be in the queue.
        self.newest = 0
        self._queue: queue.SimpleQueue[Block | Exception] = queue.SimpleQueue()
        self._next: Block | Exception | None = None
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name="qotac-reader", daemon=True)
        self._interval = sys.getswitchinterval()
        sys.setswitchinterval(min(self._interval, _SWITCH_S))
        self._thread.start()

    def _run(self) -> None:
        source, drops, dropped, dropping = self._source, 0, 0, False
        try:
            while not self._stop.is_set():
                block = source.read()
                full = self._queue.qsize() * block.samples.size >= self._backlog
                drops += full and not dropping
                dropped += full * block.samples.shape[1]
                dropping = full
                self.overflows = source.overflows + drops
                self.lost_samples = source.lost_samples + dropped
                self.origin_ns, self.newest = source.origin_ns, block.end
                if not full:
                    self._queue.put(block)
        except Exception as error:  # raised by `read`, after the blocks that came before it
            self._queue.put(error)
        finally:
            source.close()

    def read(self) -> Block:
        """Return the queued samples as one block. A gap in the stream ends the block."""
        first, self._next = self._next or self._queue.get(), None
        if isinstance(first, Exception):
            self._next = first
            raise first
        blocks = [first]
        while len(blocks) * first.samples.size < _MERGE_SAMPLES:
            if len(blocks) >= _FEWEST_BLOCKS and self._queue.empty():
                break
            item = self._queue.get()
            if isinstance(item, Exception) or item.position != blocks[-1].end:
                self._next = item
                break
            blocks.append(item)
        return Block(np.concatenate([block.samples for block in blocks], axis=1), first.position)

    def time_ns(self) -> int:
        return self._source.time_ns()

    def set_time_at_next_pulse(self, time_ns: int) -> None:
        self._source.set_time_at_next_pulse(time_ns)

    def close(self) -> None:
        self._stop.set()
        self._thread.join()
        sys.setswitchinterval(self._interval)
