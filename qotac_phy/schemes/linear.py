"""The ways in which the two streams can share the air. All that differs between them is here."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..dsp import Complex, Real
from ..profile import Profile
from ..theory.combiners import spreading_codes


@dataclass(frozen=True, eq=False)
class LinearScheme:
    """How a profile's values go into cells, and what the combiner takes them to be.

    A cell has two rails, I and Q. Each rail's power has two levels: that of what the devices
    share, and that of their differences. Levels are `[rail, level]`.
    """

    #: The runs of data groups. Each lists its stream on I, and then any on Q.
    parts: tuple[tuple[int, ...], ...]
    #: `[stream]`, what a unit value is multiplied by, for unit power per cell.
    amplitudes: Real
    #: `[repeat, device]`, the factor under which a device sends each repeat of a group.
    codes: Complex
    #: The levels that the combiner is made for.
    assumed_levels: Real
    #: `[part, rail, level]`, those of values that follow the profile's prior.
    sent_levels: Real

    @cached_property
    def white(self) -> bool:
        """Whether the assumed C is a multiple of I, so that one complex combiner does for both."""
        return not np.ptp(self.assumed_levels)


def _levels(profile: Profile) -> Real:
    """Those of unit-variance values with the streams' correlations, `[stream, level]`."""
    rho = np.array([stream.correlation for stream in profile.rails])
    return np.stack([1 + (profile.devices - 1) * rho, 1 - rho], axis=1)


def qotac(profile: Profile) -> LinearScheme:
    """The paper's: f on I and g on Q, in one cell."""
    powers = np.array([profile.power_split, 1 - profile.power_split])
    levels = powers[:, None] * _levels(profile)
    codes = spreading_codes(profile.spreading, profile.devices)
    return LinearScheme(((0, 1),), np.sqrt(powers), codes, levels, levels[None])


def conventional(profile: Profile) -> LinearScheme:
    """f and then g, each on I at full power. The combiner does not know that Q is empty."""
    sent = np.stack([_levels(profile), np.zeros((2, 2))], axis=1)
    codes = spreading_codes(profile.spreading, profile.devices)
    return LinearScheme(((0,), (1,)), np.ones(2), codes, np.full((2, 2), 0.5), sent)


def tdma(profile: Profile) -> LinearScheme:
    """No sum in the air: each device sends its cells alone, in K times the air."""
    return replace(qotac(profile), codes=np.eye(profile.devices, dtype=complex))


SCHEMES = {"qotac": qotac, "conventional": conventional, "tdma": tdma}
