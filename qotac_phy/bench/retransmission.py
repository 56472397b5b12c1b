"""Choose which burst of data is sent next, and keep track of those that have not arrived."""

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
    """A selective-repeat ARQ queue of burst numbers.

    With `resend`, a burst that did not arrive complete is sent again before any new burst.
    """

    #: If True, the bench keeps its devices locked without data, and does not wait for all of them.
    stays_open = False
    #: The devices that send data, or None for all.
    devices: set[int] | None = None

    def __init__(self, profile: Profile, resend: bool) -> None:
        self._profile, self._step, self._resend = profile, profile.rows_per_burst, resend
        # For exact results: each burst with the rows that have passed their checksum in any copy.
        self._so_far: dict[int, Burst] = {}
        self._again: list[int] = []
        # For each burst that is still expected: how often it has been sent.
        self._tries: dict[int, int] = {}
        #: The total number of rows to send.
        self.rows = 0
        #: The numbers of first transmissions and of retransmissions.
        self.sent = self.resent = 0

    @property
    def empty(self) -> bool:
        return not self._again and self.sent * self._step >= self.rows

    @property
    def first_open(self) -> int:
        """The lowest burst number that has neither arrived nor been given up."""
        return next(iter(self._tries), self.sent)

    @property
    def done(self) -> bool:
        return self.empty and not self._tries

    def take(self) -> tuple[int, int, int | None]:
        """Return the next burst's number, its number of rows, and the index of its first row.

        The index is None if it follows from the burst's number.
        """
        if self._again:
            number = heapq.heappop(self._again)
            self.resent += 1
        else:
            number, self.sent = self.sent, self.sent + 1
        self._tries[number] = self._tries.get(number, 0) + 1
        return number, min(self._step, self.rows - number * self._step), None

    def settle(self, number: int, burst: Burst | None) -> None:
        """Record the outcome of one transmission. `burst` is None if nothing arrived."""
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
    """The queue for federated learning, where each round brings a new set of rows.

    Every transmission gets a new burst number. The caller decides what to send again.
    """

    stays_open = True

    def __init__(self, profile: Profile) -> None:
        super().__init__(profile, resend=False)
        self._queued: deque[int] = deque()
        # For each transmitted burst number: the burst's place in the round.
        self._places: dict[int, int] = {}
        self._arrived: dict[int, Burst] = {}

    def enqueue(self, places: list[int], devices: set[int]) -> None:
        """Order these bursts of the round, counted from 0, from these devices."""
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
        """Return the bursts that have arrived, by their place in the round, and drop the rest."""
        arrived, self._arrived, self._places, self._queued = self._arrived, {}, {}, deque()
        return arrived
