"""The access point's side of a bench with a beacon: decide which bursts the beacons ask for.

A device that is not locked gets a ranging grant, and answers with a sounding burst while all others
are silent. This burst's arrival gives a Pluto's timing advance. A device with timestamps needs no
advance, so its answer only shows that it is present. The access point learns everything about the
devices from their samples.
"""

import logging
import math
import statistics
import threading
from dataclasses import dataclass, replace

import numpy as np

from ...frame.header import burst_modulus
from ...radio.base import Source, block_samples
from ...results import Burst
from ...schemes import layout_of
from ..config import REMOTE, Bench
from ..controller import DeviceController, allowed_senders
from ..messages import Status
from ..retransmission import RetransmissionQueue
from ..states import RadioState, State
from ..wire import read_key
from .downlink import Broadcaster, Downlink
from .message import (
    MAX_GRANTS,
    NOTICE_S,
    UNLIMITED_ROWS,
    Beacon,
    Grant,
    GrantKind,
    TimingAdvance,
    beacon_period,
    read_ranging_number,
)
from .settings import check_duplex

log = logging.getLogger(__name__)

# Each grant, each timing advance and the end of the run are sent in at least this many beacons.
_REPEATS = 5
# Bursts are granted for this many radio buffers at a time, so that a few grants describe them all.
_SPAN_BUFFERS = 5
# The silence on each side of a ranging burst. A Pluto knows its timing to about one buffer.
_RANGING_GUARD_BUFFERS = 3
# A ranging burst is accepted if it arrives within this time of its grant.
_RANGING_WINDOW_S = 0.3
# While data are being sent, ranging bursts are this far apart, which leaves time for the data.
_RANGING_INTERVAL_S = 0.3
# The data bursts of a non-coherent scheme have no pilots, so they do not show which devices sent
# them. All devices then also send a sounding burst at this interval.
_SOUNDING_INTERVAL_S = 0.1
# A Pluto can retune its LO only while its queue holds no burst. So at this interval, the data pause
# for this many buffers.
_PAUSE_INTERVAL_S, _PAUSE_BUFFERS = 10.0, 12


@dataclass(frozen=True)
class _Slot:
    """A burst that has been granted to all devices and has not arrived yet."""

    kind: GrantKind
    number: int
    time: int
    #: The devices that were locked when it was granted, each with its epoch.
    senders: list[tuple[DeviceController, int]]


