"""A simulated channel with the interface of a radio."""

from dataclasses import replace

import numpy as np

from ..channel import faults
from ..channel.analogue import PhaseNoise
from ..channel.fading import Draws
from ..channel.model import Channel
from ..channel.paths import Paths, propagate
from ..dsp import Block, Complex, complex_noise, phasor
from ..profile import Profile
from ..schemes import layout_of
from .base import Sink, Source


class _LoopbackSink(Sink):
    def __init__(self) -> None:
        self.pending: list[Complex] = []

    def write(self, samples: Complex) -> None:
        self.pending.append(np.asarray(samples, np.complex64))

    def close(self) -> None:
        self.pending = []


class Loopback(Source):
    """A simulated channel from all devices to the access point.

    Write each device's samples with `sinks[k].write(samples)`, and then call `read`. The channel
    stays the same until you call `redraw`, apart from its Doppler shift and its phase drift.

    Parameters:
        profile: The link's profile.
        channel: The fading, the noise and the impairments to simulate.
        seed: The same seed gives the same channels and noise.

    Attributes:
        sinks: One input for each device. Samples that are written to it wait for the next `read`.
        antennas: The number of antennas.
        truth: The true channel at the first written sample of the last `read`. It is for
            measuring a receiver's error, and the receiver must not use it.
        truth_position: The position of that sample in the stream, or None before the first
            `read` of a channel draw.

    Example:
        This is the whole chain of `simulate`, one step at a time.

        >>> from qotac_phy import Channel, Loopback, Profile, Receiver, Stream, Transmitter
        >>> profile = Profile(devices=2, f=Stream("mean", (0, 50)))
        >>> loopback = Loopback(profile, Channel(antennas=4, snr_db=40, delay_us=2), seed=1)
        >>> loopback.sinks[0].write(Transmitter(profile, 0).burst([10, 20]))
        >>> loopback.sinks[1].write(Transmitter(profile, 1).burst([30, 40]))
        >>> receiver = Receiver(profile)
        >>> (burst,) = receiver.feed(loopback.read().samples) + receiver.finish()
        >>> burst.results.f.round()
        array([20., 30.])
    """

    def __init__(self, profile: Profile, channel: Channel, seed: int = 0) -> None:
        channel.check_devices(profile.devices)
        self.antennas = channel.antennas
        self._sinks = [_LoopbackSink() for _ in range(profile.devices)]
        self.sinks: tuple[Sink, ...] = tuple(self._sinks)
        self._profile, self._channel = profile, channel
        self._layout = layout_of(profile)
        _, self._noise, self._rest = np.random.default_rng([seed, 1]).spawn(3)
        self._draws, self._position = Draws(profile, channel, seed), 0
        self._oscillators = [
            PhaseNoise(channel.phase_noise_deg, profile.sample_rate, rng)
            for rng in np.random.default_rng([seed, 4]).spawn(profile.devices + 1)
            if channel.phase_noise_deg
        ]
        self.redraw()

    def redraw(self) -> None:
        """Draw a new channel, which is independent of the last one.

        Example:
            >>> from qotac_phy import Channel, Loopback, Profile, Stream
            >>> loopback = Loopback(Profile(devices=2, f=Stream("mean", (0, 50))), Channel())
            >>> before = loopback.truth
            >>> loopback.redraw()
            >>> loopback.truth is before
            False
        """
        self.truth: Paths = next(self._draws)
        self.truth_position: int | None = None

    def _take_written(self) -> tuple[Complex, int]:
        """Return the written samples `[device, time]` between zeros, and where they start."""
        pending = [sink.pending or [np.zeros(0, np.complex64)] for sink in self._sinks]
        written = [own[0] if len(own) == 1 else np.concatenate(own) for own in pending]
        reach = self._layout.segment + int(np.abs(self.truth.delays).max())
        lead = reach + int(self._rest.integers(self._layout.fft_size))
        length = lead + max(map(len, written)) + reach
        length += int(length * abs(self._channel.clock_ppm) * 1e-6)
        sent = np.zeros((len(written), length), np.complex64)
        for row, samples, sink in zip(sent, written, self._sinks, strict=True):
            row[lead : lead + len(samples)] = samples
            sink.pending = []
        return sent, lead

    def _propagate(self) -> Complex:
        channel, devices = self._channel, self._profile.devices
        drift = np.radians(channel.phase_drift_deg) * self._rest.standard_normal(devices)
        sent, lead = self._take_written()
        start, before = self._position + lead, self.truth_position
        truth = replace(self.truth, waves=self.truth.waves * np.exp(1j * drift)[:, None, None])
        self.truth = truth if before is None else truth.later(start - before)
        self.truth_position, paths = start, self.truth.later(-lead)
        sent = faults.transmitters(sent, channel, paths)
        if not self._oscillators:
            return propagate(sent, paths)
        jitter = phasor(np.array([own.next_cycles(sent.shape[1]) for own in self._oscillators]))
        return propagate(sent * jitter[1:], paths) * jitter[0]

    def read(self) -> Block:
        """Send everything that was written since the last call through the channel.

        Returns:
            A `Block` with what the antennas receive. It has some samples of noise before and
            after the signal.

        Example:
            >>> from qotac_phy import Channel, Loopback, Profile, Stream, Transmitter
            >>> profile = Profile(devices=1, f=Stream("mean", (0, 50)))
            >>> loopback = Loopback(profile, Channel(antennas=4))
            >>> loopback.sinks[0].write(Transmitter(profile, 0).burst([10]))
            >>> len(loopback.read().samples)
            4
        """
        profile, channel = self._profile, self._channel
        carrier = profile.center_frequency / profile.sample_rate
        samples = faults.clock_error(self._propagate(), channel.clock_ppm, carrier)
        samples += faults.interference(channel, samples.shape[1], self._rest)
        noise_rms = faults.noise_power(self._layout, channel.snr_db) ** 0.5
        samples += noise_rms * complex_noise(self._noise, samples.shape)
        block = Block(faults.converter(faults.front_end(samples, channel), channel), self._position)
        self._position = block.end
        return block

    def close(self) -> None:
        """Do nothing. This method exists so that a loopback can stand in for a radio.

        Example:
            >>> from qotac_phy import Channel, Loopback, Profile, Stream
            >>> Loopback(Profile(devices=1, f=Stream("mean", (0, 50))), Channel()).close()
        """
