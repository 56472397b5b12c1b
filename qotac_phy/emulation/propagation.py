"""Compute what an emulated radio receives, with the impairments of both ends."""

import numpy as np

from ..channel.analogue import FILTER_REACH, PhaseNoise, band_limited
from ..dsp import Complex, Real, complex_noise, phasor
from .radio import Radio, Segment

# Band edges are rounded to this share of the sample rate, so that few filters are designed.
_EDGE_STEP = 0.005
_STORED_NOISE_SAMPLES = 2**21
# How far a radio's own signal in its receiver has fallen, at these distances between its two
# frequencies. The figures are Analog Devices' for a Pluto with its antennas fitted.
_DUPLEX_SPACING_HZ, _DUPLEX_REJECTION_DB = (0, 10e6, 20e6, 40e6), (0, 38, 56, 68)


class Propagation:
    """The channel. `noise_power` is the noise per sample at the receiver's nominal gain."""

    def __init__(self, noise_power: float, seed: int) -> None:
        self._noise_rms, self._seed = noise_power**0.5, seed
        self._rng = np.random.default_rng([seed, 2])
        self._oscillators: dict[tuple[Radio, Radio | None], PhaseNoise] = {}
        self._stored_noise: Complex | None = None
        # Compile the filter now, before a driver waits for samples.
        band_limited(np.zeros(1, np.complex64), np.zeros(1), -0.5, 0.5)

    def store_noise(self) -> None:
        """Draw a long stretch of noise now, and from then on use random parts of it.

        Drawing new noise for each buffer would take a quarter of the medium's computing time.
        """
        self._stored_noise = self._noise_rms * complex_noise(self._rng, (_STORED_NOISE_SAMPLES,))

    def _noise(self, antennas: int, count: int) -> Complex:
        stored = self._stored_noise
        if stored is None or 2 * antennas * count > len(stored):
            return self._noise_rms * complex_noise(self._rng, (antennas, count))
        first = self._rng.integers(len(stored) - antennas * count)
        return stored[first : first + antennas * count].reshape(antennas, count).copy()

    def _phase_noise(self, receiver: Radio, sender: Radio | None, count: int) -> Real:
        """Return the phase noise of a sender's LO at this receiver, or of the receiver's own LO."""
        if (receiver, sender) not in self._oscillators:
            rng = np.random.default_rng([self._seed, 4, len(self._oscillators)])
            degrees = (sender or receiver).analogue.phase_noise_deg
            self._oscillators[receiver, sender] = PhaseNoise(degrees, receiver.rx.rate, rng)
        return self._oscillators[receiver, sender].next_cycles(count)

    def receive(
        self, receiver: Radio, antennas: int, times: Real, sent: dict[Radio, list[Segment]]
    ) -> Complex:
        """Return the received samples `[antenna, time]` at these times of the medium."""
        chain, count = receiver.rx, len(times)
        samples = self._noise(antennas, count)
        own_cycles = chain.frequency * receiver.crystal.error(times)
        own_cycles += self._phase_noise(receiver, None, count)
        for sender, segments in sent.items():
            if abs(sender.tx.frequency - chain.frequency) > sender.tx.rate + chain.rate:
                if sender is receiver and segments:
                    samples += _own_leakage(receiver, segments, times)
                continue
            signal = _baseband(sender, segments, receiver, times) if chain.powered else None
            if signal is None:
                continue
            cycles = sender.tx.frequency * sender.crystal.error(times) - own_cycles
            cycles += (sender.tx.frequency - chain.frequency) * times
            cycles += self._phase_noise(receiver, sender, count)
            signal *= phasor(cycles)
            paths = sender.paths[:antennas, None] * receiver.receive_path
            samples += paths.astype(np.complex64) * signal
        return samples * chain.amplitude


def _own_leakage(radio: Radio, segments: list[Segment], times: Real) -> Complex:
    """Return the part of a radio's own signal, on another frequency, that aliases into its band."""
    spacing_hz = abs(radio.tx.frequency - radio.rx.frequency)
    rejection_db = np.interp(spacing_hz, _DUPLEX_SPACING_HZ, _DUPLEX_REJECTION_DB)
    signal = np.zeros(len(times), np.complex64)
    for segment in segments:
        first = round((segment.start - radio.crystal.local(float(times[0]))) * radio.tx.rate)
        part = segment.samples[max(-first, 0) : max(len(times) - first, 0)]
        signal[max(first, 0) : max(first, 0) + len(part)] += part
    return signal * np.float32(10 ** (-rejection_db / 20))


def _baseband(
    sender: Radio, segments: list[Segment], receiver: Radio, times: Real
) -> Complex | None:
    """Return the sender's baseband signal after both radios' filters, or None if it is silent."""
    tx, now = sender.tx, max(float(times[0]), 1e-9)
    cfo_hz = tx.frequency * sender.crystal.local(now) / now
    cfo_hz -= receiver.rx.frequency * receiver.crystal.local(now) / now
    own, other = sender.edge(tx), receiver.edge(receiver.rx)
    lo_leakage = sender.lo_leakage * (abs(cfo_hz) < other)
    if not (segments or lo_leakage):
        return None
    low, high = (
        round(edge / tx.rate / _EDGE_STEP) * _EDGE_STEP
        for edge in (max(-own, -other - cfo_hz), min(own, other - cfo_hz))
    )
    signal = np.full(len(times), lo_leakage, np.complex64)
    sent_at, reach = sender.crystal.local(times) - sender.latency_s, FILTER_REACH / tx.rate
    for segment in segments:
        span = segment.start - reach, segment.start + len(segment.samples) / tx.rate + reach
        first, last = np.searchsorted(sent_at, span)
        if first < last:
            positions = (sent_at[first:last] - segment.start) * tx.rate
            signal[first:last] += band_limited(segment.samples, positions, low, high)
    for span in (sender.muted, sender.unplugged):
        signal[slice(*np.searchsorted(times, span))] = 0
    return signal
