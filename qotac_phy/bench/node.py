"""The device's side of a bench: keep the radio streaming, and send each burst when ordered."""

import bisect
import threading
from operator import attrgetter

import numpy as np

from ..dsp import Block, Real
from ..errors import InputError, RadioError
from ..metrics.synthetic import draw_readings
from ..profile import Profile
from ..radio.base import NO_PULSE, RadioSettings, Sink, block_samples
from ..radio.connect import open_sink
from ..schemes import has_combiner, layout_of
from ..schemes.rows import check_power
from ..transmitter.device import Transmitter, placed_burst
from ..transmitter.modulate import Placement
from .messages import Order, Request, Status
from .states import RadioState

# Further pending orders are dropped, so that a faulty bench cannot fill the device's memory.
_MAX_ORDERS = 10_000
# The longest wait for the radio in lockstep mode.
_SETTLE_S = 20.0


def make_burst(
    transmitter: Transmitter, readings: Real | None, seed: int, order: Order, tuned_hz: float = 0
) -> Block:
    """Return the samples of an ordered burst, with its timing, SFO and CFO corrected.

    `readings` has the shape `[column, row]`. If it is None, random readings are drawn from `seed`.
    `tuned_hz` is the part of the CFO correction that the radio's LO already makes.
    """
    profile = transmitter.profile
    if readings is None:
        own = draw_readings(profile, seed, order.number, transmitter.device)[0]
    else:
        own = readings[
            :, order.number * profile.rows_per_burst if order.first is None else order.first :
        ]
    own = own[:, : min(order.count, profile.rows_per_burst)]
    shift = order.shift - tuned_hz / profile.sample_rate
    weight = complex(*order.weight) if profile.precoded else 1
    placement = Placement(order.at, order.stretch, shift)
    return placed_burst(transmitter, own, order.number, weight, placement)


def prepare_bursts(transmitter: Transmitter, readings: Real | None) -> None:
    """Fill the caches that the first bursts need. Doing that later could cause an underflow."""
    profile, device = transmitter.profile, transmitter.device
    for count in (0, 1):
        make_burst(transmitter, readings, 0, Order(number=0, count=count, at=0))
    if not has_combiner(profile):  # The first strong burst would start this slow check.
        own = draw_readings(profile, 0, 0, device)[0] if readings is None else readings
        check_power(layout_of(profile), own, device)


