"""The interface of a backend, which carries a round of aggregation: a simulation or a bench."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..bench.messages import Offer
from ..dsp import Boolean, Real
from ..profile import Profile
from ..results import Burst, Flag
from .packing import Scales
from .tensors import Update

# The part of a half width that does not depend on the range is noise. The receiver allows six
# standard deviations for it, and one more here covers the uncertainty of the measured noise.
_NOISE_ERROR_BARS = 7


@dataclass(frozen=True)
class Arrival:
    """One burst's sums over the devices that were heard, with their errors, each `[row]`."""

    heard: Boolean
    sums: Real
    stds: Real
    #: Each true sum lies within this distance of its estimate.
    half_widths: Real
    flags: tuple[Flag, ...] = ()

    @classmethod
    def of(cls, burst: Burst, senders: Boolean, range_used: float) -> "Arrival":
        """Take the rows of a burst whose devices used at most this fraction of the profile's range.

        The receiver's half width h(r) is for the whole range, r = 1. It is a convex function of
        r, so for a smaller r it is at most h(0) + r h(1). Without pilots the receiver cannot tell
        which devices it has heard, and all `senders` count as heard.
        """
        rows = burst.results
        full = np.maximum(rows.f_high - rows.f, rows.f - rows.f_low)
        if range_used < 1:
            full = np.minimum(full, _NOISE_ERROR_BARS * rows.f_std + full * range_used)
        heard = senders if burst.measurement is None else burst.measurement.heard
        return cls(heard, rows.f, rows.f_std, full, burst.flags)

    def times(self, factor: float) -> "Arrival":
        """Return this burst with its sums and their errors multiplied by a positive factor."""
        sums, stds, half_widths = (factor * x for x in (self.sums, self.stds, self.half_widths))
        return Arrival(self.heard, sums, stds, half_widths, self.flags)


@dataclass(frozen=True)
class Round:
    """What the devices send in one round."""

    #: The profile that the backend's `profile_for` has given for this round.
    profile: Profile
    #: Each device's update, or None if it is absent or on another host.
    updates: Sequence[Update | None]
    #: The number of values in one update.
    size: int
    scales: Scales
    #: Each device's weight in the mean. The largest is 1.
    factors: list[float]
    seed: int


class Backend(Protocol):
    """Carries rounds. A round calls `offers`, `begin`, `send` as often as needed, and `end`."""

    #: The number of sounding bursts that the last round needed for precoding.
    soundings: int

    def profile_for(self, devices: int, size: int) -> Profile:
        """Return the profile for a round in which each of the devices has `size` values."""

    def offers(
        self, own: list[Offer | None], wanted: Boolean, least: int | None
    ) -> list[Offer | None]:
        """Return every device's offer: `own` for this host's devices, and those of remote ones.

        It waits for the devices in `wanted`, or until `least` of them are ready.
        """

    def begin(self, this: Round) -> None:
        """Give the devices their rows."""

    def send(self, bursts: list[int], devices: Boolean) -> dict[int, Arrival]:
        """Send these bursts from these devices, and return those that arrived, by number."""

    def end(self) -> None:
        """Finish the round, whether it succeeded or not."""

    def close(self) -> None:
        """Stop any radios."""
