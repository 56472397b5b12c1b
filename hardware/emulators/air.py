"""The simulated air between emulated radios.

Its time advances only as the one receiver reads. The receiver waits for every unbroken transmit
stream, and a transmitter waits when its queue is full, so the machine's speed changes nothing.
"""

import math
import threading
from dataclasses import dataclass, field
from time import monotonic, sleep

import numpy as np

from qotac_phy.dsp import INTERPOLATION_TAPS, Array, complex_noise, from_db, interpolate, phasor

# In wall-clock time: a stream that brings nothing for this long has run dry.
_DRY_AFTER_S = 3.0
_FIRST_PULSE_S = 0.05


@dataclass(frozen=True)
class Crystal:
    """A clock whose time runs ahead of the air's by `error`."""

    ppm: float = 0.0
    drift_ppm_per_s: float = 0.0

    def error(self, time: Array | float) -> Array:
        return 1e-6 * np.asarray(time) * (self.ppm + self.drift_ppm_per_s * time / 2)

    def local(self, time: float) -> float:
        return float(time + self.error(time))

    def true(self, local: Array | float) -> Array:
        return local - self.error(local - self.error(local))


@dataclass(frozen=True)
class _Piece:
    #: Its first sample's time on the sender's clock.
    start: float
    samples: Array


@dataclass(eq=False)
class Radio:
    """One radio's place on the air, its settings, and the faults that are to befall it."""

    crystal: Crystal = field(default_factory=Crystal)
    #: Its transmitter's gain to each receive antenna, at `nominal_gain_db` on both sides.
    paths: Array = field(default_factory=lambda: np.ones(2, complex))
    #: From a stream's first write to its first sample.
    start_delay_s: float = 0.005
    #: From a sample's time to the antenna.
    latency_s: float = 0.0
    nominal_gain_db: float = 0.0
    gain_db: float = 0.0
    rate: float = 1e6
    frequency: float = 2.45e9
    #: Spans of the air's time in which it is unplugged, and in which its antenna is off.
    unplugged: tuple[float, float] = (0, 0)
    muted: tuple[float, float] = (0, 0)
    #: Times at which its receive queue overflows or its transmit queue runs dry.
    slip_times: list[float] = field(default_factory=list)
    #: Set by such a slip, and cleared by the emulator that reports it.
    slipped: bool = False
    #: The end of its unbroken stream on its own clock, while it has one.
    stream_end: float | None = None
    pieces: list[_Piece] = field(default_factory=list)

    @property
    def amplitude(self) -> float:
        return float(np.sqrt(from_db(self.gain_db - self.nominal_gain_db)))