class Node:
    """One device. It takes requests, and runs its radio on a thread.

    After the radio has failed, a request with `start` opens it again. `own_time` is False for a
    device on the access point's own radio, whose hardware time needs no alignment. `watched` is
    False if another process already silences the radio when this one dies.
    """

    def __init__(
        self,
        profile: Profile,
        device: int,
        radio: RadioSettings,
        readings: Real | None,
        own_time: bool = True,
        watched: bool = True,
    ) -> None:
        self._profile, self._radio, self._readings = profile, radio, readings
        self._transmitter, self._own_time = Transmitter(profile, device), own_time
        self._watched, self._changed = watched, threading.Condition()
        self._orders: list[Order] = []
        self._thread: threading.Thread | None = None
        self._state = RadioState.IDLE
        self._latch_ns: int | None = None
        self._tune_hz: float | None = None
        self._timed = self._busy = self._stop = self._settle = False
        self._seed = self._written = self._slips = self._late = 0
        #: Why the radio last failed.
        self.error: Exception | None = None
        prepare_bursts(self._transmitter, readings)

    def load(self, readings: Real) -> None:
        """Replace the device's readings."""
        self._readings = readings

    def send(self, request: Request) -> None:
        with self._changed:
            if request.start and self._state in (RadioState.IDLE, RadioState.FAILED):
                self._start(request)
            if request.cancel:
                self._orders.clear()
            if request.latch_ns is not None:
                self._latch_ns = request.latch_ns
            if request.tune_hz is not None:
                self._tune_hz = request.tune_hz
            for order in request.orders[: _MAX_ORDERS - len(self._orders)]:
                bisect.insort(self._orders, order, key=attrgetter("time_ns", "at"))
            self._stop |= request.end
            self._settle = request.settle
            self._changed.notify_all()

    def receive(self) -> Status:
        with self._changed:
            if self._settle:
                self._changed.wait_for(self._settled, _SETTLE_S)
            return Status(
                state=self._state,
                error=" ".join(str(self.error or "").split())[:500],
                written=self._written,
                slips=self._slips,
                late=self._late,
                rows=None if self._readings is None else self._readings.shape[1],
            )

    def close(self) -> None:
        """Stop the thread, and return when the radio has been silenced."""
        self.send(Request(end=True))
        if self._thread is not None:
            self._thread.join()

    def _start(self, request: Request) -> None:
        self._timed, self._seed = request.start == "timed", request.seed
        self._state, self._written, self._slips, self._busy = RadioState.STARTING, 0, 0, False
        self._orders.clear()
        self._tune_hz = None
        self._thread = threading.Thread(target=self._run, name="qotac-device", daemon=True)
        self._thread.start()

    def _has_work(self) -> bool:
        return bool(self._orders) or self._latch_ns is not None

    def _settled(self) -> bool:
        if self._state == RadioState.RUNNING:
            return not (self._timed and (self._busy or self._has_work()))
        return self._state != RadioState.STARTING

    def _run(self) -> None:
        try:
            with open_sink(self._radio, self._profile, self._watched) as sink:
                (self._send_timed if self._timed else self._stream)(sink)
        except (RadioError, InputError) as error:
            self.error = error
        finally:
            with self._changed:
                self._state = RadioState.IDLE if self._stop else RadioState.FAILED
                self._changed.notify_all()

    def _report(self, sink: Sink) -> None:
        with self._changed:
            self._state, self._slips, self._busy = RadioState.RUNNING, sink.slips, False
            self._changed.notify_all()

    def _stream(self, sink: Sink) -> None:
        """Write zeros and bursts without a break, so that a sample's index fixes its time."""
        size, centre = block_samples(self._profile), self._profile.center_frequency
        rendered: list[Block] = []
        tuned_hz = 0.0
        while not self._stop:
            start, stop = self._written, self._written + size
            with self._changed:
                count = bisect.bisect_left(self._orders, stop, key=attrgetter("at"))
                due, self._orders[:count] = self._orders[:count], []
                tune_hz, self._tune_hz = self._tune_hz, None
            if tune_hz is not None:
                tuned_hz = (sink.retune(centre + tune_hz) or centre) - centre
            in_time = [order for order in due if order.at >= start]
            self._late += len(due) - len(in_time)
            rendered = [burst for burst in rendered if burst.end > start]
            for order in in_time:
                rendered.append(
                    make_burst(self._transmitter, self._readings, self._seed, order, tuned_hz)
                )
            block = np.zeros(size, np.complex64)
            for burst in rendered:
                low, high = max(burst.position, start), min(burst.end, stop)
                part = burst.samples[low - burst.position : high - burst.position]
                block[low - start : high - start] = part
            sink.write(block)
            self._written = stop
            self._report(sink)

    def _send_timed(self, sink: Sink) -> None:
        """Hand each burst to the radio with the hardware time at which it must start."""
        sink.check_timing(shared=self._own_time)
        # The time of the last pulse before the time is set. If it has not changed by the next
        # order, the radio receives no pulses.
        stale_pulse_ns = None
        while True:
            self._report(sink)
            with self._changed:
                self._changed.wait_for(lambda: self._stop or self._has_work())
                if self._stop:
                    return
                latch_ns, self._latch_ns, self._busy = self._latch_ns, None, True
                order = self._orders.pop(0) if self._orders else None
            if latch_ns is not None:
                stale_pulse_ns = sink.last_pulse_ns()
                sink.set_time_at_next_pulse(latch_ns)
            if order is not None:
                if stale_pulse_ns is not None and stale_pulse_ns == sink.last_pulse_ns():
                    raise RadioError(f"{self._radio.radio}: {NO_PULSE}")
                stale_pulse_ns = None
                burst = make_burst(self._transmitter, self._readings, self._seed, order)
                lead_ns = round(burst.position * 1e9 / self._profile.sample_rate)
                sink.write_at(burst.samples, order.time_ns + lead_ns)


def link_identity(profile: Profile) -> str:
    """Return a text with the settings that must be equal at the device and the access point."""
    return f"{layout_of(profile).fingerprint} {profile.sample_rate!r} {profile.center_frequency!r}"
