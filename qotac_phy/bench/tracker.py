"""Estimate the clock of one free-running device, at the access point.

Each received burst gives the arrival time of a known sample of the device's stream, and the
device's CFO. A least-squares line through the recent CFOs predicts the CFO of the next burst. One
crystal drives both the LO and the sample clock, so SFO = CFO / carrier frequency. This predicts the
timing as well.

Each correction is absolute, and does not add to the previous one. So the long delay of the radios'
queues cannot make the loop oscillate.
"""

import math
from collections import deque

import numpy as np

from ..profile import Profile
from ..schemes import layout_of
from ..transmitter.modulate import Placement
from .messages import Order

# The line is fitted to this many CFO estimates, which are at least `_ENTRY_S` apart. They then
# span half a second or more: enough to average the noise, and short against a crystal's warming.
_HISTORY = 48
_ENTRY_S = 0.01
# The ridge term of the fitted slope, in s². It is (error of one CFO estimate / typical drift)²,
# with 5 Hz and 500 Hz/s. It keeps the slope near zero while the history is short.
_DRIFT_PRIOR = (5 / 500) ** 2
# Retune when the LO is this fraction of the subcarrier spacing away from the DC subcarrier. At
# that offset, the other subcarriers receive 1 - sinc²(0.1) of the LO leakage, which is -15 dB.
_MISTUNED = 0.1
# The shortest time between two retunes. Each one pauses all devices for a moment.
_RETUNE_EVERY_S = 5.0
# The queue depth is a peak value that decays by this factor with each status message.
_QUEUE_MEMORY = 0.999


class Tracker:
    """The estimated timing, CFO and transmit queue depth of one device.

    Positions count samples of the access point's stream. `start` is the approximate position at
    which the device's stream began.
    """

    def __init__(self, profile: Profile, start: int) -> None:
        self._profile = profile
        self._history: deque[tuple[float, float]] = deque(maxlen=_HISTORY)
        self._sent_at = self._arrival = self._cfo_hz = self._drift_hz_s = 0.0
        # The position at which the device's sample 0 arrives, and whether it has been lost.
        self._origin, self._lost = float(start), False
        self._tuned_hz, self._tuned_at = 0.0, -math.inf
        self._mistuned_hz = _MISTUNED * profile.sample_rate / layout_of(profile).fft_size
        # The number of samples that the device has written, minus the current position.
        self._ahead = 0
        #: The largest recent delay from writing a sample to its arrival, in samples.
        self.queued = 0.0

    @property
    def crystal_ppm(self) -> float:
        """The error of the device's crystal, relative to the access point's."""
        return 1e6 * self._cfo_hz / self._profile.center_frequency

    @property
    def has_measurement(self) -> bool:
        return bool(self._history) and not self._lost

    @property
    def knows_drift(self) -> bool:
        return len(self._history) > 1

    @property
    def has_time_estimate(self) -> bool:
        return math.isfinite(self._origin)

    def follow_queue(self, written: int, now: int) -> None:
        """Note that the device has written `written` samples to its radio by position `now`.

        While the timing is known, this measures the depth of the transmit queue. After the timing
        is lost, that depth gives a coarse estimate of the timing again.
        """
        self._ahead = written - now
        if self._lost:
            self._origin = min(self._origin, self.queued - self._ahead)
        else:
            self.queued = max(_QUEUE_MEMORY * self.queued, self._origin + self._ahead)

    def lose(self, keep_cfo: bool = False) -> None:
        """Forget the timing, because the stream may have shifted.

        An underflow does not change the CFO. With `keep_cfo`, one sounding restores the lock.
        """
        if not keep_cfo:
            self._history.clear()
        self._origin, self._lost = math.inf, True

    def observe(self, order: Order, arrival: float, cfo_hz: float) -> None:
        """Update the estimates: the ordered burst arrived at this position, with this CFO."""
        rate, is_first = self._profile.sample_rate, not self.has_measurement
        self._sent_at, self._arrival = order.at, arrival
        self._origin, self._lost = arrival - order.at, False
        if is_first:
            self.queued = self._origin + self._ahead
        elif self.knows_drift and arrival - self._history[-1][0] < _ENTRY_S * rate:
            return
        self._history.append((arrival, cfo_hz - order.shift * order.stretch * rate))
        positions, cfos = np.array(self._history).T
        ages = (positions - arrival) / rate
        centred = ages - ages.mean()
        self._drift_hz_s = float(centred @ cfos / (centred @ centred + _DRIFT_PRIOR))
        self._cfo_hz = float(cfos.mean() - self._drift_hz_s * ages.mean())

    def placement_for(self, target: float) -> Placement:
        """Return the start, the SFO correction and the CFO correction of a burst.

        The burst is to arrive at position `target`. Before the first measurement, this is coarse.
        """
        profile, ahead = self._profile, target - self._arrival
        if not self.has_measurement:
            return Placement(target - self._origin, 1.0, self._tuned_hz / profile.sample_rate)
        cfo_hz = self._cfo_hz + self._drift_hz_s * ahead / profile.sample_rate
        mean_stretch = 1 + (self._cfo_hz + cfo_hz) / 2 / profile.center_frequency
        stretch = 1 + cfo_hz / profile.center_frequency
        shift = -cfo_hz / profile.sample_rate / stretch
        return Placement(self._sent_at + ahead * mean_stretch, stretch, shift)

    def mistuned(self, now: int) -> bool:
        """Return True if the device should retune, to put its LO leakage on the DC subcarrier."""
        rested = now - self._tuned_at > _RETUNE_EVERY_S * self._profile.sample_rate
        off = abs(self._cfo_hz + self._tuned_hz) > self._mistuned_hz
        return self.has_measurement and rested and off

    def retune(self, now: int) -> float:
        """Return the LO's new offset from the profile's frequency in Hz, and remember it."""
        self._tuned_hz, self._tuned_at = -self._cfo_hz, now
        return self._tuned_hz
