"""Decide which devices send when.

A device that is not locked sends sounding bursts alone, so that its timing and CFO can be measured.
A sounding burst has pilots but no data. Locked devices send their data together.

The data bursts of a non-coherent scheme have no pilots, so they tell nothing about each device.
Its devices are tracked through sounding bursts, which they send together between the data.
"""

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
from .controller import DeviceController, allowed_senders
from .messages import Order
from .retransmission import RetransmissionQueue
from .states import State

log = logging.getLogger(__name__)

# The silence on each side of a device's first sounding burst. Its timing is only known from the
# number of samples that the device has written, which is wrong by a buffer or two.
_SOUNDING_GUARD_BUFFERS = 3
# `lead_buffers` covers a transmit queue of this depth. Any further depth is added to the lead, so
# that an order always has the same time to reach its device.
_COVERED_QUEUE_BUFFERS = 4
# A free-running radio is taken to queue this much, unless it is measured to queue more. This
# covers a Pluto. The measurement depends on thread timing, so an emulated run that used it would
# not be repeatable.
_USUAL_QUEUE_BUFFERS = 9
# Each step orders bursts for this long past the lead, so that a slow step leaves no gap.
_ORDER_SPAN_BUFFERS = 4
# A sounding burst is accepted this late, because an unknown radio may queue seconds of samples.
_LATEST_SOUNDING_S = 10.0
# This keeps a request below the limit on the size of a network message.
_ORDERS_PER_STEP = 200
# Locked devices whose data cannot be tracked, because they send none or send them without pilots,
# send a sounding burst this often.
_SOUNDING_INTERVAL_S = 0.02


@dataclass(frozen=True)
class _Slot:
    """A burst that has been ordered and has not arrived yet."""

    target: int
    deadline: float
    #: Each sender, with its epoch at the time and its order.
    senders: list[tuple[DeviceController, int, Order]]
    precoding: Precoding | None


