"""Measure the levels and the spectrum of a recording, without decoding it."""

import numpy as np
import scipy.fft

from ..dsp import Block, Real, energy, power, to_db
from ..receiver.impairments.clipping import is_clipped

_BINS = 512
_CLIP_WINDOW = 4096


class Survey:
    """Accumulates levels and a Welch spectrum over blocks of finite samples."""

    def __init__(self, antennas: int) -> None:
        self.samples = self._frames = 0
        self._energy, self._peak = np.zeros(antennas), np.zeros(antennas)
        self._sum = np.zeros(antennas, complex)
        self._spectrum = np.zeros((antennas, _BINS))
        #: The number of windows of 4096 samples in which the ADC clipped.
        self.clipped_stretches = 0

    def add(self, block: Block) -> None:
        x = np.ascontiguousarray(block.samples)
        self.samples += x.shape[1]
        self._energy += energy(x)
        self._sum += x.sum(axis=1)
        self._peak = np.maximum(self._peak, np.abs(x.view(np.float32)).max(axis=1))
        frames = x[:, : x.shape[1] // _BINS * _BINS].reshape(len(x), -1, _BINS)
        self._spectrum += power(scipy.fft.fft(frames * np.hanning(_BINS))).sum(axis=1)
        self._frames += frames.shape[1]
        length = min(_CLIP_WINDOW, x.shape[1])
        if length >= _BINS:
            starts = np.arange(x.shape[1] // length) * length
            self.clipped_stretches += sum(is_clipped(x, start, length) for start in starts.tolist())

    @property
    def rms_dbfs(self) -> Real:
        """The RMS level of each antenna."""
        return to_db(self._energy / max(self.samples, 1))

    @property
    def peak_dbfs(self) -> Real:
        """The largest magnitude of I or Q on each antenna."""
        return to_db(self._peak**2)

    @property
    def dc_dbfs(self) -> Real:
        """The DC offset of each antenna."""
        return to_db(power(self._sum / max(self.samples, 1)))

    def spectrum(self) -> tuple[Real, Real]:
        """Return the frequencies in cycles per sample, and the PSD `[antenna, frequency]` in dB."""
        density = self._spectrum / (max(self._frames, 1) * energy(np.hanning(_BINS)))
        return scipy.fft.fftshift(scipy.fft.fftfreq(_BINS)), to_db(
            scipy.fft.fftshift(density, axes=1)
        )

    def occupied_band(self) -> tuple[float, float] | None:
        """Return the signal's centre and width in cycles per sample, or None if there is none.

        A signal must be 3 dB above the noise floor. Its band is where the PSD is within 10 dB of
        its top, and also nearer to the top than to the floor.
        """
        frequencies, density_db = self.spectrum()
        smooth = np.median(density_db.max(axis=0).reshape(-1, 4), axis=1)
        floor, top = np.percentile(smooth, [5, 98])
        if top - floor < 3:
            return None
        above = frequencies.reshape(-1, 4).mean(axis=1)[smooth > max((floor + top) / 2, top - 10)]
        return float((above[0] + above[-1]) / 2), float(above[-1] - above[0] + 4 / _BINS)
