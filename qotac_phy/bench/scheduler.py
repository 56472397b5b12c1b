"""Decide who sends when: probes in turns to lock, then bursts together."""

import logging
import math
from dataclasses import dataclass

import numpy as np

from ..errors import RadioError
from ..frame.header import burst_modulus
from ..plugins import Choice
from ..radio.base import Source, block_samples
from ..results import Burst
from ..runs.feedback import Feedback, Precoding
from ..schemes import layout_of
from ..transmitter.modulate import Placement
from .clock import SharedClock
from .config import Bench
from .device_state import Member
from .messages import Order
from .retransmission import Outbox
from .states import State

log = logging.getLogger(__name__)

# In buffers: the quiet on either side of a probe whose timing is a guess, the queue that
# `lead_buffers` allows for, and how far past the lead the orders reach.
_PROBE_QUIET, _USUAL_QUEUE, _ORDERED = 3, 8, 4
# A radio may hold a probe for longer than anything that it reports would suggest.
_LATEST_PROBE_S = 10.0
_ORDERS_PER_STEP = 200
# How often devices without data are heard, so that their crystals are followed.
_KEEP_UP_S = 0.02


@dataclass(frozen=True)
class _Slot:
    target: int
    deadline: float
    #: Each sender, with its epoch at the time and its order.
    senders: list[tuple[Member, int, Order]]
    precoding: Precoding | None


