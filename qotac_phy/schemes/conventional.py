"""Conventional over-the-air computing, which is the paper's baseline."""

import numpy as np

from ..profile import Profile
from ..theory.combiners import spreading_codes
from .linear import LinearScheme, unit_levels


class Conventional(LinearScheme):
    """Each resource element carries one real value at full power, so f and g are sent in turn.

    As in the paper, the combiner is the complex MMSE combiner for white symbols. It does not
    use the fact that Q is empty.
    """

    name = "conventional"
    link_keys = ("spreading", "precoding", "autoscale")

    def setup(self, profile: Profile) -> None:
        self.parts = ((0,), (1,))
        self.amplitudes = np.ones(2)
        self.codes = spreading_codes(profile.spreading, profile.devices)
        self.assumed_levels = np.full((2, 2), 0.5)
        self.sent_levels = np.stack([unit_levels(profile), np.zeros((2, 2))], axis=1)
