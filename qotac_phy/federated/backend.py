"""The interface of a backend, which carries a round of aggregation: a simulation or a bench."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..bench.messages import Offer
from ..dsp import Boolean, Real
from ..profile import Profile
from ..results import Burst
from .packing import ROW_LIMIT, Scales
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

    @classmethod
    def of(cls, burst: Burst, row_peak: float) -> "Arrival":
        """Take the rows of a burst in which no device sent a row larger than `row_peak`.

        The receiver's half width h(r) is for rows of up to r = ROW_LIMIT. It is a convex function
        of r, so for a smaller r it is at most h(0) + h(ROW_LIMIT) r / ROW_LIMIT.
        """
        assert burst.measurement is not None
        rows = burst.results
        full = np.maximum(rows.f_high - rows.f, rows.f - rows.f_low)
        reduced = _NOISE_ERROR_BARS * rows.f_std + full * (row_peak / ROW_LIMIT)
        return cls(burst.measurement.heard, rows.f, rows.f_std, np.minimum(full, reduced))


@dataclass(frozen=True)
class Round:
    """What the devices send in one round."""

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

    def autoscales(self) -> bool:
        """Return True if each device scales each burst to full power."""

    def offers(
        self, own: list[Offer | None], wanted: Boolean, least: int | None
    ) -> list[Offer | None]:
        """Return every device's offer: `own` for this host's devices, and those of remote ones.

        It waits for the devices in `wanted`, or until `least` of them are ready.
        """

    def begin(self, this: Round) -> Profile:
        """Give the devices their rows, and return the profile of this round."""

    def send(self, bursts: list[int], devices: Boolean) -> dict[int, Arrival]:
        """Send these bursts from these devices, and return those that arrived, by number."""

    def end(self) -> None:
        """Finish the round, whether it succeeded or not."""

    def close(self) -> None:
        """Stop any radios."""
