"""The access point's side of a bench with a beacon: decide which bursts the beacons ask for.

A device that is not locked gets a ranging grant, and answers with a sounding burst alone. Its
arrival gives a Pluto's timing advance. A device with timestamps needs none, so its answer only
shows that it is present. The access point learns everything about the devices from their samples.
"""

import logging
import math
import threading
from dataclasses import dataclass, replace

import numpy as np

from ...frame.header import burst_modulus
from ...radio.base import Source, block_samples
from ...results import Burst
from ...schemes import layout_of
from ..config import REMOTE, Bench
from ..controller import DeviceController
from ..messages import Status
from ..retransmission import RetransmissionQueue
from ..states import RadioState, State, change_state
from ..wire import read_key
from .downlink import Broadcaster, Downlink
from .message import MAX_GRANTS, NOTICE_S, Beacon, Grant, Kind, TimingAdvance, beacon_period
from .settings import check_duplex

log = logging.getLogger(__name__)

# Each grant, each timing advance and the end of the run are sent in at least this many beacons.
_REPEATS = 5
# Bursts are granted for this many radio buffers at a time, so that few grants describe them.
_SPAN_BUFFERS = 5
# The silence on each side of a ranging burst. A Pluto guesses its timing to about one buffer.
_RANGING_GUARD_BUFFERS = 3
# A ranging burst is accepted this far from its place.
_RANGING_WINDOW_S = 0.3
# While data are being sent, ranging bursts are this far apart, which leaves time for the data.
_RANGING_INTERVAL_S = 0.3
# A device loses its lock after this many missed bursts in a row. One miss may be interference.
_MAX_MISSES = 3
# The data of a non-coherent scheme do not show who sent them, so sounding bursts do this often.
_SOUNDING_INTERVAL_S = 0.1
# A Pluto can retune its LO only while its queue holds no burst. The data pause for that this often.
_PAUSE_INTERVAL_S, _PAUSE_BUFFERS = 10.0, 12


@dataclass(frozen=True)
class _Slot:
    """A burst that has been granted to all devices and has not arrived yet."""

    kind: Kind
    number: int
    time: int
    #: The devices that were locked when it was granted, each with its epoch.
    senders: list[tuple[DeviceController, int]]


