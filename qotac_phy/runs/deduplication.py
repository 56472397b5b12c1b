"""One row per index: of two bursts with one number keep the better, and tell runs apart.

A number comes twice where a device has slipped, a burst was sent again, or antennas are out of
step. It also comes twice where the senders have started over, and then both are wanted. Bursts
wait here, in the order of their numbers, for a better copy that may follow.
"""

import logging
import math
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..dsp import Boolean, Real
from ..profile import Profile
from ..receiver.exact import INEXACT, mended
from ..results import Burst, Flag, Results
from ..schemes import layout_of

log = logging.getLogger(__name__)

DUPLICATE = "duplicate"
_DAMAGE = {"silent", "collided", "checks", INEXACT}
_HELD_BYTES = 2**25
_REMEMBERED_BURSTS = 8192
_LIVE_WAIT_S = 0.5
# No program starts again as fast as this, and a new run may lose its first few bursts.
_PAUSE_S, _FIRST_FEW = 0.05, 3
_COMPARED_ROWS = 16


def is_whole(burst: Burst) -> bool:
    """Whether it came from all devices and undamaged."""
    return not burst.withheld and not any(flag.code in _DAMAGE for flag in burst.flags)


@dataclass(frozen=True, slots=True)
class _Copy:
    """What is remembered of a burst."""

    position: float
    heard: Boolean
    #: Greater for the better burst.
    merit: tuple[int, bool, bool, float]
    #: `[value or error, row]`, the first rows of f.
    rows: Real

    @classmethod
    def of(cls, burst: Burst) -> "_Copy":
        assert burst.measurement is not None and burst.nmse is not None
        rows, heard = burst.results, burst.measurement.heard
        merit = int(rows.devices[0]), is_whole(burst), not rows.flagged.any(), -sum(burst.nmse)
        first = np.array([rows.f[:_COMPARED_ROWS].ravel(), rows.f_std[:_COMPARED_ROWS].ravel()])
        return cls(burst.position, heard.copy(), merit, first)

    @property
    def whole(self) -> bool:
        return self.merit[1]

    def contradicts(self, other: "_Copy") -> bool:
        """Whether both are whole, and yet hold other readings."""
        if not (self.whole and other.whole and np.array_equal(self.heard, other.heard)):
            return False
        if self.rows.shape != other.rows.shape:
            return True
        allowed = 4 * np.hypot(self.rows[1], other.rows[1])
        return bool(np.mean(np.abs(self.rows[0] - other.rows[0]) > allowed) > 0.3)


def _size(burst: Burst) -> int:
    channel = 0 if burst.measurement is None else burst.measurement.channel.nbytes
    return 4096 + channel + 8 * burst.results.f.nbytes


class Ledger:
    """`add` bursts as they are decoded, and take them with `release` and `finish`.

    With `one_run`, the senders are known not to start over.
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
        #: Different bursts with rows so far, over all runs.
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
        number, copy, highest = burst.number or 0, _Copy.of(burst), self._highest
        if highest - number >= _REMEMBERED_BURSTS:
            return True
        runs_on = following is not None and following > highest > number
        from_start = number == 0 or (number < _FIRST_FEW and number < (following or 0))
        if (earlier := self._copies.get(number)) is None:
            # Sent again after a loss, unless it lies before all that this run has had.
            return from_start and not runs_on and self._lowest - number > _FIRST_FEW
        apart = copy.position - earlier.position
        if apart < self._length or not (copy.heard & earlier.heard).any():
            return False
        if copy.contradicts(earlier):
            return True
        # A better copy of a damaged burst is sent again only where others did arrive whole.
        mends = copy.whole and not earlier.whole and any(c.whole for c in self._copies.values())
        again = None if following is None else self._copies.get(following)
        if runs_on or (mends and not (again and again.whole)):
            return False
        return from_start and (highest > number or apart > _PAUSE_S * self._profile.sample_rate)

    def _hold(self, burst: Burst, place: int) -> None:
        self._held.insert(place, burst)
        self._bytes += _size(burst)

    def _enter(self, burst: Burst) -> None:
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
        flags = (Flag(DUPLICATE, message),)
        dropped = replace(burst, flags=flags, results=Results(), nmse=None, _sums=None)
        self._hold(dropped, len(self._held))

    def _take(self, settled: Callable[[Burst], bool]) -> list[Burst]:
        taken, self._earlier_runs = self._earlier_runs, []
        while self._held and (self._bytes > _HELD_BYTES or settled(self._held[0])):
            taken.append(self._held.popleft())
            self._bytes -= _size(taken[-1])
        return taken

    def release(self) -> list[Burst]:
        """The oldest bursts, where there is no more room for them to wait."""
        return self._take(lambda _: False)

    def release_live(self, now: int, before: float = math.inf) -> list[Burst]:
        """Whole bursts at once and others after a short wait, if numbered under `before`."""
        oldest = now - _LIVE_WAIT_S * self._profile.sample_rate
        if self._suspect is not None and self._suspect.position < oldest:
            self._decide(None)

        def settled(burst: Burst) -> bool:
            waited = is_whole(burst) or burst.position < oldest
            return not len(burst.results) or (waited and (burst.number or 0) < before)

        return self._take(settled)

    def finish(self) -> list[Burst]:
        """All that still wait."""
        self._decide(None)
        return self._take(lambda _: True)


def once_each(profile: Profile, batches: Iterable[list[Burst]]) -> Iterator[list[Burst]]:
    """A recording's bursts, with each number once per run."""
    ledger = Ledger(profile)
    for bursts in batches:
        ledger.add(bursts)
        yield ledger.release()
    yield ledger.finish()
