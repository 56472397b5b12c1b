"""Follow one free-running device from the access point: its crystal, its queue and its tuning.

Each measurement pairs a sample of the device's stream with the place where it arrived. One
crystal drives the carrier and the sample clock, so the carrier offset gives the rate at which
the two streams part. Corrections are absolute, so the radios' queues cannot make the loop ring.
"""

import math
from collections import deque

import numpy as np

from ..profile import Profile
from ..schemes import layout_of
from ..transmitter.modulate import Placement
from .messages import Order

_HISTORY = 48
# Bursts closer together than this share an entry, so that the history spans enough time.
_ENTRY_S = 0.01
# (error of one offset / likely drift)², in s²: a short history shows no drift.
_DRIFT_PRIOR = (5 / 500) ** 2
# Of the carrier spacing. That far off the empty carrier, a leak spills 15 dB under itself.
_MISTUNED = 0.1
# A retune pauses all devices for a moment.
_RETUNE_EVERY_S = 5.0
_QUEUE_MEMORY = 0.999


class Tracker:
    """Positions are the access point's, and `start` is about where the device's stream began."""

    def __init__(self, profile: Profile, start: int) -> None:
        self._profile = profile
        self._history: deque[tuple[float, float]] = deque(maxlen=_HISTORY)
        self._sent_at = self._arrival = self._cfo_hz = self._drift_hz_s = 0.0
        # Where the device's sample 0 arrives, and whether that has to be guessed anew.
        self._origin, self._lost = float(start), False
        self._tuned_hz, self._tuned_at = 0.0, -math.inf
        self._mistuned_hz = _MISTUNED * profile.sample_rate / layout_of(profile).fft_size
        # The samples that the device had written at some moment, less that moment.
        self._ahead = 0
        #: The most samples that lie between the device's writing one and its arrival.
        self.queued = 0.0

    @property
    def crystal_ppm(self) -> float:
        """Relative to the access point's."""
        return 1e6 * self._cfo_hz / self._profile.center_frequency

    @property
    def has_measurement(self) -> bool:
        return bool(self._history)

    @property
    def knows_drift(self) -> bool:
        return len(self._history) > 1

    @property
    def has_time_estimate(self) -> bool:
        return math.isfinite(self._origin)

    def follow_queue(self, written: int, now: int) -> None:
        """The device has handed this many samples to its radio.

        A known origin gives the queue's depth. Once the origin is lost, that depth gives it back.
        """
        self._ahead = written - now
        if self._lost:
            self._origin = min(self._origin, self.queued - self._ahead)
        else:
            self.queued = max(_QUEUE_MEMORY * self.queued, self._origin + self._ahead)

    def lose(self) -> None:
        """The stream has slipped, or may have."""
        self._history.clear()
        self._origin, self._lost = math.inf, True

    def observe(self, order: Order, arrival: float, cfo_hz: float) -> None:
        """The burst of `order` came at this sample with this carrier offset."""
        rate = self._profile.sample_rate
        self._sent_at, self._arrival = order.at, arrival
        self._origin, self._lost = arrival - order.at, False
        if not self._history:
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
        """How to send a burst that is to arrive at `target`: roughly, until one was heard."""
        profile, ahead = self._profile, target - self._arrival
        if not self._history:
            return Placement(target - self._origin, 1.0, self._tuned_hz / profile.sample_rate)
        cfo_hz = self._cfo_hz + self._drift_hz_s * ahead / profile.sample_rate
        mean_stretch = 1 + (self._cfo_hz + cfo_hz) / 2 / profile.center_frequency
        stretch = 1 + cfo_hz / profile.center_frequency
        shift = -cfo_hz / profile.sample_rate / stretch
        return Placement(self._sent_at + ahead * mean_stretch, stretch, shift)

    def mistuned(self, now: int) -> bool:
        """Whether its oscillator, and so its carrier leak, is off the empty centre carrier."""
        rested = now - self._tuned_at > _RETUNE_EVERY_S * self._profile.sample_rate
        off = abs(self._cfo_hz + self._tuned_hz) > self._mistuned_hz
        return self.has_measurement and rested and off

    def retune(self, now: int) -> float:
        """How far from the profile's frequency the oscillator is to be from now on, in Hz."""
        self._tuned_hz, self._tuned_at = -self._cfo_hz, now
        return self._tuned_hz
