"""Decode a stream that is still arriving, and deliver each burst as soon as it is complete."""

import copy
import time

from ..dsp import Block
from ..plugins import Choice, combiner_of
from ..profile import Profile
from ..receiver.decode import Options
from ..receiver.stream import StreamDecoder
from ..results import Burst
from ..schemes import layout_of
from .deduplication import Deduplicator

# The stream counts as paused if less than about one burst has arrived in this time.
_PAUSE_S = 0.1
# The detector looks at most this many FFT lengths beyond the end of a burst.
_LOOK_AHEAD = 16


class LiveDecoder:
    """A receiver and a deduplicator for a radio, a pipe or a network stream.

    The receiver decodes a burst only when some samples after its end have arrived too. A pipe may
    pause just before those. If it does, a copy of the receiver is told that the stream has ended,
    and so gives up the last burst. The receiver itself goes on undisturbed, and that burst is left
    out when it finds it again.
    """

    def __init__(self, profile: Profile, combiner: Choice = None, keep_cells: bool = False) -> None:
        self._profile, self._layout = profile, layout_of(profile)
        self._options = Options(combiner_of(combiner), keep_cells)
        self._decoder = StreamDecoder(profile, self._options)
        self._deduplicator = Deduplicator(profile)
        #: The end of the samples so far, and the bursts that were found in the last block.
        self.position = 0
        self.found: list[Burst] = []
        self._last_arrival = self._checked_at = time.monotonic()
        self._checked_position = self._flushed_position = 0
        self._delivered_early = -float("inf")

    @property
    def count(self) -> int:
        """The number of different bursts with rows so far."""
        return self._deduplicator.count

    @property
    def paused_s(self) -> float:
        """The time since the last samples arrived."""
        return time.monotonic() - self._last_arrival

    def feed(self, block: Block, may_pause: bool = True) -> list[Burst]:
        """Take the next block, and return the bursts to deliver. An empty block marks a pause."""
        self.found, waited = [], 0
        if block.samples.size:
            self.found = self._new(self._decoder.feed(block.samples, block.position))
            self.position, self._last_arrival = block.end, time.monotonic()
        else:  # A damaged burst does not wait for a better copy forever.
            waited = round(self.paused_s * self._profile.sample_rate)
        if may_pause and self._has_paused():
            self.found += self._complete_bursts()
        self._deduplicator.add(self.found)
        return self._deduplicator.release_live(self.position + waited)

    def finish(self, stopped: bool = False) -> list[Burst]:
        """Return the remaining bursts. If the run was `stopped`, a cut last burst is no fault."""
        last = self._new(self._decoder.finish())
        self._deduplicator.add(burst for burst in last if not (stopped and burst.withheld))
        return self._deduplicator.finish()

    def _new(self, bursts: list[Burst]) -> list[Burst]:
        after = self._delivered_early + self._layout.fft_size
        return [burst for burst in bursts if burst.position > after]

    def _has_paused(self) -> bool:
        now, layout = time.monotonic(), self._layout
        if now - self._checked_at < _PAUSE_S:
            return False
        arrived = self.position - self._checked_position
        self._checked_at, self._checked_position = now, self.position
        slow = arrived < layout.burst_samples + _LOOK_AHEAD * layout.fft_size
        return slow and self.position > self._flushed_position

    def _complete_bursts(self) -> list[Burst]:
        """Return the bursts whose samples have all arrived, but which the receiver still holds."""
        self._flushed_position = self.position
        shared = {id(x): x for x in (self._profile, self._layout, self._options)}
        waiting = self._new(copy.deepcopy(self._decoder, shared).finish())
        # The estimate of a burst's position may be a sample or two late.
        latest = self.position - self._layout.burst_samples + 2
        complete = [burst for burst in waiting if len(burst.results) and burst.position <= latest]
        if complete:
            self._delivered_early = complete[-1].position
        return complete
