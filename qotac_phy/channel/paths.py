"""One realisation of the multipath channel, and its effect on the devices' samples."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from ..dsp import Complex, Real, phasor

# A fading gain is computed at points ("knots") that are this many Doppler cycles apart, and is
# interpolated linearly between them. The error of that is under −70 dB.
_KNOT_CYCLES = 0.01


@dataclass(frozen=True)
class Paths:
    """A simulation's true channel. Times are in samples, and frequencies in cycles per sample."""

    #: `[antenna, device, path, wave]`. A path's gain is the sum of its waves.
    waves: Complex
    #: `[device, path, wave]`, their Doppler shifts.
    shifts: Real
    #: `[device, path]`
    delays: Real
    #: `[device]`: the CFO of its bursts, and the frequency and phase of its LO leakage.
    offsets: Real
    oscillators: Real
    leak_phases: Complex

    @property
    def moving(self) -> bool:
        return bool(self.shifts.any())

    def later(self, time: float) -> "Paths":
        """Return the same channel, with its time 0 moved to `time`."""
        return replace(
            self,
            waves=self.waves * np.exp(2j * np.pi * time * self.shifts),
            leak_phases=self.leak_phases * phasor(time * self.oscillators),
        )

    def gains(self, times: Real) -> Complex:
        """Return each path's gain at these times, `[time, antenna, device, path]`."""
        rotation = np.exp(2j * np.pi * self.shifts[..., None] * times)
        return (self.waves.transpose(1, 2, 0, 3) @ rotation).transpose(3, 2, 0, 1)

    def response(self, frequencies: Real, times: Real) -> Complex:
        """Return the frequency response H, `[frequency, time, antenna, device]`."""
        ramps = np.exp(-2j * np.pi * frequencies[:, None, None] * self.delays)
        return np.einsum("tnkp,fkp->ftnk", self.gains(times), ramps)


def _delayed_spectra(sent: Complex, paths: Paths) -> Complex:
    """Return the spectrum of each device's signal after each path's delay, `[path, frequency]`."""
    size = scipy.fft.next_fast_len(sent.shape[1])
    ramps = phasor(-paths.delays[..., None] * scipy.fft.fftfreq(size))
    return (scipy.fft.fft(sent, size)[:, None] * ramps).reshape(-1, size)


def _faded(arriving: Complex, paths: Paths) -> Complex:
    """Multiply each path's samples by its time-varying gain, and add the paths at each antenna."""
    rows, length = arriving.shape
    step = int(np.clip(_KNOT_CYCLES / np.abs(paths.shifts).max(), 1, length))
    pieces = np.pad(arriving, ((0, 0), (0, -length % step))).reshape(rows, -1, step).swapaxes(0, 1)
    knots = paths.gains(np.arange(len(pieces) + 1.0) * step).astype(np.complex64)
    knots = knots.reshape(len(knots), -1, rows)
    rise = np.diff(knots, axis=0) @ pieces * (np.arange(step, dtype=np.float32) / step)
    return (knots[:-1] @ pieces + rise).swapaxes(0, 1).reshape(knots.shape[1], -1)[:, :length]


def propagate(sent: Complex, paths: Paths) -> Complex:
    """Return the received samples `[antenna, time]` for the transmitted ones `[device, time]`.

    The delays are applied with an FFT, so `sent` must have enough zeros at both ends.
    """
    length, delayed = sent.shape[1], paths.delays.any()
    if paths.moving and delayed:
        return _faded(scipy.fft.ifft(_delayed_spectra(sent, paths))[:, :length], paths)
    gains = paths.waves.sum(axis=-1).reshape(len(paths.waves), -1).astype(np.complex64)
    if delayed:
        return scipy.fft.ifft(gains @ _delayed_spectra(sent, paths))[:, :length]
    count = paths.delays.shape[1]
    arriving = sent if count == 1 else sent.repeat(count, axis=0)
    return _faded(arriving, paths) if paths.moving else gains @ arriving
