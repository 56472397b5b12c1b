"""The transmitters, a simulated channel and the receiver, connected burst by burst."""

from collections import deque
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..channel.model import Channel
from ..dsp import Block, Real, advance, power
from ..files.recordings.recording import Recording
from ..metrics.bound import channel_bound, warn_of_path_loss
from ..plugins import Choice
from ..profile import Profile
from ..radio.loopback import Loopback
from ..receiver.decode import Options
from ..receiver.stream import StreamDecoder
from ..results import Burst
from ..schemes import layout_of
from ..settings import require_within
from ..transmitter.device import Transmitter, placed_burst
from .deduplication import Deduplicator
from .feedback import Feedback, Precoding
from .truth import TrueChannel

_PRECODED_COHERENCE = 8


def coherence_bursts(profile: Profile, channel: Channel) -> int:
    """Return how many bursts of data are sent over each draw of the channel."""
    return channel.coherence_bursts or (_PRECODED_COHERENCE if profile.precoded else 1)


class Devices:
    """The transmitters of all devices, connected to one simulated channel."""

    def __init__(self, profile: Profile, channel: Channel, seed: int) -> None:
        require_within("seed", seed, 0, 2**64)
        self.loopback = Loopback(profile, channel, seed)
        self._transmitters = [Transmitter(profile, k, seed=seed) for k in range(profile.devices)]
        self._margin = layout_of(profile).segment

    def send(self, readings: Real, number: int, precoding: Precoding | None = None) -> Block:
        """Send one burst of readings `[device, column, row]`, and return the received samples."""
        for k, (transmitter, sink) in enumerate(
            zip(self._transmitters, self.loopback.sinks, strict=True)
        ):
            weight = 1 if precoding is None else precoding.weights[k]
            burst = placed_burst(transmitter, readings[k], number, weight).samples
            if precoding is not None:
                burst = advance(burst, precoding.advances[k], self._margin)
            sink.write(burst)
        return self.loopback.read()

    def lags(self, precoding: Precoding | None) -> Real:
        """Return the number of zero samples that `send` puts before each device's burst."""
        if precoding is None:
            return np.zeros(len(self._transmitters))
        return self._margin - precoding.advances


class SimulatedChain:
    """Sends bursts over the channel, and collects the receiver's reports and the bounds."""

    def __init__(
        self,
        profile: Profile,
        options: Options,
        channel: Channel,
        seed: int,
        precoder: Choice,
        true_channel: bool = False,
        with_bounds: bool = True,
    ) -> None:
        self._profile, self._channel, self._precoder = profile, channel, precoder
        self._with_bounds = with_bounds
        self._devices = Devices(profile, channel, seed)
        self._coherence = coherence_bursts(profile, channel)
        self._truth = TrueChannel(profile, channel) if true_channel else None
        self._receiver = StreamDecoder(profile, replace(options, oracle=self._truth))
        self._feedback: Feedback
        self._in_flight: deque[tuple[Precoding, list[Burst]]] = deque()
        self.reports: list[Burst] = []
        self.bounds: list[Real] = []
        #: The mean power gain from a device to an antenna, for each draw of the channel.
        self.gains: list[float] = []
        self.soundings = 0
        self.recording: Recording | None = None

    def _send(self, readings: Real, number: int, precoding: Precoding | None = None) -> Block:
        block = self._devices.send(readings, number, precoding)
        if self._truth:
            self._truth.forget(self.reports[-1].position if self.reports else 0)
            self._truth.add(self._devices.loopback, block, self._devices.lags(precoding))
        if self.recording is not None:
            self.recording.write(block, self._profile.center_frequency)
        return block

    def send_all(self, bursts: Iterable[Real]) -> None:
        """Send the checked readings `[device, column, row]` of each burst, and fill `reports`."""
        for number, readings in enumerate(bursts):
            if number % self._coherence == 0:
                self._new_channel(readings, number)
            if self._profile.precoded:
                self.reports += self._send_precoded(readings, number)
            else:
                self.reports += self._receiver.feed(self._send(readings, number).samples)
            if self._with_bounds:
                self.bounds.append(self._bound(number))
        self.reports = _without_duplicates(self._profile, self.reports + self._receiver.finish())
        if self._channel.paths is not None or self._channel.matrices is not None:
            warn_of_path_loss(float(np.mean(self.gains)), self._channel.snr_db)

    def _bound(self, number: int) -> Real:
        truth = self._devices.loopback.truth
        if number % self._coherence and not truth.moving:
            return self.bounds[-1]
        return channel_bound(self._profile, self._channel.snr_db, [truth], precoder=self._precoder)[
            0
        ]

    def _new_channel(self, readings: Real, number: int) -> None:
        """Draw the next channel. With precoding, also send the sounding bursts that measure it."""
        loopback, channel = self._devices.loopback, self._channel
        if number:
            loopback.redraw()
        self.gains.append(float(power(loopback.truth.waves.sum(axis=-1)).sum(axis=-1).mean()))
        if self._profile.precoded:
            self._feedback = Feedback(self._profile, self._precoder)
            self._in_flight.clear()
            for _ in range(channel.feedback_delay_bursts):
                self._send_precoded(readings[..., :0], number)
                self.soundings += 1

    def _send_precoded(self, readings: Real, number: int) -> list[Burst]:
        """Send and decode one burst, and pass an earlier burst's measurement to the feedback."""
        precoding = self._feedback.current
        block = self._send(readings, number, precoding)
        reports = self._receiver.feed(block.samples, block.position) + self._receiver.finish()
        self._in_flight.append((precoding, reports))
        if len(self._in_flight) >= self._channel.feedback_delay_bursts:
            sent, arrived = self._in_flight.popleft()
            for seen in (burst.measurement for burst in arrived if burst.measurement):
                self._feedback.observe(sent, seen)
        return reports


def _without_duplicates(profile: Profile, reports: list[Burst]) -> list[Burst]:
    """Keep one copy of each burst. Devices that arrive far apart are decoded as two copies."""
    numbers = [burst.number for burst in reports if len(burst.results)]
    if len(set(numbers)) == len(numbers):
        return reports
    deduplicator = Deduplicator(profile, one_run=True)
    deduplicator.add(reports)
    return deduplicator.finish()