class Scheduler:
    """Call `observe` with each burst, and then `expire` and `plan`, after each block."""

    def __init__(
        self,
        bench: Bench,
        source: Source,
        members: list[Member],
        outbox: Outbox,
        precoder: Choice = None,
    ) -> None:
        self._bench, self._members = bench, members
        self._profile, layout = bench.profile, layout_of(bench.profile)
        self._block = block_samples(bench.profile)
        self._period = math.ceil(layout.burst_samples / bench.duty)
        self._modulus = burst_modulus(layout)
        self._feedback = Feedback(bench.profile, precoder) if bench.profile.precoded else None
        self._clock = SharedClock(bench, source) if bench.timing == "timed" else None
        self._slots: dict[int, _Slot] = {}
        self._overdue_probes: dict[int, _Slot] = {}
        self._cursor = self._probes = self._together = 0
        self.outbox = outbox
        #: Whether all devices have been locked at once. No data go out before.
        self.started = False

    @property
    def senders(self) -> list[Member]:
        """The devices that send data now. With `resend`, the others wait for a missing one."""
        locked = [member for member in self._members if member.locked]
        everyone = len(locked) == len(self._members)
        return (
            locked
            if everyone or self.outbox.standing or (self.started and not self._bench.resend)
            else []
        )

    def observe(self, burst: Burst, now: int) -> None:
        if burst.number is None or burst.measurement is None:
            return
        key = burst.number % self._modulus
        if slot := self._slots.pop(key, None) or self._overdue_probes.pop(key, None):
            self._settle(slot, burst, now)
            if self._feedback is not None and slot.precoding is not None:
                self._feedback.observe(slot.precoding, burst.measurement)

    def expire(self, decoded: int) -> None:
        """Give up the bursts that would have come by this position."""
        for key in [key for key, slot in self._slots.items() if slot.deadline < decoded]:
            slot = self._slots.pop(key)
            self._settle(slot, None, decoded)
            if not slot.senders[0][2].count:
                self._overdue_probes[key] = slot
        oldest = decoded - _LATEST_PROBE_S * self._profile.sample_rate
        self._overdue_probes = {k: s for k, s in self._overdue_probes.items() if s.target > oldest}

    def _settle(self, slot: _Slot, burst: Burst | None, now: int) -> None:
        seen, first = burst.measurement if burst else None, slot.senders[0][2]
        for member, epoch, order in slot.senders:
            if epoch != member.epoch:
                continue
            present = seen is not None and not np.isnan(seen.snr_db[member.device])
            if burst and present and self._in_step(member, burst, slot):
                member.heard(order, burst)
            else:
                member.missed(now)
        if first.count:
            self.outbox.settle(first.number, burst)

    def _in_step(self, member: Member, probe: Burst, slot: _Slot) -> bool:
        if self._clock is None or member.locked:
            return True
        locked = [other.device for other in self._members if other.locked]
        if objection := self._clock.objection(member.device, probe, slot.target, locked):
            if not self.started:
                raise RadioError(objection)
            log.warning(objection)
        return objection is None

    def plan(self, now: int) -> None:
        """Order the bursts that must be ordered by now."""
        queued = max(member.tracker.queued for member in self._members)
        horizon = now + self._bench.lead_buffers * self._block
        horizon += math.ceil(queued) if queued > _USUAL_QUEUE * self._block else 0
        self._cursor = max(self._cursor, horizon)
        if self._clock is not None and not self._clock.is_set(now):
            return
        retuning = [member for member in self._members if not self._tuned(member, now)]
        for member in self._members:
            if self._clock is not None and member.state == State.SEARCHING and now >= member.due:
                self._clock.arm(member, now)
            if member.wants_probe(now) and member not in retuning:
                self._probe(member)
        senders = self.senders
        self.started |= bool(senders)
        if senders and not any(member in retuning for member in senders):
            self._order_data(senders, horizon + _ORDERED * self._block)

    def _tuned(self, member: Member, now: int) -> bool:
        """Retune a device that needs it, once none of its bursts is on its way."""
        if not member.tracker.mistuned(now):
            return True
        if any(sender is member for slot in self._slots.values() for sender, *_ in slot.senders):
            return False
        member.retune(now)
        return True

    def _order_data(self, senders: list[Member], until: int) -> None:
        precoding = self._feedback.current if self._feedback else None
        if precoding is not None and precoding.designed is None:
            if not self._slots:
                self._order(senders, self._probe_number(), 0, precoding)
            return
        for _ in range(_ORDERS_PER_STEP):
            asked = self.outbox.devices
            own = [member for member in senders if asked is None or member.device in asked]
            idle = self.outbox.empty or not own
            if self._cursor >= until:
                return
            overdue = (
                self._cursor - self._together
                >= _KEEP_UP_S * self._profile.sample_rate + self._period
            )
            if self.outbox.standing and overdue and (idle or len(own) < len(senders)):
                self._together = self._cursor
                self._order(senders, self._probe_number(), 0, precoding)
            elif idle:
                return
            else:
                number, count, first = self.outbox.take()
                self._order(own, number, count, precoding, first=first)

    def _probe_number(self) -> int:
        """Half the number range away from the data's."""
        self._probes += 1
        return (self.outbox.sent + self._modulus // 2 + self._probes % 1000) % self._modulus

    def _probe(self, member: Member) -> None:
        """Bursts that are not yet in step cannot be told apart, so each device probes alone."""
        guessed = self._clock is None and not member.tracker.has_heard
        member.probing()
        self._order([member], self._probe_number(), 0, None, guessed * _PROBE_QUIET * self._block)

    def _order(
        self,
        senders: list[Member],
        number: int,
        count: int,
        precoding: Precoding | None,
        quiet: int = 0,
        first: int | None = None,
    ) -> None:
        target, orders = self._cursor + quiet, []
        for member in senders:
            k = member.device
            weight = complex(precoding.weights[k]) if precoding else 1 + 0j
            weight /= max(1, abs(weight))
            if self._clock is None:
                placement, time_ns = member.tracker.steer(target), 0
            else:
                early = self._bench.devices[k].latency_us * self._profile.sample_rate / 1e6
                early += float(precoding.advances[k]) if precoding else 0
                placement, time_ns = Placement(-early), self._clock.time_ns(target)
            order = Order(
                number=number,
                count=count,
                first=first,
                time_ns=time_ns,
                weight=(weight.real, weight.imag),
                **vars(placement),
            )
            member.request.orders.append(order)
            orders.append((member, member.epoch, order))
        self._cursor = target + quiet + self._period
        deadline = self._cursor + 3 * self._block
        self._slots[number % self._modulus] = _Slot(target, deadline, orders, precoding)