class Scheduler:
    """Order the bursts, and pass the outcome of each to its devices and to the queue.

    After each block of samples, call `observe` with each burst found, then `expire`, then `plan`.
    All positions count samples of the access point's stream.
    """

    def __init__(
        self,
        bench: Bench,
        source: Source,
        controllers: list[DeviceController],
        burst_queue: RetransmissionQueue,
        precoder: Choice = None,
    ) -> None:
        self._bench, self._controllers = bench, controllers
        self._profile, layout = bench.profile, layout_of(bench.profile)
        self._block = block_samples(bench.profile)
        self._period = math.ceil(layout.burst_samples / bench.duty)
        self._sounding_period = math.ceil(layout.sounding.burst_samples / bench.duty)
        self._data_have_pilots = layout.coherent
        self._modulus = burst_modulus(layout)
        self._feedback = Feedback(bench.profile, precoder) if bench.profile.precoded else None
        self._clock = SharedClock(bench, source) if bench.timing == "timed" else None
        self._slots: dict[int, _Slot] = {}
        self._overdue_soundings: dict[int, _Slot] = {}
        self._cursor = self._soundings = self._last_joint_sounding = 0
        self.burst_queue = burst_queue
        #: True once all devices have been locked at the same time. No data are sent before that.
        self.started = False

    @property
    def senders(self) -> list[DeviceController]:
        """The devices that may send data now. With `resend`, none may while one is missing."""
        need_all = (self._bench.resend or not self.started) and not self.burst_queue.stays_open
        return allowed_senders(self._controllers, need_all)

    def observe(self, burst: Burst, now: int) -> None:
        """Match a received burst with its order."""
        if burst.number is None:
            return
        key = burst.number % self._modulus
        if key in self._slots and self._is_stray_copy(burst, self._slots[key]):
            return
        if slot := self._slots.pop(key, None) or self._overdue_soundings.pop(key, None):
            self._settle(slot, burst, now)
            if self._feedback is not None and slot.precoding is not None and burst.measurement:
                self._feedback.observe(slot.precoding, burst.measurement)

    def _is_stray_copy(self, burst: Burst, slot: _Slot) -> bool:
        """Return True if a burst of data is far from its place and lacks some of its devices.

        After an underflow, a device's bursts arrive late and alone. Such a burst must not be
        taken for the retransmission that has the same number. After an overflow at the access
        point, bursts are also far from their place, but they have all of their devices.
        """
        if not slot.senders[0][2].count or abs(burst.position - slot.target) < self._period / 2:
            return False
        seen = burst.measurement
        return seen is not None and any(np.isnan(seen.snr_db[c.device]) for c, *_ in slot.senders)

    def expire(self, decoded: int) -> None:
        """Count as lost the bursts that should have arrived before position `decoded`."""
        for key in [key for key, slot in self._slots.items() if slot.deadline < decoded]:
            slot = self._slots.pop(key)
            self._settle(slot, None, decoded)
            if not slot.senders[0][2].count:
                self._overdue_soundings[key] = slot
        oldest = decoded - _LATEST_SOUNDING_S * self._profile.sample_rate
        self._overdue_soundings = {
            k: s for k, s in self._overdue_soundings.items() if s.target > oldest
        }

    def _settle(self, slot: _Slot, burst: Burst | None, now: int) -> None:
        seen, first = burst.measurement if burst else None, slot.senders[0][2]
        has_pilots = self._data_have_pilots or not first.count
        for controller, epoch, order in slot.senders if has_pilots else ():
            if epoch != controller.epoch:
                continue
            present = seen is not None and not np.isnan(seen.snr_db[controller.device])
            if burst and present and self._is_aligned(controller, burst, slot):
                controller.on_received(order, burst)
            else:
                controller.on_missed(now)
        if first.count:
            self.burst_queue.settle(first.number, burst)

    def _is_aligned(self, controller: DeviceController, sounding: Burst, slot: _Slot) -> bool:
        if self._clock is None or controller.locked:
            return True
        locked = [other.device for other in self._controllers if other.locked]
        if misalignment := self._clock.misalignment(
            controller.device, sounding, slot.target, locked
        ):
            if not self.started:
                raise RadioError(misalignment)
            log.warning(misalignment)
        return misalignment is None

    def plan(self, now: int) -> None:
        """Order the bursts that are due `lead_buffers` after position `now`."""
        queued = max(controller.tracker.queued for controller in self._controllers)
        horizon = now + self._bench.lead_buffers * self._block
        if self._clock is None:
            queued = max(math.ceil(queued), _USUAL_QUEUE_BUFFERS * self._block)
            horizon += queued - _COVERED_QUEUE_BUFFERS * self._block
        self._cursor = max(self._cursor, horizon)
        if self._clock is not None and not self._clock.is_set(now):
            return
        retuning = [
            controller for controller in self._controllers if not self._tuned(controller, now)
        ]
        for controller in self._controllers:
            if (
                self._clock is not None
                and controller.state == State.SEARCHING
                and now >= controller.due
            ):
                self._clock.arm(controller, now)
            if controller.wants_sounding(now) and controller not in retuning:
                self._sound(controller)
        senders = self.senders
        self.started |= bool(senders)
        if senders and not any(controller in retuning for controller in senders):
            self._order_data(senders, horizon + _ORDER_SPAN_BUFFERS * self._block)

    def _tuned(self, controller: DeviceController, now: int) -> bool:
        """Return False while a device must wait for its pending bursts before it can retune."""
        if not controller.tracker.mistuned(now):
            return True
        if any(
            sender is controller for slot in self._slots.values() for sender, *_ in slot.senders
        ):
            return False
        controller.retune(now)
        return True

    def _order_data(self, senders: list[DeviceController], until: int) -> None:
        """Order bursts of data up to position `until`."""
        precoding = self._feedback.current if self._feedback else None
        if precoding is not None and precoding.designed is None:
            if not self._slots:
                self._order(senders, self._sounding_number(), 0, precoding)
            return
        for _ in range(_ORDERS_PER_STEP):
            asked = self.burst_queue.devices
            own = [
                controller for controller in senders if asked is None or controller.device in asked
            ]
            idle = self.burst_queue.empty or not own
            if self._cursor >= until:
                return
            since_s = (self._cursor - self._last_joint_sounding) / self._profile.sample_rate
            waiting = self.burst_queue.stays_open and (idle or len(own) < len(senders))
            without_pilots = not (self._data_have_pilots or idle)
            if (waiting or without_pilots) and since_s >= _SOUNDING_INTERVAL_S:
                self._order(senders, self._sounding_number(), 0, precoding)
                self._last_joint_sounding = self._cursor
            elif idle:
                return
            else:
                number, count, first = self.burst_queue.take()
                self._order(own, number, count, precoding, first=first)

    def _sounding_number(self) -> int:
        """Return a burst number that is far from the numbers of the current data."""
        self._soundings += 1
        return (self.burst_queue.sent + self._modulus // 2 + self._soundings % 1000) % self._modulus

    def _sound(self, controller: DeviceController) -> None:
        """Order a sounding burst from one device.

        It is sent alone, because bursts with different timing and CFO cannot be separated.
        """
        guessed = self._clock is None and not controller.tracker.has_measurement
        controller.await_sounding()
        self._order(
            [controller],
            self._sounding_number(),
            0,
            None,
            guessed * _SOUNDING_GUARD_BUFFERS * self._block,
        )

    def _order(
        self,
        senders: list[DeviceController],
        number: int,
        count: int,
        precoding: Precoding | None,
        guard: int = 0,
        first: int | None = None,
    ) -> None:
        """Order one burst from these devices, with `guard` samples of silence on each side."""
        target, orders = self._cursor + guard, []
        for controller in senders:
            k = controller.device
            weight = complex(precoding.weights[k]) if precoding else 1 + 0j
            weight /= max(1, abs(weight))
            if self._clock is None:
                placement, time_ns = controller.tracker.placement_for(target), 0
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
            controller.request.orders.append(order)
            orders.append((controller, controller.epoch, order))
        self._cursor = target + guard + (self._period if count else self._sounding_period)
        # The receiver waits for the length of a sounding burst, even after a shorter burst of data.
        decoded = max(self._cursor, target + self._sounding_period)
        deadline = decoded + 3 * self._block
        self._slots[number % self._modulus] = _Slot(target, deadline, orders, precoding)
