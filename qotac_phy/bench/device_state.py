"""The access point's view of one device: its link, its state and its lock."""

import logging
import math

from ..errors import RadioError
from ..results import Burst
from .config import Bench
from .messages import DeviceLink, Offer, Order, Request, Status, Terms
from .states import DeviceState, RadioState, State
from .tracker import Tracker

log = logging.getLogger(__name__)

_MISSES = 3
_RETRY_S = 0.5


class Member:
    """Positions are samples of the access point's stream."""

    def __init__(self, bench: Bench, device: int) -> None:
        self._bench, self.device = bench, device
        self._free = bench.timing == "free"
        self._retry = _RETRY_S * bench.profile.sample_rate
        self.link: DeviceLink | None = None
        self.view = DeviceState()
        self.status = Status(state=RadioState.IDLE)
        self.request = Request()
        #: When the next attempt to start or find it is due.
        self.due = 0.0
        #: Counts the times that its earlier orders became void.
        self.epoch = 0
        #: Follows a free-running radio.
        self.tracker = Tracker(bench.profile, 0)
        #: A remote device's update for a link, and what it has yet to be told about it.
        self.offer: Offer | None = None
        self.terms: Terms | None = None
        self._misses = 0

    @property
    def state(self) -> State:
        return self.view.state

    @property
    def locked(self) -> bool:
        return self.state == State.LOCKED

    def wants_probe(self, now: int) -> bool:
        if self._free:
            return self.state == State.SEARCHING and now >= self.due and self.tracker.can_aim
        return self.state == State.ARMED and now >= self.due

    def ask(self, now: int) -> None:
        """Send what has been asked of it. `listen` takes the answer."""
        if self.link is None:
            return
        request, self.request = self.request, Request()
        request.settle, request.terms, self.terms = self._bench.lockstep, self.terms, None
        if self.state == State.ABSENT and now >= self.due:
            request.start, request.seed = "free" if self._free else "timed", self._bench.seed
            self.view._step(State.STARTING)
        try:
            self.link.send(request)
        except RadioError as error:
            self._hang_up(error, now)

    def listen(self, now: int) -> None:
        """Follow what it reports."""
        if self.link is None:
            return
        try:
            before, self.status = self.status, self.link.receive()
        except RadioError as error:
            self._hang_up(error, now)
            return
        status = self.status
        if isinstance(status.offer, Offer):
            self.offer = status.offer
        if status.state == RadioState.FAILED:
            if self.state != State.ABSENT:
                self._give_up(State.ABSENT, status.error, now + self._retry)
            return
        if self.state == State.STARTING and status.state == RadioState.RUNNING:
            self.view._step(State.SEARCHING)
            self.due, self.tracker = now, Tracker(self._bench.profile, now)
        elif self._free and status.slips > before.slips and self.tracker.has_heard:
            self._give_up(State.SEARCHING, "its stream ran dry; lower duty", now)
        if self._free and status.state == RadioState.RUNNING:
            self.tracker.follow_queue(status.written, now)
        late = [s.late + (0 if self._free else s.slips) for s in (before, status)]
        if late[1] > late[0] == 0 and self.locked:
            log.warning("device %d sends too late; lower duty or raise lead_buffers", self.device)

    def _hang_up(self, error: RadioError, now: int) -> None:
        assert self.link is not None
        self.link.close()
        self.link = self.offer = None
        self._give_up(State.ABSENT, f"its host is gone: {error}", now)

    def _give_up(self, state: State, reason: str, due: float) -> None:
        if self.locked:
            log.warning("device %d lost its lock: %s", self.device, reason)
        self.view._step(state)
        self.due, self.request = (
            due + self.tracker.queued / 2,
            Request(cancel=True, taken=self.request.taken),
        )
        self.tracker.lose()
        self.epoch += 1
        self._misses = 0

    def arm(self) -> None:
        """A timed device has been given the time."""
        self.view._step(State.ARMED)

    def probing(self) -> None:
        """A probe is on its way, so no other is due."""
        self.due = math.inf

    def retune(self, now: int) -> None:
        """Have it move its oscillator. None of its bursts may be on their way."""
        self.request.tune_hz = self.tracker.retune(now)
        self.epoch += 1

    def heard(self, order: Order, burst: Burst) -> None:
        seen, view, k = burst.measurement, self.view, self.device
        assert seen is not None
        view.snr_db, view.delay_samples, view.offset_hz = (
            float(values[k]) for values in (seen.snr_db, seen.delay_samples, seen.offset_hz)
        )
        self._misses = 0
        if self._free:
            arrival = burst.position + view.delay_samples
            self.tracker.observe(order, arrival, burst.offset_hz + view.offset_hz)
            view.crystal_ppm = self.tracker.crystal_ppm
            if not self.tracker.knows_drift:
                self.due = 0
                return
        if not self.locked:
            log.info("device %d is locked", k)
            view._step(State.LOCKED)

    def missed(self, now: int) -> None:
        self._misses += 1
        if self.state != State.SEARCHING and self._misses >= _MISSES:
            self._give_up(State.SEARCHING, f"not heard in {_MISSES} bursts", now)
        elif not self.locked:
            self.due = now + self._retry * self._free
            self.tracker.lose()
