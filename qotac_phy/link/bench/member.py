"""The access point's view of one device: its link, its state and its lock."""

import logging
import math
from dataclasses import dataclass

from ...errors import RadioError
from ...radio.base import block_samples
from ...results import Burst
from .config import Bench
from .messages import DeviceLink, Order, Request, Status
from .tracker import Tracker

log = logging.getLogger(__name__)

_MISSES = 3
_RETRY_S = 0.5
# At most this many buffers lie between a device's writing a sample and its going out.
_QUEUED_BUFFERS = 6


@dataclass
class DeviceState:
    """A line of the bench's display.

    `state` runs absent, starting, searching, armed and locked. An armed device is ordered to
    send, but has not been heard yet.
    """

    state: str = "absent"
    snr_db: float | None = None
    #: Its errors against the other devices, in the last burst.
    delay_samples: float | None = None
    offset_hz: float | None = None
    crystal_ppm: float | None = None
    bursts_heard: int = 0
    locks: int = 0


class Member:
    """Positions are samples of the access point's stream."""

    def __init__(self, bench: Bench, device: int) -> None:
        self._bench, self._profile, self.device = bench, bench.profile, device
        self.link: DeviceLink | None = None
        self.view = DeviceState()
        self.status = Status(state="idle")
        self.request = Request()
        #: When the next attempt to start or find it is due.
        self.due = 0.0
        #: Counts the times that it was given up, so that older orders can be told from newer.
        self.epoch = 0
        self._tracker = Tracker(bench.profile)
        self._misses, self._origin = 0, 0.0

    @property
    def ready(self) -> bool:
        return self.view.state in ("armed", "locked")

    def exchange(self, now: int) -> None:
        """Send what has been asked of it, and follow what it reports."""
        if self.link is None:
            return
        request, self.request = self.request, Request()
        request.settle = self._bench.lockstep
        if self.view.state == "absent" and now >= self.due:
            request.start, request.seed = self._bench.timing, self._bench.seed  # type: ignore[assignment]
            self.view.state = "starting"
        try:
            before, self.status = self.status, self.link.exchange(request)
        except RadioError as error:
            self.link.close()
            self.link = None
            self._give_up("absent", f"its host is gone: {error}", now)
            return
        if self.status.state == "failed":
            if self.view.state != "absent":
                self._give_up("absent", self.status.error, now + self._retry)
        elif self.view.state == "starting" and self.status.state == "running":
            self.view.state, self.due = "searching", now
            self._guess_origin(now)
        elif self.ready and self._bench.timing == "free" and self.status.slips > before.slips:
            self._give_up("searching", "its stream ran dry", now)
        if (self.status.slips, self.status.late) != (before.slips, before.late):
            self._guess_origin(now)
        timed = self._bench.timing == "timed"
        if self.status.late + timed * self.status.slips > before.late + timed * before.slips == 0:
            log.warning("device %d sends too late; lower duty or raise lead_buffers", self.device)

    def _guess_origin(self, now: int) -> None:
        """Where its stream's first sample arrived, to within a few buffers."""
        queued = _QUEUED_BUFFERS * block_samples(self._profile)
        self._origin = float(now - max(self.status.written - queued, 0))

    @property
    def _retry(self) -> float:
        return _RETRY_S * self._profile.sample_rate

    def _give_up(self, state: str, reason: str, due: float) -> None:
        if self.view.state == "locked":
            log.warning("device %d lost its lock: %s", self.device, reason)
        self.view.state, self.due = state, due
        self.request, self._tracker = Request(cancel=True), Tracker(self._profile)
        self.epoch += 1
        self._misses = 0

    def probe(self, number: int, target: float) -> Order:
        """An order for a burst near `target`, from a device whose timing is still unknown."""
        self.due = math.inf
        return Order(number=number, count=0, at=target - self._origin)

    def steer(self, target: float) -> tuple[float, float, float]:
        return self._tracker.steer(target)

    def heard(self, order: Order, burst: Burst) -> None:
        seen, view, k = burst.measurement, self.view, self.device
        assert seen is not None
        view.snr_db, view.delay_samples, view.offset_hz = (
            float(values[k]) for values in (seen.snr_db, seen.delay_samples, seen.offset_hz)
        )
        if self._bench.timing == "free":
            arrival = burst.position + view.delay_samples
            self._tracker.observe(order, arrival, burst.offset_hz + view.offset_hz)
            self._origin = arrival - order.at
            view.crystal_ppm = self._tracker.crystal_ppm
            if not self._tracker.knows_drift:
                self.due = 0
                return
        if view.state != "locked":
            log.info("device %d is locked", k)
            view.state, view.locks = "locked", view.locks + 1
        view.bursts_heard += order.count > 0
        self._misses = 0

    def missed(self, now: int) -> None:
        self._misses += 1
        if self.view.state == "searching":
            self.due = now + self._retry
            self._guess_origin(now)
        elif self.ready and self._misses >= _MISSES:
            self._give_up("searching", f"not heard in {_MISSES} bursts", now)
