"""What carries a round of aggregation: a simulated channel, or a bench."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from ..bench.messages import Offer
from ..dsp import Boolean, Real
from ..profile import Profile
from ..results import Burst
from .tensors import Update


@dataclass(frozen=True)
class Arrival:
    """One burst's sums of the devices that were heard, and their errors."""

    heard: Boolean
    sums: Real
    stds: Real

    @classmethod
    def of(cls, burst: Burst) -> "Arrival":
        assert burst.measurement is not None
        return cls(burst.measurement.heard, burst.results.f, burst.results.f_std)


@dataclass(frozen=True)
class Round:
    updates: Sequence[Update | None]
    #: Values per device.
    size: int
    #: Each tensor's, and each device's.
    scales: list[float]
    factors: list[float]
    seed: int


class Air(Protocol):
    #: Bursts without data that the last round needed for precoding.
    soundings: int

    def offers(
        self, own: list[Offer | None], wanted: Boolean, least: int | None
    ) -> list[Offer | None]:
        """This host's, and those of devices elsewhere. `least` devices would be enough."""

    def begin(self, this: Round) -> Profile:
        """Hand the devices their rows."""

    def send(self, bursts: list[int], devices: Boolean) -> dict[int, Arrival]:
        """Some of the round's bursts, from some of the devices. Lost ones are left out."""

    def end(self) -> None:
        """The round is over, however it went."""

    def close(self) -> None: ...