class Air:
    """`noise_power` is per sample, at the receiver's nominal gain.

    With `real_time`, the receiver also waits for the wall clock, as it does with a radio.
    """

    def __init__(self, noise_power: float, seed: int = 0, real_time: bool = False) -> None:
        self._real_time, self._wall_origin = real_time, 0.0
        self.radios: list[Radio] = []
        self.now = 0.0
        self._noise_rms, self._rng = math.sqrt(noise_power), np.random.default_rng([seed, 2])
        self._changed = threading.Condition()
        self._receiver: Radio | None = None
        self._received_until = 0.0

    def add(self, radio: Radio) -> Radio:
        self.radios.append(radio)
        return radio

    def plugged(self, radio: Radio) -> bool:
        return not radio.unplugged[0] <= self.now < radio.unplugged[1]

    def next_pulse(self) -> float:
        """The time of the next pulse per second."""
        return _FIRST_PULSE_S + math.floor(self.now - _FIRST_PULSE_S + 1)

    def start_receiving(self, radio: Radio) -> None:
        with self._changed:
            self._receiver, self._wall_origin = radio, monotonic() - self.now
            self._received_until = (
                math.ceil(radio.crystal.local(self.now) * radio.rate) / radio.rate
            )

    def stop_receiving(self) -> None:
        with self._changed:
            self._receiver = None
            self._changed.notify_all()

    def stream(self, radio: Radio, samples: Array, queue: int) -> None:
        """Append to a radio's unbroken stream, which holds about `queue` samples.

        With nobody receiving, nothing waits, and the samples go out once somebody does.
        """

        def has_room() -> bool:
            end = radio.stream_end
            held = 0 if end is None else (end - radio.crystal.local(self.now)) * radio.rate
            return self._receiver is None or held < queue or not self.plugged(radio)

        with self._changed:
            self._changed.wait_for(has_room)
            if radio.stream_end is None:
                radio.stream_end = radio.crystal.local(self.now + radio.start_delay_s)
            elif self._slips(radio):
                radio.stream_end += radio.start_delay_s
            self.burst(radio, samples, radio.stream_end)
            radio.stream_end += len(samples) / radio.rate
            self._changed.notify_all()

    def end_stream(self, radio: Radio) -> None:
        with self._changed:
            radio.stream_end = None
            self._changed.notify_all()

    def burst(self, radio: Radio, samples: Array, start: float) -> None:
        """Send samples from a time on the radio's own clock."""
        if len(lit := np.flatnonzero(samples)):
            piece = _Piece(
                start + lit[0] / radio.rate, samples[lit[0] : lit[-1] + 1] * radio.amplitude
            )
            with self._changed:
                radio.pieces.append(piece)

    def _slips(self, radio: Radio) -> bool:
        due = bool(radio.slip_times) and radio.slip_times[0] <= self.now
        if due:
            del radio.slip_times[0]
            radio.slipped = True
        return due

    def receive(self, radio: Radio, antennas: int, count: int) -> tuple[Array, float]:
        """The next samples `[antenna, count]`, and the first one's time on the radio's clock."""
        if self._real_time:
            sleep(max(self._wall_origin + self.now + count / radio.rate - monotonic(), 0))
        with self._changed:
            start = self._received_until + self._slips(radio) * count / radio.rate
            self._received_until = start + count / radio.rate
            times = radio.crystal.true(start + np.arange(count) / radio.rate)

            def starved() -> list[Radio]:
                needed = times[-1] + INTERPOLATION_TAPS / radio.rate
                streaming = ((r, r.stream_end) for r in self.radios if self.plugged(r))
                return [
                    r for r, end in streaming if end is not None and end < r.crystal.local(needed)
                ]

            self._changed.wait_for(lambda: not starved(), _DRY_AFTER_S)
            for sender in starved():
                sender.stream_end, sender.slipped = None, True
            samples = self._noise_rms * complex_noise(self._rng, (antennas, count))
            for sender in self.radios:
                if sender.pieces:
                    samples += sender.paths[:antennas, None] * self._arriving(sender, radio, times)
            self.now = float(radio.crystal.true(self._received_until))
            self._changed.notify_all()
        return samples * radio.amplitude, start

    def _arriving(self, sender: Radio, receiver: Radio, times: Array) -> Array:
        """One sender's signal in the receiver's baseband."""
        sent_at = times + sender.crystal.error(times) - sender.latency_s
        reach, signal = INTERPOLATION_TAPS / sender.rate, np.zeros(len(times), np.complex64)
        waiting = []
        for piece in sender.pieces:
            end = piece.start + len(piece.samples) / sender.rate + reach
            first, last = np.searchsorted(sent_at, [piece.start - reach, end])
            if first < last:
                signal[first:last] += interpolate(
                    piece.samples, (sent_at[first:last] - piece.start) * sender.rate
                )
            if end > sent_at[-1]:
                waiting.append(piece)
        sender.pieces = waiting
        for since, until in (sender.muted, sender.unplugged):
            signal[(times >= since) & (times < until)] = 0
        turns = sender.frequency * sender.crystal.error(
            times
        ) - receiver.frequency * receiver.crystal.error(times)
        offset = sender.frequency - receiver.frequency
        return signal * phasor(turns + offset * times) * (abs(offset) < receiver.rate)
