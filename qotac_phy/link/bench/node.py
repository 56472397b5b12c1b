"""A device on a bench: it keeps its radio streaming and places each burst where it is told."""

import math
import threading
from collections import deque

import numpy as np

from ...dsp import INTERPOLATION_TAPS, Array, Block, interpolate, phasor
from ...errors import InputError, RadioError
from ...frame.layout import layout_of
from ...profile import Profile
from ...radio.base import RadioSettings, Sink, block_samples
from ...radio.connect import open_sink
from ...transmitter.burst import limit
from ...transmitter.device import Transmitter
from ..synthetic import draw_readings
from .messages import Order, Request, Status

_MAX_ORDERS = 10_000
_SETTLE_S = 20.0


class Node:
    """Runs the radio on a thread. After a failure, another `start` opens the radio anew."""

    def __init__(
        self, profile: Profile, device: int, radio: RadioSettings, readings: Array | None
    ) -> None:
        self._profile, self._radio, self._readings = profile, radio, readings
        self._transmitter = Transmitter(profile, device)
        self._changed = threading.Condition()
        self._orders: deque[Order] = deque(maxlen=_MAX_ORDERS)
        self._thread: threading.Thread | None = None
        self._state: str = "idle"
        self._latch_ns: int | None = None
        self._timed = self._busy = self._stop = False
        self._seed = self._written = self._slips = self._late = 0
        self._opened = False
        self._error: Exception | None = None

    def exchange(self, request: Request) -> Status:
        with self._changed:
            if request.start and self._state in ("idle", "failed"):
                self._start(request)
            if request.cancel:
                self._orders.clear()
            if request.latch_ns is not None:
                self._latch_ns = request.latch_ns
            self._orders.extend(request.orders)
            self._stop |= request.end
            self._changed.notify_all()
            if request.settle:
                self._changed.wait_for(self._settled, _SETTLE_S)
            self._opened |= self._state == "running"
            return Status(
                state=self._state,  # type: ignore[arg-type]
                error=" ".join(str(self._error or "").split())[:500],
                written=self._written,
                slips=self._slips,
                late=self._late,
                rows=None if self._readings is None else self._readings.shape[1],
            )

    def raise_if_never_opened(self) -> None:
        """Such a failure is a mistake to report, and not a dropout to ride out."""
        if self._error is not None and not self._opened:
            raise self._error

    def close(self) -> None:
        """Return once the radio is quiet."""
        self.exchange(Request(end=True))
        if self._thread is not None:
            self._thread.join()

    def _start(self, request: Request) -> None:
        self._timed, self._seed = request.start == "timed", request.seed
        self._state, self._written, self._slips, self._busy = "starting", 0, 0, False
        self._orders.clear()
        self._thread = threading.Thread(target=self._run, name="qotac-device", daemon=True)
        self._thread.start()

    def _has_work(self) -> bool:
        return bool(self._orders) or self._latch_ns is not None

    def _settled(self) -> bool:
        waiting = self._state == "running" and self._timed and (self._busy or self._has_work())
        return self._state != "starting" and not waiting

    def _run(self) -> None:
        try:
            with open_sink(self._radio, self._profile) as sink:
                (self._send_timed if self._timed else self._stream)(sink)
        except (RadioError, InputError) as error:
            self._error = error
        finally:
            with self._changed:
                self._state = "idle" if self._stop else "failed"
                self._changed.notify_all()

    def _report(self, sink: Sink) -> None:
        with self._changed:
            self._state, self._slips, self._busy = "running", sink.slips, False
            self._changed.notify_all()

    def _render(self, order: Order) -> Block:
        """The burst as the radio must send it for it to arrive on time and on frequency."""
        device, first_row = self._transmitter.device, order.number * self._profile.values_per_burst
        if self._readings is None:
            readings = draw_readings(self._profile, self._seed, order.number)[device]
        else:
            readings = self._readings[:, first_row : first_row + order.count]
        burst = self._transmitter.burst(
            *readings[:, : order.count], number=order.number, weight=complex(*order.weight)
        )
        first = math.floor(order.at) - INTERPOLATION_TAPS // 2
        time = np.arange(math.ceil(len(burst) * order.stretch) + INTERPOLATION_TAPS) + (
            first - order.at
        )
        return Block(
            limit(interpolate(burst, time / order.stretch) * phasor(order.shift * time)), first
        )

    def _stream(self, sink: Sink) -> None:
        """An unbroken stream, so that a sample's count fixes its time."""
        size = block_samples(self._profile)
        rendered: list[Block] = []
        while not self._stop:
            start, stop = self._written, self._written + size
            with self._changed:
                due = []
                while self._orders and self._orders[0].at - INTERPOLATION_TAPS < stop:
                    due.append(self._orders.popleft())
            in_time = [order for order in due if order.at - INTERPOLATION_TAPS >= start]
            self._late += len(due) - len(in_time)
            rendered = [burst for burst in rendered if burst.end > start]
            rendered += map(self._render, in_time)
            block = np.zeros(size, np.complex64)
            for burst in rendered:
                low, high = max(burst.position, start), min(burst.end, stop)
                if low < high:
                    part = burst.samples[low - burst.position : high - burst.position]
                    block[low - start : high - start] = part
            sink.write(block)
            self._written = stop
            self._report(sink)

    def _send_timed(self, sink: Sink) -> None:
        sink.time_ns()
        while True:
            self._report(sink)
            with self._changed:
                self._changed.wait_for(lambda: self._stop or self._has_work())
                if self._stop:
                    return
                latch_ns, self._latch_ns, self._busy = self._latch_ns, None, True
                order = self._orders.popleft() if self._orders else None
            if latch_ns is not None:
                sink.set_time_at_next_pulse(latch_ns)
            if order is not None:
                burst = self._render(order)
                lead_ns = round(burst.position * 1e9 / self._profile.sample_rate)
                sink.write_at(burst.samples, order.time_ns + lead_ns)


def link_identity(profile: Profile) -> str:
    """What must be the same at both ends of a link."""
    return f"{layout_of(profile).fingerprint} {profile.sample_rate!r} {profile.center_frequency!r}"