class BeaconScheduler:
    """The counterpart of `Scheduler` for `timing = "beacon"`, with the same methods.

    A time counts samples of the downlink, and a position counts samples of the receive stream.
    """

    def __init__(
        self,
        bench: Bench,
        source: Source,
        controllers: list[DeviceController],
        burst_queue: RetransmissionQueue,
    ) -> None:
        check_duplex(bench.access_point, source)
        self._bench, self._controllers, self.burst_queue = bench, controllers, burst_queue
        profile, layout = bench.profile, layout_of(bench.profile)
        self._rate, self._block = profile.sample_rate, block_samples(profile)
        self._beacon_period, self._layout = beacon_period(profile), layout
        self._period = math.ceil(layout.burst_samples / bench.duty)
        self._sounding_period = math.ceil(layout.sounding.burst_samples / bench.duty)
        self._modulus = min(burst_modulus(layout), burst_modulus(layout.sounding))
        # A device must know of a burst this many samples before it is due.
        self._lead = max(bench.lead_buffers * self._block, round(NOTICE_S * self._rate))
        self._slots: dict[tuple[Kind, int], _Slot] = {}
        # The time of each device's open ranging grant.
        self._ranging: dict[int, int] = {}
        self._misses = [0] * len(controllers)
        self._timed: set[int] = set()
        # The position at which a burst arrives, minus the time at which it is due.
        self._offset = 0.0
        self._cursor = self._soundings = self._last_sounding = self._last_ranging = 0
        self._last_pause = 0
        #: True once all devices have been locked at the same time. No data are sent before that.
        self.started = False
        # The downlink's thread reads the following fields, so this lock guards them.
        self._lock = threading.Lock()
        self._grants: list[Grant] = []
        self._advances: list[TimingAdvance] = []
        self._rows, self._first_open, self._end = 0, 0, False
        self._downlink = Downlink(profile, read_key(bench.key_file), self._beacon)
        self._broadcaster = Broadcaster(profile, bench.access_point, source, self._downlink)

    def close(self) -> None:
        """Tell the devices that the run has ended, and silence the downlink."""
        with self._lock:
            self._end, self._grants = True, []
        self._broadcaster.close(_REPEATS)

    def _beacon(self, number: int, run_id: int) -> Beacon:
        with self._lock:
            useful_from = number * self._beacon_period + self._lead
            self._grants = [grant for grant in self._grants if grant.last_start >= useful_from]
            return Beacon(
                run_id=run_id,
                number=number,
                grants=tuple(self._grants),
                advance=self._advances.pop(0) if self._advances else None,
                rows=self._rows,
                first_open=self._first_open,
                end=self._end,
            )

    @property
    def senders(self) -> list[DeviceController]:
        """The devices that may send data now. With `resend`, none may while one is missing."""
        locked = [controller for controller in self._controllers if controller.locked]
        everyone = len(locked) == len(self._controllers)
        return locked if everyone or (self.started and not self._bench.resend) else []

    def observe(self, burst: Burst, now: int) -> None:
        """Match a received burst with its grant."""
        if burst.number is None:
            return
        kind = Kind.DATA if len(burst.results) or burst.withheld else Kind.SOUNDING
        heard, key = _devices_heard(burst), (kind, burst.number % self._modulus)
        slot = self._slots.get(key)
        if slot is None:
            if kind == Kind.SOUNDING and len(heard) == 1:
                self._range(self._controllers[heard[0]], burst)
            return
        complete = self._shows_devices(slot) and all(c.device in heard for c, _ in slot.senders)
        in_place = abs(burst.position - slot.time - self._offset) < self._period / 2
        # After an underflow, a device's bursts arrive late and alone, and they are ignored here.
        # After an overflow at the access point, all devices' bursts arrive early together.
        if complete and not in_place:
            self._offset = burst.position - slot.time
        if complete or in_place:
            self._settle(self._slots.pop(key), burst)

    def _shows_devices(self, slot: _Slot) -> bool:
        return self._layout.coherent or slot.kind == Kind.SOUNDING

    def _range(self, controller: DeviceController, burst: Burst) -> None:
        """Lock a device from its ranging burst, and send it a timing advance if it needs one."""
        assert burst.measurement is not None and burst.number is not None
        k = controller.device
        if k not in self._ranging:
            return
        arrival = burst.position + float(burst.measurement.delay_samples[k])
        error = arrival - self._ranging[k] - self._offset
        if abs(error) > _RANGING_WINDOW_S * self._rate:
            return
        time, (bursts, timed) = self._ranging.pop(k), divmod(burst.number % self._modulus, 2)
        locked = [other for other in self._controllers if other.locked]
        if not locked or (timed and not any(other.device in self._timed for other in locked)):
            # The first device sets the timing. So does the first one that takes no advance.
            self._offset, error = self._offset + error, 0.0
            for other in locked:
                self._drop_lock(other, f"it must take the timing of device {k}")
        if timed and abs(error) > self._layout.max_delay_spread_samples:
            log.warning(
                "device %d arrives %.1f µs after the others. Add that to its latency_us, or to "
                "--latency-us of qotac follow",
                k,
                1e6 * error / self._rate,
            )
            return
        (self._timed.add if timed else self._timed.discard)(k)
        if not timed:
            with self._lock:
                self._advances += [TimingAdvance(k, time, error)] * _REPEATS
        if self._bench.devices[k].radio == REMOTE:
            rows = bursts * self._bench.profile.rows_per_burst or 2**62
            controller.status = Status(state=RadioState.RUNNING, rows=rows)
        log.info("device %d is locked", k)
        change_state(controller.public_state, State.LOCKED)
        self._note_heard(controller, burst)

    def _note_heard(self, controller: DeviceController, burst: Burst) -> None:
        seen, state, k = burst.measurement, controller.public_state, controller.device
        assert seen is not None
        state.snr_db, state.delay_samples, state.offset_hz = (
            float(values[k]) for values in (seen.snr_db, seen.delay_samples, seen.offset_hz)
        )
        self._misses[k] = 0

    def _drop_lock(self, controller: DeviceController, reason: str) -> None:
        log.warning("device %d lost its lock: %s", controller.device, reason)
        change_state(controller.public_state, State.SEARCHING)
        controller.epoch, controller.due = controller.epoch + 1, 0

    def _settle(self, slot: _Slot, burst: Burst | None) -> None:
        heard = _devices_heard(burst)
        for controller, epoch in slot.senders if self._shows_devices(slot) else ():
            if epoch != controller.epoch:
                continue
            if burst and controller.device in heard:
                self._note_heard(controller, burst)
                continue
            self._misses[controller.device] += 1
            if self._misses[controller.device] >= _MAX_MISSES:
                self._drop_lock(controller, f"it was missing from {_MAX_MISSES} bursts")
        if slot.kind == Kind.DATA:
            self.burst_queue.settle(slot.number, burst)

    def expire(self, decoded: int) -> None:
        """Count as lost the bursts that should have arrived before position `decoded`."""
        longest = max(self._layout.burst_samples, self._layout.sounding.burst_samples)
        overdue = decoded - self._offset - longest - 3 * self._block
        for key in [key for key, slot in self._slots.items() if slot.time < overdue]:
            self._settle(self._slots.pop(key), None)
        overdue -= _RANGING_WINDOW_S * self._rate
        self._ranging = {k: time for k, time in self._ranging.items() if time >= overdue}

    def plan(self, now: int) -> None:
        """Grant the next bursts. `now` is the newest position of the receive stream."""
        self._broadcaster.keep_running()
        if (on_air := self._broadcaster.on_air) is None:
            return
        if not any(controller.locked for controller in self._controllers):
            self._offset = now - on_air
        senders = self.senders
        self.started |= bool(senders)
        with self._lock:
            self._rows, self._first_open = self.burst_queue.rows, self.burst_queue.first_open
            horizon = self._downlink.position + self._lead + _REPEATS * self._beacon_period
            if self._cursor > horizon + _SPAN_BUFFERS * self._block:
                return
            self._cursor = max(self._cursor, horizon)
            self._grant_ranging(busy=bool(senders))
            if senders:
                self._grant_data(senders, horizon + 2 * _SPAN_BUFFERS * self._block)

    def _grant_ranging(self, busy: bool) -> None:
        """Give a ranging grant to the device that has waited longest for one."""
        waiting = [c for c in self._controllers if not (c.locked or c.device in self._ranging)]
        too_soon = busy and self._cursor - self._last_ranging < _RANGING_INTERVAL_S * self._rate
        if not waiting or too_soon or len(self._grants) >= MAX_GRANTS:
            return
        controller, guard = min(waiting, key=lambda c: c.due), _RANGING_GUARD_BUFFERS * self._block
        controller.due = self._ranging[controller.device] = time = self._cursor + guard
        self._grants.append(Grant(Kind.RANGING, time, device=controller.device))
        self._cursor = self._last_ranging = time + guard + self._sounding_period

    def _grant_data(self, senders: list[DeviceController], until: int) -> None:
        if self._cursor - self._last_pause > _PAUSE_INTERVAL_S * self._rate:
            self._cursor = self._last_pause = self._cursor + _PAUSE_BUFFERS * self._block
        epochs, earlier = [(c, c.epoch) for c in senders], len(self._grants)
        while self._cursor < until and not self.burst_queue.empty:
            if len(self._grants) >= MAX_GRANTS:
                return
            since_s = (self._cursor - self._last_sounding) / self._rate
            if not self._layout.coherent and since_s >= _SOUNDING_INTERVAL_S:
                # These numbers count down from the largest, to differ from those of ranging bursts.
                self._soundings += 1
                kind, period = Kind.SOUNDING, self._sounding_period
                number = self._modulus - 1 - self._soundings % 256
                self._last_sounding = self._cursor + period
            else:
                kind, period, number = Kind.DATA, self._period, self.burst_queue.take()[0]
            last = self._grants[-1] if len(self._grants) > earlier else None
            if last and last.kind == kind == Kind.DATA and last.number + last.count == number:
                self._grants[-1] = replace(last, count=last.count + 1)
            else:
                self._grants.append(Grant(kind, self._cursor, number, 1, period))
            self._slots[kind, number % self._modulus] = _Slot(kind, number, self._cursor, epochs)
            self._cursor += period


def _devices_heard(burst: Burst | None) -> list[int]:
    if burst is None or burst.measurement is None:
        return []
    return np.flatnonzero(~np.isnan(burst.measurement.snr_db)).tolist()
