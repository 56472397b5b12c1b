"""Q-OTAC, the scheme of the paper and the default. Its receiver is in `dual_mmse.py`."""

import numpy as np

from ..profile import Profile
from ..theory.combiners import spreading_codes
from .linear import LinearScheme, unit_levels


class Qotac(LinearScheme):
    """Each resource element carries f on I and g on Q:

        s_k = √a · φ_f(d_k) + j √(1 − a) · φ_g(d_k)

    Here a is `power_split`, and both φ are centred and scaled to unit variance.
    """

    name = "qotac"
    link_keys: tuple[str, ...] = ("spreading", "precoding", "power_split", "autoscale")

    def setup(self, profile: Profile) -> None:
        powers = np.array([profile.power_split, 1 - profile.power_split])
        self.parts = ((0, 1),)
        self.amplitudes = np.sqrt(powers)
        self.codes = spreading_codes(profile.spreading, profile.devices)
        self.assumed_levels = powers[:, None] * unit_levels(profile)
        self.sent_levels = self.assumed_levels[None]
