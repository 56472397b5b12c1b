"""The shared medium of the emulated radios: its clock, and the radios' queues.

`Medium` runs in lockstep: its time advances only when the receivers read. A receiver waits for the
other receivers and for every transmit stream, and a transmitter waits while its queue is full. So
no samples are lost on a slow computer. `RealTimeMedium` follows the wall clock and never waits.
"""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

import numpy as np

from ..channel.analogue import FILTER_REACH, band_limited, with_image
from ..dsp import Complex
from .propagation import Propagation
from .radio import Radio, Segment

# In lockstep, a stream that delivers nothing for this long in wall-clock time has underflowed.
_DRY_AFTER_S = 5.0
_FIRST_PULSE_S = 0.05
# In lockstep, a receiver starts a read only if it is less than this ahead of the slowest one.
_RECEIVER_LEAD_S = 0.01
_MOST_RECEIVERS = 129
# A run of this many zeros splits a write into segments. Only the segments need to be filtered.
_GAP_SAMPLES = 256


class Medium:
    """A medium in lockstep, with any number of receivers and transmitters.

    `noise_power` is the noise per sample at the receiver's nominal gain.
    """

    def __init__(self, noise_power: float, seed: int = 0) -> None:
        self.radios: list[Radio] = []
        self._propagation = Propagation(noise_power, seed)
        self._changed = threading.Condition()
        # For each radio that receives: the end of its last read, on its own clock.
        self._received_until: dict[Radio, float] = {}
        self._now = 0.0

    @property
    def now(self) -> float:
        return self._now

    def add(self, radio: Radio) -> Radio:
        self.radios.append(radio)
        return radio

    def plugged(self, radio: Radio) -> bool:
        return not radio.unplugged[0] <= self.now < radio.unplugged[1]

    def next_pulse(self) -> float:
        """Return the time of the next pulse per second."""
        return _FIRST_PULSE_S + math.floor(self.now - _FIRST_PULSE_S + 1)

    def idle(self, seconds: float) -> None:
        """Advance the time, unless a receiver is doing so."""
        with self._changed:
            self._now += seconds * (not self._received_until)

    def start_receiving(self, radio: Radio) -> None:
        with self._changed:
            rate = radio.rx.rate
            self._received_until[radio] = math.ceil(radio.crystal.local(self.now) * rate) / rate

    def stop_receiving(self, radio: Radio) -> None:
        with self._changed:
            self._received_until.pop(radio, None)
            self._follow_receivers()

    def _follow_receivers(self) -> None:
        """Advance the time to the end of the slowest receiver's last read."""
        ends = [radio.crystal.true(end) for radio, end in self._received_until.items()]
        self._now = min(ends, default=self._now)
        self._wake_waiters()

    def _wake_waiters(self) -> None:
        self._changed.notify_all()

    def _held(self, radio: Radio) -> float:
        """Return how many samples of the radio's stream have not been sent yet."""
        end = radio.stream_end
        return 0 if end is None else (end - radio.crystal.local(self.now)) * radio.tx.rate

    def _wait_for_room(self, radio: Radio, room: int) -> None:
        """Wait for room in the queue. Without a receiver, the queue has no limit."""
        self._changed.wait_for(
            lambda: not self._received_until or self._held(radio) <= room or not self.plugged(radio)
        )

    def _shortfall(self, radio: Radio, in_flight: int) -> float:
        """Return how long the radio's queue has been empty, in seconds."""
        return 0.0

    def stream(self, radio: Radio, samples: Complex, queue: int, in_flight: int = 0) -> None:
        """Append samples to a radio's continuous stream, as soon as its queue has room for them.

        `queue` is the queue's size in samples. Of these, `in_flight` samples are in USB transfers,
        which the driver fills with zeros if the program is late.
        """
        with self._changed:
            slipped = self._is_due(radio.slip_times) or self._is_due(radio.underflow_times)
            gap_s = self._shortfall(radio, in_flight) + slipped * radio.start_delay_s
            if radio.stream_end is None:
                radio.stream_end = radio.crystal.local(self.now + radio.start_delay_s)
                radio.stream_end += in_flight / radio.tx.rate
            elif gap_s:
                radio.stream_end += gap_s
                radio.dry_s = max(radio.dry_s, gap_s)
            self._wait_for_room(radio, max(queue - len(samples), 0))
            if radio.stream_end is not None:
                self.burst(radio, samples, radio.stream_end)
                radio.stream_end += len(samples) / radio.tx.rate
            self._wake_waiters()

    def end_stream(self, radio: Radio, dropped: int = 0) -> None:
        """End a radio's stream, and drop up to `dropped` samples that are still queued."""
        with self._changed:
            if radio.stream_end is not None and dropped:
                rate = radio.tx.rate
                end = max(radio.stream_end - dropped / rate, radio.crystal.local(self.now))
                radio.segments = [
                    Segment(
                        segment.start, segment.samples[: math.ceil((end - segment.start) * rate)]
                    )
                    for segment in radio.segments
                    if segment.start < end
                ]
            radio.stream_end = None
            self._wake_waiters()

    def burst(self, radio: Radio, samples: Complex, start: float) -> None:
        """Transmit samples, starting at a time on the radio's own clock."""
        if not len(lit := np.flatnonzero(samples != 0)):
            return
        gaps = np.flatnonzero(np.diff(lit) > _GAP_SAMPLES)
        sent = with_image(samples, radio.analogue.image_db) * radio.tx.amplitude
        spans = zip([lit[0], *lit[gaps + 1]], [*lit[gaps], lit[-1]], strict=True)
        segments = [Segment(start + a / radio.tx.rate, sent[a : b + 1]) for a, b in spans]
        with self._changed:
            radio.segments += segments

    def _is_due(self, times: list[float]) -> bool:
        """Return True if the first of these times has come, and remove it."""
        due = bool(times) and times[0] <= self.now
        if due:
            del times[0]
        return due

    def _wait_for_samples(self, radio: Radio, count: int, queue: int) -> int:
        """Wait until the receiver's next samples exist, and return how many reads were lost."""
        start = self._received_until[radio]
        until = radio.crystal.true(start + (count + FILTER_REACH) / radio.rx.rate)
        if len(self._received_until) > 1:
            turn = radio.crystal.true(start) - _RECEIVER_LEAD_S
            self._changed.wait_for(lambda: self._now > turn, _DRY_AFTER_S)

        def starved() -> list[Radio]:
            ends = ((r, r.stream_end) for r in self.radios if self.plugged(r))
            return [r for r, end in ends if end is not None and end < r.crystal.local(until)]

        self._changed.wait_for(lambda: not starved(), _DRY_AFTER_S)
        for sender in starved():
            sender.stream_end, sender.dry_s = None, _DRY_AFTER_S
        return 0

    def receive(self, radio: Radio, antennas: int, count: int, queue: int) -> tuple[Complex, float]:
        """Return the next samples `[antenna, count]`, and their start on the radio's clock."""
        rate = radio.rx.rate
        with self._changed:
            if slipped := self._is_due(radio.slip_times) or self._is_due(radio.overflow_times):
                self._received_until[radio] += count / rate
                self._follow_receivers()
            lost = self._wait_for_samples(radio, count, queue)
            radio.overflowed |= slipped or lost > 0
            start = self._received_until[radio] + lost * count / rate
            self._received_until[radio] = start + count / rate
            ends = radio.crystal.true(np.array([start, start + count / rate]))
            self._follow_receivers()
            sent = {sender: self._take_segments(sender, ends[1]) for sender in self.radios}
        times = np.linspace(ends[0], ends[1], count, endpoint=False)
        return self._propagation.receive(radio, antennas, times, sent), start

    def _take_segments(self, sender: Radio, until: float) -> list[Segment]:
        """Return the segments that begin before `until`. Forget those that no receiver needs."""
        rate = sender.tx.rate
        end, now = (sender.crystal.local(time) - sender.latency_s for time in (until, self._now))
        begun = [p for p in sender.segments if p.start - FILTER_REACH / rate < end]
        sender.segments = [
            p for p in sender.segments if p.start + (len(p.samples) + FILTER_REACH) / rate > now
        ]
        return begun


