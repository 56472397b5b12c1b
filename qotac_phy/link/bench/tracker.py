"""Follow one free-running device's crystal from the access point.

Each measurement pairs a sample of the device's stream with the place where it arrived. One
crystal drives the carrier and the sample clock, so the carrier offset gives the rate at which
the two streams part. Corrections are absolute, so the radios' queues cannot make the loop ring.
"""

from collections import deque

import numpy as np

from ...profile import Profile
from .messages import Order

_HISTORY = 48
# (error of one offset / likely drift)², in s²: a short history shows no drift.
_DRIFT_PRIOR = (5 / 500) ** 2


class Tracker:
    def __init__(self, profile: Profile) -> None:
        self._profile = profile
        self._history: deque[tuple[float, float]] = deque(maxlen=_HISTORY)
        self._sent_at = self._arrival = self._offset_hz = self._drift_hz_s = 0.0

    @property
    def crystal_ppm(self) -> float:
        """Relative to the access point's."""
        return 1e6 * self._offset_hz / self._profile.center_frequency

    @property
    def knows_drift(self) -> bool:
        return len(self._history) > 1

    def observe(self, order: Order, arrival: float, offset_hz: float) -> None:
        """The burst of `order` came at this sample with this carrier offset."""
        rate = self._profile.sample_rate
        self._history.append((arrival, offset_hz - order.shift * order.stretch * rate))
        self._sent_at, self._arrival = order.at, arrival
        positions, offsets = np.array(self._history).T
        ages = (positions - arrival) / rate
        centred = ages - ages.mean()
        self._drift_hz_s = float(centred @ offsets / (centred @ centred + _DRIFT_PRIOR))
        self._offset_hz = float(offsets.mean() - self._drift_hz_s * ages.mean())

    def steer(self, target: float) -> tuple[float, float, float]:
        """An order's `at`, `stretch` and `shift` for a burst that is to arrive at `target`."""
        profile, ahead = self._profile, target - self._arrival
        offset_hz = self._offset_hz + self._drift_hz_s * ahead / profile.sample_rate
        mean_stretch = 1 + (self._offset_hz + offset_hz) / 2 / profile.center_frequency
        stretch = 1 + offset_hz / profile.center_frequency
        return (
            self._sent_at + ahead * mean_stretch,
            stretch,
            -offset_hz / profile.sample_rate / stretch,
        )
