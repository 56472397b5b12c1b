"""Time-division multiple access (TDMA), the baseline in which the channel adds nothing up."""

import numpy as np

from ..profile import Profile
from .qotac import Qotac


class Tdma(Qotac):
    """Each device sends its Q-OTAC symbols alone, so the data take K times the air time."""

    name = "tdma"
    link_keys = ("autoscale",)

    def setup(self, profile: Profile) -> None:
        super().setup(profile)
        # Each data symbol is repeated K times, and device k sends only repeat k.
        self.codes = np.eye(profile.devices, dtype=complex)