class RealTimeMedium(Medium):
    """A medium on the wall clock. A late transmitter underflows, and a late receiver overflows.

    The clock starts with the first stream.
    """

    def __init__(
        self, noise_power: float, seed: int = 0, clock: Callable[[], float] = time.monotonic
    ) -> None:
        super().__init__(noise_power, seed)
        self._clock = clock
        self._started: float | None = None
        band_limited(np.zeros(1, np.complex64), np.zeros(1), -0.5, 0.5)  # compile it in good time

    @property
    def now(self) -> float:
        return 0.0 if self._started is None else self._clock() - self._started

    def _wake_waiters(self) -> None:
        """Do nothing, because every thread waits only for the clock."""

    def _start(self) -> None:
        if self._started is None:
            self._started = self._clock()

    def idle(self, seconds: float) -> None:
        self._start()

    def start_receiving(self, radio: Radio) -> None:
        self._start()
        super().start_receiving(radio)

    def _wait_for_room(self, radio: Radio, room: int) -> None:
        while (excess := self._held(radio) - room) > 0 and self.plugged(radio):
            self._changed.wait(excess / radio.tx.rate)

    def _shortfall(self, radio: Radio, in_flight: int) -> float:
        self._start()
        if not self._received_until:
            self._now = self.now
            self._take_segments(radio, self._now)
        return max(in_flight - self._held(radio), 0) / radio.tx.rate

    def _wait_for_samples(self, radio: Radio, count: int, queue: int) -> int:
        def behind() -> float:
            return (radio.crystal.local(self.now) - self._received_until[radio]) * radio.rx.rate

        while (missing := count + FILTER_REACH - behind()) > 0:
            self._changed.wait(missing / radio.rx.rate)
        return max(math.ceil((behind() - max(queue, 2 * count)) / count), 0)


class BufferedRealTimeMedium(RealTimeMedium):
    """A real-time medium that computes the next buffer while the host handles the last one.

    If the reads differ in size, one of them may return fewer samples than were asked for.
    """

    def __init__(self, noise_power: float, seed: int = 0) -> None:
        super().__init__(noise_power, seed)
        self._propagation.store_noise()
        self._filler = ThreadPoolExecutor(_MOST_RECEIVERS, "qotac-medium")
        self._next: dict[Radio, Future[tuple[Complex, float]]] = {}

    def receive(self, radio: Radio, antennas: int, count: int, queue: int) -> tuple[Complex, float]:
        fill = partial(super().receive, radio, antennas, count, queue)
        samples, start = self._next[radio].result() if radio in self._next else fill()
        rest = samples[:, count:], start + count / radio.rx.rate
        self._next[radio] = self._filler.submit((lambda: rest) if rest[0].size else fill)
        return samples[:, :count], start

    def stop_receiving(self, radio: Radio) -> None:
        if radio in self._next:
            self._next.pop(radio).result()
        super().stop_receiving(radio)
