"""Deliver each row only once, although a burst number may arrive more than once.

A number arrives twice if a device's timing has slipped, if a burst was sent again, or if the
antennas' streams are not aligned. Then only the better copy is kept. A number also arrives twice if
the devices have been restarted. That begins a new run, and then both bursts are kept. Bursts wait
here in the order of their numbers, because a better copy may still follow.
"""

import logging
import math
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..dsp import Boolean, Real
from ..flags import DUPLICATE, needs_resending
from ..profile import Profile
from ..receiver.exact import mended
from ..results import Burst, Results
from ..schemes import layout_of

log = logging.getLogger(__name__)

# The waiting bursts may take this much memory. After that, the oldest ones are delivered.
_HELD_BYTES = 2**25
# A number that goes back by this many bursts or more always begins a new run.
_REMEMBERED_BURSTS = 8192
# In a live run, a damaged burst waits this long for a better copy.
_LIVE_WAIT_S = 0.5
# A restart of the devices takes longer than this pause, and the new run may lose this many bursts
# at its start. Both are empirical, and tests/runs/test_deduplication.py checks them.
_PAUSE_S, _FIRST_FEW = 0.05, 3
# Two copies hold different readings if over 30 % of their first 16 rows differ by more than four
# standard errors. Noise alone moves one row in 16,000 that far.
_COMPARED_ROWS, _DIFFERENT_SHARE, _DIFFERENT_ERRORS = 16, 0.3, 4


def is_whole(burst: Burst) -> bool:
    """Return True if the burst came from all devices and is undamaged."""
    return not burst.withheld and not needs_resending(burst.flags)


@dataclass(frozen=True, slots=True)
class _Copy:
    """A small summary of a burst, to compare it with later copies."""

    position: float
    heard: Boolean
    #: The number of devices, whether it is whole, whether it has no flags, and minus its NMSE. The
    #: better of two copies has the greater tuple.
    merit: tuple[int, bool, bool, float]
    #: `[value or error, row]`, the first rows of f.
    rows: Real

    @classmethod
    def of(cls, burst: Burst) -> "_Copy":
        assert burst.nmse is not None
        # Without pilots, the devices cannot be told apart, so they count as one.
        heard = np.ones(1, bool) if burst.measurement is None else burst.measurement.heard
        rows = burst.results
        merit = int(rows.devices[0]), is_whole(burst), not rows.flagged.any(), -sum(burst.nmse)
        first = np.array([rows.f[:_COMPARED_ROWS].ravel(), rows.f_std[:_COMPARED_ROWS].ravel()])
        return cls(burst.position, heard.copy(), merit, first)

    @property
    def whole(self) -> bool:
        return self.merit[1]

    def contradicts(self, other: "_Copy") -> bool:
        """Return True if both copies are whole, but hold different readings."""
        if not (self.whole and other.whole and np.array_equal(self.heard, other.heard)):
            return False
        if self.rows.shape != other.rows.shape:
            return True
        allowed = _DIFFERENT_ERRORS * np.hypot(self.rows[1], other.rows[1])
        return bool(np.mean(np.abs(self.rows[0] - other.rows[0]) > allowed) > _DIFFERENT_SHARE)


def _size(burst: Burst) -> int:
    """Estimate the memory that a burst takes, in bytes."""
    channel = 0 if burst.measurement is None else burst.measurement.channel.nbytes
    extra = sum(column.nbytes for column in burst.results.extra.values())
    return 4096 + channel + 12 * burst.results.f.nbytes + extra


