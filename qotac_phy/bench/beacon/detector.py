"""Find beacons in a stream of samples, and measure their timing, CFO and SNR.

The detector correlates the product x[n + 2] x*[n] with the same product of the preamble. A CFO only
rotates this product by a constant angle, so one correlation covers all CFOs.
"""

from dataclasses import dataclass

import numpy as np

from ...dsp import Block, Complex, Real, cycles, power, to_db, tone
from .message import MESSAGE_BYTES, is_undamaged
from .waveform import (
    BEACON_SAMPLES,
    FFT_SIZE,
    PREAMBLE_SYMBOLS,
    SYMBOL_SAMPLES,
    SYMBOLS,
    beacon_grid,
    demodulate_grid,
    modulate_grid,
    preamble_grid,
    soft_bits,
)

_LAG = 2
# In white noise, the squared normalised correlation over 478 samples is exponential with a mean of
# 1/478. It exceeds this threshold with a probability of e⁻²⁹. A false alarm then fails the CRC.
_THRESHOLD = 0.06
# The peak is looked for within this many samples after the threshold is crossed.
_PEAK_SAMPLES = 32
_CFO_FFT_SIZE, _CORRELATION_FFT_SIZE = 4096, 4096
# The delay is measured from the phase between subcarriers that are this far apart.
_DELAY_STEP = 4
# With 2¹⁰ tries, a damaged message passes the CRC with a probability of 2⁻²². Its tag then fails.
_FLIPPED_BITS = 10


@dataclass(frozen=True)
class Detection:
    """A beacon that has passed its CRC."""

    message: bytes
    #: The position of the beacon's centre in the stream. An SFO does not bias it.
    centre: float
    #: The CFO in cycles per sample.
    cfo: float
    #: The beacon's power over the noise power in the whole sampled band.
    snr_db: float


def _lag_product(samples: Complex) -> Complex:
    return samples[_LAG:] * samples[:-_LAG].conj()


def _chase_decode(soft: Real) -> bytes | None:
    """Return the message, or None. Chase decoding tries flipping the least reliable bits."""
    candidates = [int.from_bytes(np.packbits(soft < 0).tobytes())]
    weakest = iter(np.argsort(np.abs(soft))[:_FLIPPED_BITS].tolist())
    new = candidates
    while True:
        for candidate in new:
            if is_undamaged(message := candidate.to_bytes(MESSAGE_BYTES)):
                return message
        if (index := next(weakest, None)) is None:
            return None
        new = [candidate ^ (1 << (len(soft) - 1 - index)) for candidate in candidates]
        candidates = candidates + new


class BeaconDetector:
    """Finds the beacons in the downlink's samples, which may arrive in blocks of any size."""

    def __init__(self) -> None:
        self._preamble = modulate_grid(preamble_grid())
        template = _lag_product(self._preamble)
        template -= template.mean()  # A spur gives a constant product, which must not correlate.
        template /= np.linalg.norm(template)
        self._length = len(template)
        self._spectrum = np.fft.fft(template, _CORRELATION_FFT_SIZE).conj()
        self._pending = Block(np.zeros(0, np.complex64), 0)
        #: No beacon is looked for before this position. A caller that knows when the next beacon
        #: is due sets this, which saves most of the work.
        self.search_from = 0

    def feed(self, block: Block) -> list[Detection]:
        """Return the beacons that this block of samples `[time]` completes."""
        samples = np.where(np.abs(block.samples) < 1e9, block.samples, 0)  # also removes NaN
        if block.position == self._pending.end:
            samples = np.concatenate([self._pending.samples, samples])
        samples = samples[max(self.search_from - (block.end - len(samples)), 0) :]
        position, found = block.end - len(samples), []
        # A beacon can be decoded if it starts before `searched`. The search goes on at `resume`.
        searched, resume = len(samples) - BEACON_SAMPLES - _PEAK_SAMPLES, 0
        if searched > 0:
            centred = samples - samples.mean()  # removes the receiver's DC offset
            metric = self._correlation(centred, searched + _PEAK_SAMPLES)
            for crossing in np.flatnonzero(metric[:searched] > _THRESHOLD).tolist():
                if crossing < resume:
                    continue
                resume = crossing + _PEAK_SAMPLES
                start = crossing + int(metric[crossing:resume].argmax())
                window = centred[start : start + BEACON_SAMPLES]
                if detection := self._decode(window, position + start):
                    found.append(detection)
                    resume = start + BEACON_SAMPLES
        used = max(searched, resume)
        self._pending = Block(samples[used:], position + used)
        return found

    def _correlation(self, samples: Complex, count: int) -> Real:
        """Return the squared normalised correlation at `count` positions, by overlap-save."""
        size, step = _CORRELATION_FFT_SIZE, _CORRELATION_FFT_SIZE - self._length
        samples = samples[: count + self._length + _LAG]
        product = _lag_product(samples / (np.abs(samples).max() or 1))
        padded = np.pad(product, (0, size))
        pieces = np.lib.stride_tricks.sliding_window_view(padded, size)[:count:step]
        correlation = np.fft.ifft(np.fft.fft(pieces) * self._spectrum)[:, :step].ravel()[:count]
        totals = np.append(0, np.cumsum(power(product), dtype=float))
        energies = totals[self._length : self._length + count] - totals[:count]
        return power(correlation) / (energies + 1e-9)

    def _decode(self, window: Complex, start: int) -> Detection | None:
        """Decode the beacon that starts at this position. Return None if it fails its CRC."""
        # Without its known modulation, the preamble is a tone at the CFO.
        carrier = window[: len(self._preamble)] * self._preamble.conj()
        peak = int(np.abs(np.fft.fft(carrier, _CFO_FFT_SIZE)).argmax())
        cfo = (peak / _CFO_FFT_SIZE + 0.5) % 1 - 0.5
        grid = demodulate_grid(window * tone(-cfo, 0, len(window)))
        known = grid[:PREAMBLE_SYMBOLS] * preamble_grid().conj()
        cfo += float(cycles(np.vdot(known[:-1], known[1:]))) / SYMBOL_SAMPLES
        grid = demodulate_grid(window * tone(-cfo, 0, len(window)))
        if (message := _chase_decode(soft_bits(grid))) is None:
            return None

        # Now all symbols are known, and each of them measures the channel.
        channels = grid * beacon_grid(message).conj()
        times = np.arange(SYMBOLS) - (SYMBOLS - 1) / 2
        slope = float(times @ cycles(channels @ channels.mean(axis=0).conj()) / (times @ times))
        channels *= np.exp(-2j * np.pi * slope * times)[:, None]
        sides = channels.mean(axis=0).reshape(2, -1)  # below and above the DC subcarrier
        phase_step = float(cycles(np.vdot(sides[:, :-_DELAY_STEP], sides[:, _DELAY_STEP:])))
        noise = power(np.diff(channels, axis=0)).mean() / 2
        snr = power(sides).sum() / FFT_SIZE / max(noise, 1e-30)
        return Detection(
            message,
            centre=start + BEACON_SAMPLES / 2 - phase_step * FFT_SIZE / _DELAY_STEP,
            cfo=cfo + slope / SYMBOL_SAMPLES,
            snr_db=float(to_db(snr)),
        )
