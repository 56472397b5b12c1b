"""The access point's public_state of one device: its link, its state and its lock."""

import logging
import math

from ..errors import RadioError
from ..results import Burst
from .config import Bench
from .messages import DeviceConnection, Offer, Order, Request, Status, Terms
from .states import DeviceState, RadioState, State, change_state
from .tracker import Tracker

log = logging.getLogger(__name__)

_MAX_MISSES = 3
_RETRY_S = 0.5


class DeviceController:
    """Positions are samples of the access point's stream."""

    def __init__(self, bench: Bench, device: int) -> None:
        self._bench, self.device = bench, device
        self._free = bench.timing == "free"
        self._retry = _RETRY_S * bench.profile.sample_rate
        self.connection: DeviceConnection | None = None
        self.public_state = DeviceState()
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
        return self.public_state.state

    @property
    def locked(self) -> bool:
        return self.state == State.LOCKED

    def wants_sounding(self, now: int) -> bool:
        if self._free:
            return (
                self.state == State.SEARCHING and now >= self.due and self.tracker.has_time_estimate
            )
        return self.state == State.ARMED and now >= self.due

    def send_request(self, now: int) -> None:
        """Send what has been asked of it. `listen` takes the answer."""
        if self.connection is None:
            return
        request, self.request = self.request, Request()
        request.settle, request.terms, self.terms = self._bench.lockstep, self.terms, None
        if self.state == State.ABSENT and now >= self.due:
            request.start, request.seed = "free" if self._free else "timed", self._bench.seed
            change_state(self.public_state, State.STARTING)
        try:
            self.connection.send(request)
        except RadioError as error:
            self._disconnect(error, now)

    def receive_status(self, now: int) -> None:
        """Follow what it reports."""
        if self.connection is None:
            return
        try:
            before, self.status = self.status, self.connection.receive()
        except RadioError as error:
            self._disconnect(error, now)
            return
        status = self.status
        if isinstance(status.offer, Offer):
            self.offer = status.offer
        if status.state == RadioState.FAILED:
            if self.state != State.ABSENT:
                self._drop_lock(State.ABSENT, status.error, now + self._retry)
            return
        if self.state == State.STARTING and status.state == RadioState.RUNNING:
            change_state(self.public_state, State.SEARCHING)
            self.due, self.tracker = now, Tracker(self._bench.profile, now)
        elif self._free and status.slips > before.slips and self.tracker.has_measurement:
            self._drop_lock(State.SEARCHING, "its stream ran dry; lower duty", now)
        if self._free and status.state == RadioState.RUNNING:
            self.tracker.follow_queue(status.written, now)
        late = [s.late + (0 if self._free else s.slips) for s in (before, status)]
        if late[1] > late[0] == 0 and self.locked:
            log.warning("device %d sends too late; lower duty or raise lead_buffers", self.device)

    def _disconnect(self, error: RadioError, now: int) -> None:
        assert self.connection is not None
        self.connection.close()
        self.connection = self.offer = None
        self._drop_lock(State.ABSENT, f"its host is gone: {error}", now)

    def _drop_lock(self, state: State, reason: str, due: float) -> None:
        if self.locked:
            log.warning("device %d lost its lock: %s", self.device, reason)
        change_state(self.public_state, state)
        self.due, self.request = (
            due + self.tracker.queued / 2,
            Request(cancel=True, taken=self.request.taken),
        )
        self.tracker.lose()
        self.epoch += 1
        self._misses = 0

    def arm(self) -> None:
        """A timed device has been given the time."""
        change_state(self.public_state, State.ARMED)

    def await_sounding(self) -> None:
        """A sounding is on its way, so no other is due."""
        self.due = math.inf

    def retune(self, now: int) -> None:
        """Have it move its oscillator. None of its bursts may be on their way."""
        self.request.tune_hz = self.tracker.retune(now)
        self.epoch += 1

    def on_received(self, order: Order, burst: Burst) -> None:
        seen, public_state, k = burst.measurement, self.public_state, self.device
        assert seen is not None
        public_state.snr_db, public_state.delay_samples, public_state.offset_hz = (
            float(values[k]) for values in (seen.snr_db, seen.delay_samples, seen.offset_hz)
        )
        self._misses = 0
        if self._free:
            arrival = burst.position + public_state.delay_samples
            self.tracker.observe(order, arrival, burst.offset_hz + public_state.offset_hz)
            public_state.crystal_ppm = self.tracker.crystal_ppm
            if not self.tracker.knows_drift:
                self.due = 0
                return
        if not self.locked:
            log.info("device %d is locked", k)
            change_state(public_state, State.LOCKED)

    def on_missed(self, now: int) -> None:
        self._misses += 1
        if self.state != State.SEARCHING and self._misses >= _MAX_MISSES:
            self._drop_lock(State.SEARCHING, f"not heard in {_MAX_MISSES} bursts", now)
        elif not self.locked:
            self.due = now + self._retry * self._free
            self.tracker.lose()