class BeaconScheduler:
    """The scheduler of a bench with `timing = "beacon"`. It has the methods of `Scheduler`.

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
        self._slots: dict[tuple[GrantKind, int], _Slot] = {}
        # The time of each ranging grant that has not been answered yet, by device.
        self._ranging_times: dict[int, int] = {}
        # The locked devices whose radios have timestamps, and so take no timing advance.
        self._with_timestamps: set[int] = set()
        # The position at which a burst arrives, minus the time at which it is due.
        self._offset = 0.0
        # The first time that has not been granted yet.
        self._cursor = 0
        # The times at which the last pause, the last sounding burst of all devices, and each
        # device's last ranging grant end.
        self._last_pause = self._last_sounding = 0
        self._last_ranging = [0] * len(controllers)
        self._soundings = 0
        #: True once all devices have been locked at the same time. No data are sent before that.
        self.started = False
        # The downlink's thread reads the following fields, so this lock guards them.
        self._content_lock = threading.Lock()
        self._grants: list[Grant] = []
        self._advances: list[TimingAdvance] = []
        self._rows, self._first_open, self._end = 0, 0, False
        self._downlink = Downlink(profile, read_key(bench.key_file), self._beacon)
        self._broadcaster = Broadcaster(profile, bench.access_point, source, self._downlink)

    def close(self) -> None:
        """Tell the devices that the run has ended, and silence the downlink."""
        with self._content_lock:
            self._end, self._grants = True, []
        self._broadcaster.close(_REPEATS)

    def _beacon(self, number: int, run_id: int) -> Beacon:
        """Return the content of the next beacon. The downlink's thread calls this."""
        with self._content_lock:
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
        return allowed_senders(self._controllers, self._bench.resend or not self.started)

    def observe(self, burst: Burst, now: int) -> None:
        """Match a received burst with its grant."""
        if burst.number is None:
            return
        kind = GrantKind.DATA if len(burst.results) or burst.withheld else GrantKind.SOUNDING
        arrivals, key = _arrivals(burst), (kind, burst.number % self._modulus)
        slot = self._slots.get(key)
        if slot is None:
            if kind == GrantKind.SOUNDING and len(arrivals) == 1:
                self._lock_from_ranging(burst, now)
            return
        if self._has_pilots(slot) and all(c.device in arrivals for c, _ in slot.senders):
            # After the access point has lost samples, all devices' bursts shift together.
            offset = statistics.fmean(arrivals[c.device] for c, _ in slot.senders) - slot.time
            if abs(offset - self._offset) > self._layout.max_delay_spread_samples:
                self._offset = offset
        elif abs(burst.position - slot.time - self._offset) >= self._period / 2:
            return  # After an underflow, a device's bursts arrive late and alone. Ignore them.
        self._settle(self._slots.pop(key), burst, now)

    def _has_pilots(self, slot: _Slot) -> bool:
        return self._layout.coherent or slot.kind == GrantKind.SOUNDING

    def _lock_from_ranging(self, burst: Burst, now: int) -> None:
        """Lock a device from its ranging burst, and send it a timing advance if it needs one."""
        assert burst.number is not None
        ((k, arrival),) = _arrivals(burst).items()
        if k not in self._ranging_times:
            return
        error = arrival - self._ranging_times[k] - self._offset
        if abs(error) > _RANGING_WINDOW_S * self._rate:
            return
        time, controller = self._ranging_times.pop(k), self._controllers[k]
        bursts, has_timestamps = read_ranging_number(burst.number % self._modulus)
        locked = [other for other in self._controllers if other.locked]
        others_have_timestamps = any(other.device in self._with_timestamps for other in locked)
        if not locked or (has_timestamps and not others_have_timestamps):
            # The first device sets the timing. A device with timestamps takes no timing advance,
            # so the first of those also sets the timing, and any Plutos must then follow it.
            self._offset, error = self._offset + error, 0.0
            for other in locked:
                other.drop_lock(State.SEARCHING, f"it must take the timing of device {k}", now)
        if not has_timestamps:
            self._with_timestamps.discard(k)
            with self._content_lock:
                self._advances += [TimingAdvance(k, time, error)] * _REPEATS
        elif abs(error) <= self._layout.max_delay_spread_samples:
            self._with_timestamps.add(k)
        else:
            log.warning(
                "device %d arrives %.1f µs after the others. Add this to its latency_us, or to "
                "--latency-us of qotac follow",
                k,
                1e6 * error / self._rate,
            )
            return
        if self._bench.devices[k].radio == REMOTE:
            rows = bursts * self._bench.profile.rows_per_burst or UNLIMITED_ROWS
            controller.status = Status(state=RadioState.RUNNING, rows=rows)
        controller.note_measurement(burst)
        controller.lock()

    def _settle(self, slot: _Slot, burst: Burst | None, now: int) -> None:
        """Pass the outcome of a granted burst to its senders and to the queue."""
        arrivals = _arrivals(burst) if burst else {}
        for controller, epoch in slot.senders if self._has_pilots(slot) else ():
            if epoch != controller.epoch:
                continue
            if burst and controller.device in arrivals:
                controller.note_measurement(burst)
            else:
                controller.on_missed(now)
        if slot.kind == GrantKind.DATA:
            self.burst_queue.settle(slot.number, burst)

    def expire(self, decoded: int) -> None:
        """Count as lost the bursts that should have arrived before position `decoded`."""
        longest = max(self._layout.burst_samples, self._layout.sounding.burst_samples)
        overdue = decoded - self._offset - longest - 3 * self._block
        for key in [key for key, slot in self._slots.items() if slot.time < overdue]:
            self._settle(self._slots.pop(key), None, decoded)
        overdue -= _RANGING_WINDOW_S * self._rate
        self._ranging_times = {k: t for k, t in self._ranging_times.items() if t >= overdue}

    def plan(self, now: int) -> None:
        """Grant the next bursts. `now` is the newest position of the receive stream."""
        self._broadcaster.keep_running()
        if (transmit_time := self._broadcaster.transmit_time) is None:
            return
        if not any(controller.locked for controller in self._controllers):
            # This value is coarse. The first ranging burst makes it exact.
            self._offset = now - transmit_time
        senders = self.senders
        self.started |= bool(senders)
        with self._content_lock:
            self._rows, self._first_open = self.burst_queue.rows, self.burst_queue.first_open
            # The earliest time that can still be announced in `_REPEATS` beacons.
            horizon = self._downlink.position + self._lead + _REPEATS * self._beacon_period
            if self._cursor > horizon + _SPAN_BUFFERS * self._block:
                return
            self._cursor = max(self._cursor, horizon)
            self._grant_ranging(sending_data=bool(senders))
            if senders:
                self._grant_data(senders, horizon + 2 * _SPAN_BUFFERS * self._block)

    def _grant_ranging(self, sending_data: bool) -> None:
        """Give a ranging grant to the device that has waited longest for one."""
        waiting = [
            c.device for c in self._controllers if not (c.locked or c.device in self._ranging_times)
        ]
        since_s = (self._cursor - max(self._last_ranging)) / self._rate
        too_soon = sending_data and since_s < _RANGING_INTERVAL_S
        if not waiting or too_soon or len(self._grants) >= MAX_GRANTS:
            return
        device = min(waiting, key=self._last_ranging.__getitem__)
        guard = _RANGING_GUARD_BUFFERS * self._block
        self._ranging_times[device] = time = self._cursor + guard
        self._grants.append(Grant(GrantKind.RANGING, time, device=device))
        self._cursor = self._last_ranging[device] = time + guard + self._sounding_period

    def _grant_data(self, senders: list[DeviceController], until: int) -> None:
        """Grant bursts of data up to the time `until`. Consecutive bursts share one grant."""
        if self._cursor - self._last_pause > _PAUSE_INTERVAL_S * self._rate:
            self._cursor = self._last_pause = self._cursor + _PAUSE_BUFFERS * self._block
        epochs, old_grants = [(c, c.epoch) for c in senders], len(self._grants)
        while self._cursor < until and not self.burst_queue.empty:
            if len(self._grants) >= MAX_GRANTS:
                return
            since_s = (self._cursor - self._last_sounding) / self._rate
            if not self._layout.coherent and since_s >= _SOUNDING_INTERVAL_S:
                # These numbers count down from the largest, to differ from those of ranging bursts.
                self._soundings += 1
                kind, period = GrantKind.SOUNDING, self._sounding_period
                number = self._modulus - 1 - self._soundings % 256
                self._last_sounding = self._cursor + period
            else:
                kind, period, number = GrantKind.DATA, self._period, self.burst_queue.take()[0]
            last = self._grants[-1] if len(self._grants) > old_grants else None
            if last and last.kind == kind == GrantKind.DATA and last.number + last.count == number:
                self._grants[-1] = replace(last, count=last.count + 1)
            else:
                self._grants.append(Grant(kind, self._cursor, number, 1, period))
            self._slots[kind, number % self._modulus] = _Slot(kind, number, self._cursor, epochs)
            self._cursor += period


def _arrivals(burst: Burst) -> dict[int, float]:
    """Return the position at which the burst arrived from each device whose pilots were found."""
    if (measured := burst.measurement) is None:
        return {}
    heard = np.flatnonzero(~np.isnan(measured.snr_db)).tolist()
    return {k: burst.position + float(measured.delay_samples[k]) for k in heard}
