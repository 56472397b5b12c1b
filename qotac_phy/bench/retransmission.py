"""Which burst of data goes out next, and which are still to arrive."""

import heapq
import logging
from collections import deque

from ..profile import Profile
from ..receiver.exact import mended
from ..results import Burst
from ..runs.deduplication import is_whole

log = logging.getLogger(__name__)

MAX_TRIES = 8


class RetransmissionQueue:
    """With `resend`, a burst that did not arrive whole goes out again before any new one."""

    #: Whether the bench stays up without data, and need not wait for all of its devices.
    stays_open = False
    #: Those that send data, if not all.
    devices: set[int] | None = None

    def __init__(self, profile: Profile, resend: bool) -> None:
        self._profile, self._step, self._resend = profile, profile.rows_per_burst, resend
        # Of exact rows: those that have passed in any copy from all devices.
        self._so_far: dict[int, Burst] = {}
        self._again: list[int] = []
        # How often each burst has gone out that may yet arrive.
        self._tries: dict[int, int] = {}
        #: The pairs to send in all.
        self.rows = 0
        #: Different bursts that have been ordered, and repeats of them.
        self.sent = self.resent = 0

    @property
    def empty(self) -> bool:
        return not self._again and self.sent * self._step >= self.rows

    @property
    def first_open(self) -> int:
        """Every burst before this one has arrived or is given up."""
        return next(iter(self._tries), self.sent)

    @property
    def done(self) -> bool:
        return self.empty and not self._tries

    def take(self) -> tuple[int, int, int | None]:
        """The next burst's number, its count of rows, and any first row."""
        if self._again:
            number = heapq.heappop(self._again)
            self.resent += 1
        else:
            number, self.sent = self.sent, self.sent + 1
        self._tries[number] = self._tries.get(number, 0) + 1
        return number, min(self._step, self.rows - number * self._step), None

    def settle(self, number: int, burst: Burst | None) -> None:
        if (
            burst
            and self._profile.exact
            and len(burst.results)
            and burst.results.devices[0] == self._profile.devices
        ):
            burst = self._so_far[number] = mended(
                self._profile, burst, self._so_far.get(number, burst)
            )
        if self._resend and not (burst and is_whole(burst)):
            if self._tries[number] < MAX_TRIES:
                heapq.heappush(self._again, number)
                return
            log.warning("burst %d did not arrive whole in %d tries", number, MAX_TRIES)
        del self._tries[number]
        self._so_far.pop(number, None)


class RoundQueue(RetransmissionQueue):
    """Bursts of one set of rows after another, each under a new number and sent once."""

    stays_open = True

    def __init__(self, profile: Profile) -> None:
        super().__init__(profile, resend=False)
        self._queued: deque[int] = deque()
        # By the number on the air: the burst's place in the rows.
        self._places: dict[int, int] = {}
        self._arrived: dict[int, Burst] = {}

    def enqueue(self, places: list[int], devices: set[int]) -> None:
        self._queued, self.devices = deque(places), devices

    @property
    def empty(self) -> bool:
        return not self._queued

    @property
    def done(self) -> bool:
        return not (self._queued or self._places)

    def take(self) -> tuple[int, int, int | None]:
        number, place, self.sent = self.sent, self._queued.popleft(), self.sent + 1
        self._places[number] = place
        return number, min(self._step, self.rows - place * self._step), place * self._step

    def settle(self, number: int, burst: Burst | None) -> None:
        place = self._places.pop(number, None)
        if place is not None and burst and len(burst.results):
            self._arrived[place] = burst

    def collect(self) -> dict[int, Burst]:
        """What has arrived, by its place. The rest is given up."""
        arrived, self._arrived, self._places, self._queued = self._arrived, {}, {}, deque()
        return arrived