class Deduplicator:
    """Holds bursts back until it is clear which copy of each number to deliver.

    Call `add` with the bursts as they are decoded, and take them out with `release`, `release_live`
    and `finish`. Set `one_run` if the devices are known not to restart.
    """

    def __init__(self, profile: Profile, one_run: bool = False) -> None:
        self._profile, self._one_run = profile, one_run
        self._length = layout_of(profile).burst_samples
        self._earlier_runs: list[Burst] = []
        self._held: deque[Burst] = deque()
        self._copies: OrderedDict[int, _Copy] = OrderedDict()
        self._lowest = self._highest = -1
        self._bytes = 0
        # A burst whose number went back. The one after it tells whether a new run began.
        self._suspect: Burst | None = None
        #: The number of different bursts with rows so far, over all runs.
        self.count = 0

    def add(self, bursts: Iterable[Burst]) -> None:
        for burst in bursts:
            if burst.number is None or not len(burst.results):
                self._hold(burst, len(self._held))
                continue
            self._decide(burst.number)
            if burst.number <= self._highest and not self._one_run:
                self._suspect = burst
            else:
                self._enter(burst)

    def _decide(self, following: int | None) -> None:
        """Enter the suspect burst, if there is one, now that the number `following` it is known."""
        burst, self._suspect = self._suspect, None
        if burst is None:
            return
        if self._starts_over(burst, following):
            log.warning(
                "a new run begins at sample %.0f (%.3f s) with burst %d, so indices repeat",
                burst.position,
                burst.position / self._profile.sample_rate,
                burst.number,
            )
            self._earlier_runs = self._take(lambda _: True)
            self._copies.clear()
            self._highest = -1
        self._enter(burst)

    def _starts_over(self, burst: Burst, following: int | None) -> bool:
        """Return True if this burst, whose number went back, begins a new run."""
        number, copy, highest = burst.number or 0, _Copy.of(burst), self._highest
        if highest - number >= _REMEMBERED_BURSTS:
            return True
        runs_on = following is not None and following > highest > number
        from_start = number == 0 or (number < _FIRST_FEW and number < (following or 0))
        if (earlier := self._copies.get(number)) is None:
            # It was sent again after a loss, unless its number is well below all of this run's.
            return from_start and not runs_on and self._lowest - number > _FIRST_FEW
        apart = copy.position - earlier.position
        if apart < self._length or not (copy.heard & earlier.heard).any():
            return False
        if copy.contradicts(earlier):
            return True
        # A whole copy of a damaged burst is a retransmission if other bursts did arrive whole.
        mends = copy.whole and not earlier.whole and any(c.whole for c in self._copies.values())
        again = None if following is None else self._copies.get(following)
        if runs_on or (mends and not (again and again.whole)):
            return False
        return from_start and (highest > number or apart > _PAUSE_S * self._profile.sample_rate)

    def _hold(self, burst: Burst, place: int) -> None:
        self._held.insert(place, burst)
        self._bytes += _size(burst)

    def _enter(self, burst: Burst) -> None:
        """Put a burst in its place. If its number is already there, keep the better copy."""
        number, copy = burst.number or 0, _Copy.of(burst)
        place = len(self._held)
        if number <= self._highest:
            later = (i for i, b in enumerate(self._held) if len(b.results) and b.number >= number)  # type: ignore[operator]
            place = next(later, place)
        if (earlier := self._copies.get(number)) is None:
            self._hold(burst, place)
            self._copies[number], self.count = copy, self.count + 1
            self._lowest = number if self._highest < 0 else min(self._lowest, number)
            self._highest = max(self._highest, number)
            if len(self._copies) > 2 * _REMEMBERED_BURSTS:
                self._copies.popitem(last=False)
            return
        waiting = place < len(self._held) and self._held[place].number == number
        if waiting and copy.merit > earlier.merit:
            self._bytes += _size(burst) - _size(self._held[place])
            burst, self._held[place] = self._held[place], burst
            earlier, copy, self._copies[number] = copy, earlier, copy
        if waiting and self._profile.exact:
            self._held[place] = mended(self._profile, self._held[place], burst)
        message = (
            f"its number came twice: the copy at sample {copy.position:.0f} ({copy.merit[0]} "
            f"device(s)) is dropped for that at {earlier.position:.0f} ({earlier.merit[0]})"
        )
        flags = (DUPLICATE(message),)
        dropped = replace(burst, flags=flags, results=Results(), nmse=None, centred_sums=None)
        self._hold(dropped, len(self._held))

    def _take(self, settled: Callable[[Burst], bool]) -> list[Burst]:
        taken, self._earlier_runs = self._earlier_runs, []
        while self._held and (self._bytes > _HELD_BYTES or settled(self._held[0])):
            taken.append(self._held.popleft())
            self._bytes -= _size(taken[-1])
        return taken

    def release(self) -> list[Burst]:
        """Return the oldest bursts, if the waiting ones take too much memory."""
        return self._take(lambda _: False)

    def release_live(self, now: int, before: float = math.inf) -> list[Burst]:
        """Return whole bursts at once, and damaged ones after a short wait.

        `now` is the current position in the stream. Only bursts with a number below `before` are
        returned.
        """
        oldest = now - _LIVE_WAIT_S * self._profile.sample_rate
        if self._suspect is not None and self._suspect.position < oldest:
            self._decide(None)

        def settled(burst: Burst) -> bool:
            waited = is_whole(burst) or burst.position < oldest
            return not len(burst.results) or (waited and (burst.number or 0) < before)

        return self._take(settled)

    def finish(self) -> list[Burst]:
        """Return all bursts that are still waiting."""
        self._decide(None)
        return self._take(lambda _: True)


def once_each(profile: Profile, batches: Iterable[list[Burst]]) -> Iterator[list[Burst]]:
    """Yield the bursts of a recording, with each number only once in each run."""
    deduplicator = Deduplicator(profile)
    for bursts in batches:
        deduplicator.add(bursts)
        yield deduplicator.release()
    yield deduplicator.finish()
