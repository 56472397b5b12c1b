"""Decide who sends when: probes in turns to lock, then bursts together."""

import math
from dataclasses import dataclass

import numpy as np

from ...errors import RadioError
from ...frame.header import burst_modulus
from ...frame.layout import layout_of
from ...radio.base import Source, block_samples
from ...results import Burst
from ..feedback import Feedback, Precoding
from .config import Bench
from .member import Member
from .messages import Order

# A probe is aimed this many buffers into a quiet window of that many.
_PROBE_AIM, _PROBE_WINDOW = 2, 6
_ORDERS_PER_STEP = 200
_SECOND_NS = 10**9


@dataclass(frozen=True)
class _Slot:
    deadline: float
    #: Each sender, with its epoch at the time and its order.
    senders: list[tuple[Member, int, Order]]
    precoding: Precoding | None = None


class Scheduler:
    """Call `observe` with each burst and `plan` after each block."""

    def __init__(self, bench: Bench, source: Source, members: list[Member]) -> None:
        self._bench, self._source, self._members = bench, source, members
        self._profile, layout = bench.profile, layout_of(bench.profile)
        self._block = block_samples(bench.profile)
        self._period = math.ceil(layout.burst_samples / bench.duty)
        self._modulus = burst_modulus(layout)
        self._feedback = None if bench.profile.precoding == "none" else Feedback(bench.profile)
        self._slots: dict[int, _Slot] = {}
        self._cursor = self._probes = 0
        self._old_origin_ns: int | None = None
        self._clock_set = bench.timing == "free" or bench.access_point.time_source is None
        self._armed_from: dict[int, int] = {}
        #: Whether all devices have been ready at once. No data go out before.
        self.started = False
        #: Bursts of data that have been ordered.
        self.sent = 0

    @property
    def waiting(self) -> bool:
        """Whether ordered data are still to come."""
        return any(order.count for slot in self._slots.values() for *_, order in slot.senders)

    def observe(self, burst: Burst, now: int) -> None:
        if burst.number is None or burst.measurement is None:
            return
        slot = self._slots.pop(burst.number % self._modulus, None)
        if slot is not None:
            self._settle(slot, burst, now)
            if self._feedback is not None and slot.precoding is not None:
                self._feedback.observe(slot.precoding, burst.measurement)

    def _settle(self, slot: _Slot, burst: Burst | None, now: int) -> None:
        seen = burst and burst.measurement
        for member, epoch, order in slot.senders:
            if epoch != member.epoch:
                continue
            if burst and seen and not np.isnan(seen.snr_db[member.device]):
                member.heard(order, burst)
            else:
                member.missed(now)

    def plan(self, now: int, rows: int) -> None:
        """Order the bursts that must be ordered by now, until `rows` pairs have gone out."""
        for number in [number for number, slot in self._slots.items() if slot.deadline < now]:
            self._settle(self._slots.pop(number), None, now)
        horizon = now + self._bench.lead_buffers * self._block
        self._cursor = max(self._cursor, horizon)
        if not self._set_clock(now):
            return
        for member in self._members:
            if member.view.state == "searching" and now >= member.due:
                if self._bench.timing == "free":
                    self._probe(member)
                else:
                    self._arm(member, now)
        ready = [member for member in self._members if member.ready]
        self.started |= len(ready) == len(self._members)
        if not (self.started and ready):
            return
        if self._feedback is not None and self._feedback.current.designed is None:
            if not self._slots:
                self._order_burst(ready, self._probe_number(), 0)
            return
        step = self._profile.values_per_burst
        for _ in range(_ORDERS_PER_STEP):
            if self._cursor >= horizon + 2 * self._block or self.sent * step >= rows:
                break
            self._order_burst(ready, self.sent, min(step, rows - self.sent * step))
            self.sent += 1

    def _probe_number(self) -> int:
        """Half the number range away from the data's."""
        self._probes += 1
        return (self.sent + self._modulus // 2 + self._probes % 1000) % self._modulus

    def _issue(
        self, orders: list[tuple[Member, Order]], length: int, precoding: Precoding | None
    ) -> None:
        for member, order in orders:
            member.request.orders.append(order)
        self._cursor += length
        senders = [(member, member.epoch, order) for member, order in orders]
        slot = _Slot(self._cursor + 3 * self._block, senders, precoding)
        self._slots[orders[0][1].number % self._modulus] = slot

    def _probe(self, member: Member) -> None:
        """Bursts with offsets of tens of kHz cannot be told apart, so each device probes alone."""
        order = member.probe(self._probe_number(), self._cursor + _PROBE_AIM * self._block)
        self._issue([(member, order)], _PROBE_WINDOW * self._block + self._period, None)

    def _order_burst(self, ready: list[Member], number: int, count: int) -> None:
        precoding, orders = self._feedback.current if self._feedback else None, []
        for member in ready:
            weight = complex(precoding.weights[member.device]) if precoding else 1 + 0j
            weight /= max(1, abs(weight))
            if self._bench.timing == "free":
                (at, stretch, shift), time_ns = member.steer(self._cursor), 0
            else:
                at = (
                    -self._bench.devices[member.device].latency_us * self._profile.sample_rate / 1e6
                )
                at -= float(precoding.advances[member.device]) if precoding else 0
                stretch, shift, time_ns = 1.0, 0.0, self._time_ns(self._cursor)
            order = Order(
                number=number,
                count=count,
                at=at,
                time_ns=time_ns,
                stretch=stretch,
                shift=shift,
                weight=(weight.real, weight.imag),
            )
            orders.append((member, order))
        self._issue(orders, self._period, precoding)

    def _time_ns(self, position: int) -> int:
        if self._source.origin_ns is None:
            raise RadioError(f"{self._bench.access_point.radio}: stamps no time on its samples")
        return self._source.origin_ns + round(position * 1e9 / self._profile.sample_rate)

    def _set_clock(self, now: int) -> bool:
        """Restart the access point's time at a pulse, so that pulses fall on its whole seconds."""
        if not self._clock_set:
            if self._old_origin_ns is None:
                self._old_origin_ns = self._time_ns(0)
                self._source.set_time_at_next_pulse(0)
            self._clock_set = self._time_ns(0) < self._old_origin_ns - _SECOND_NS // 1000
            if not self._clock_set and now > 3 * self._profile.sample_rate:
                raise RadioError(f"{self._bench.access_point.radio}: sees no pulse per second")
        return self._clock_set

    def _arm(self, member: Member, now: int) -> None:
        """Give a timed device the access point's time, at a pulse that is still well ahead."""
        if self._bench.access_point.time_source is None or member.device in self._armed_from:
            if self._armed_from.pop(member.device, member.epoch) == member.epoch:
                member.view.state = "armed"
            return
        second, fraction_ns = divmod(self._time_ns(now), _SECOND_NS)
        if fraction_ns < _SECOND_NS // 2:
            member.request.latch_ns = (second + 1) * _SECOND_NS
            member.due = now + (1.01 - fraction_ns / _SECOND_NS) * self._profile.sample_rate
            self._armed_from[member.device] = member.epoch
