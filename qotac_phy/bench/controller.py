"""The access point's state machine for one device."""

import logging
import math

from ..errors import RadioError
from ..results import Burst
from .config import Bench
from .messages import DeviceConnection, Offer, Order, Request, Status, Terms
from .states import DeviceState, RadioState, State, change_state
from .tracker import Tracker

log = logging.getLogger(__name__)

# A device loses its lock after this many missed bursts in a row. One miss may be interference.
_MAX_MISSES = 3
# The pause before a failed radio is opened again, or a missed sounding burst is repeated.
_RETRY_S = 0.5


class DeviceController:
    """Start one device, lock it, and notice when it loses its lock.

    The states are listed in `states.py`. All positions, such as `now`, count samples of the access
    point's stream.
    """

    def __init__(self, bench: Bench, device: int) -> None:
        self._bench, self.device = bench, device
        self._free = bench.timing == "free"
        self._retry = _RETRY_S * bench.profile.sample_rate
        self.connection: DeviceConnection | None = None
        self.public_state = DeviceState()
        self.status = Status(state=RadioState.IDLE)
        self.request = Request()
        #: The position of the next attempt to start the device or to sound it.
        self.due = 0.0
        #: This grows by one whenever the device's earlier orders become invalid.
        self.epoch = 0
        #: The estimate of a free-running radio's clock.
        self.tracker = Tracker(bench.profile, 0)
        #: For federated learning: the update that a remote device offers, and the scaling that
        #: it still has to be told.
        self.offer: Offer | None = None
        self.terms: Terms | None = None
        self._misses = 0
        # The number of bursts that will be missing because their orders came too late.
        self._excused = 0

    @property
    def state(self) -> State:
        return self.public_state.state

    @property
    def locked(self) -> bool:
        return self.state == State.LOCKED

    def wants_sounding(self, now: int) -> bool:
        """Return True if the device should send a sounding burst now."""
        if self._free:
            return (
                self.state == State.SEARCHING and now >= self.due and self.tracker.has_time_estimate
            )
        return self.state == State.ARMED and now >= self.due

    def send_request(self, now: int) -> None:
        """Send all pending orders to the device. `receive_status` reads its answer."""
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
        """Read the device's answer, and update the state from it."""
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
                self.drop_lock(State.ABSENT, status.error, now + self._retry)
            return
        if self.state == State.STARTING and status.state == RadioState.RUNNING:
            change_state(self.public_state, State.SEARCHING)
            self.due, self.tracker = now, Tracker(self._bench.profile, now)
        elif self._free and status.slips > before.slips and self.tracker.has_measurement:
            reason = "its transmit buffer underflowed; lower duty"
            self.drop_lock(State.SEARCHING, reason, now, keep_cfo=True)
        if self._free and status.state == RadioState.RUNNING:
            self.tracker.follow_queue(status.written, now)
        if self.locked:
            self._excused += status.late - before.late
        late = [s.late + (0 if self._free else s.slips) for s in (before, status)]
        if late[1] > late[0] == 0 and self.locked:
            log.warning("device %d sends too late; lower duty or raise lead_buffers", self.device)

    def _disconnect(self, error: RadioError, now: int) -> None:
        assert self.connection is not None
        self.connection.close()
        self.connection = self.offer = None
        self.drop_lock(State.ABSENT, f"the connection to it was lost: {error}", now)

    def drop_lock(self, state: State, reason: str, due: float, keep_cfo: bool = False) -> None:
        """Fall back to an earlier state, cancel the device's orders, and try again at `due`."""
        if self.locked:
            log.warning("device %d lost its lock: %s", self.device, reason)
        change_state(self.public_state, state)
        self.due, self.request = (
            due + self.tracker.queued / 2,
            Request(cancel=True, taken=self.request.taken),
        )
        self.tracker.lose(keep_cfo)
        self.epoch += 1
        self._misses = self._excused = 0

    def arm(self) -> None:
        """Note that a timed device has been given the access point's time."""
        change_state(self.public_state, State.ARMED)

    def await_sounding(self) -> None:
        """Note that a sounding burst has been ordered, so that no second one is."""
        self.due = math.inf

    def retune(self, now: int) -> None:
        """Order the device to retune its LO. Call this only when it has no burst pending."""
        self.request.tune_hz = self.tracker.retune(now)
        self.epoch += 1

    def on_received(self, order: Order, burst: Burst) -> None:
        """Update the device's timing and CFO from a burst in which its pilots were found."""
        self.note_measurement(burst)
        if self._free:
            state = self.public_state
            assert state.delay_samples is not None and state.offset_hz is not None
            arrival = burst.position + state.delay_samples
            self.tracker.observe(order, arrival, burst.offset_hz + state.offset_hz)
            state.crystal_ppm = self.tracker.crystal_ppm
            if not self.tracker.knows_drift:
                self.due = 0
                return
        self.lock()

    def note_measurement(self, burst: Burst) -> None:
        """Store the device's SNR, delay and CFO from a burst in which its pilots were found."""
        seen, public_state, k = burst.measurement, self.public_state, self.device
        assert seen is not None
        snr_db, public_state.delay_samples, public_state.offset_hz = (
            float(values[k]) for values in (seen.snr_db, seen.delay_samples, seen.offset_hz)
        )
        # One burst's SNR scatters by about 0.5 dB, so the last ten or so are averaged.
        before = snr_db if public_state.snr_db is None or not self.locked else public_state.snr_db
        public_state.snr_db = 0.9 * before + 0.1 * snr_db
        self._misses = 0

    def lock(self) -> None:
        """Note that the device's bursts are aligned with the others'."""
        if not self.locked:
            log.info("device %d is locked", self.device)
            change_state(self.public_state, State.LOCKED)

    def on_missed(self, now: int) -> None:
        """Note that the device's pilots were not found in a burst that it was ordered to send."""
        if self._excused:  # the device skipped this burst, and its timing is still right
            self._excused -= 1
            return
        self._misses += 1
        if self.state != State.SEARCHING and self._misses >= _MAX_MISSES:
            self.drop_lock(State.SEARCHING, f"it was missing from {_MAX_MISSES} bursts", now)
        elif not self.locked:
            self.due = now + self._retry * self._free
            self.tracker.lose()


def allowed_senders(controllers: list[DeviceController], need_all: bool) -> list[DeviceController]:
    """Return the locked devices. With `need_all`, return none unless all devices are locked."""
    locked = [controller for controller in controllers if controller.locked]
    return [] if need_all and len(locked) < len(controllers) else locked
