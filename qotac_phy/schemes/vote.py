"""The non-coherent FSK majority vote (Şahin, arXiv 2209.09954).

This file uses only the public interface, so you can copy it as the start of your own scheme.
"""

import numpy as np
from numpy.typing import NDArray

from qotac_phy import InputError, Profile, Received, Scheme

Columns = dict[str, NDArray[np.floating]]


class Vote(Scheme):
    """Each device votes by sending energy on one of two neighbouring resource elements.

    The access point adds the energy over its antennas, and takes the stronger element as the
    result. It needs no channel estimate, so the air time does not depend on the number of devices.

    Let K₋ of the K devices vote against the majority. With N antennas, Rayleigh fading and the
    noise variance σ², the result is wrong with the probability I_p(N, N). That is the regularised
    incomplete beta function at p = (2 K₋ + σ²) / (2 K + 2 σ²).
    """

    name = "vote"
    coherent = False
    link_keys = ()

    def setup(self, profile: Profile) -> None:
        self.thresholds = {}
        for name, stream in zip("fg", profile.streams, strict=False):
            if stream.name != "majority":
                raise InputError(f'[{name}] must have function = "majority", not "{stream.name}"')
            self.thresholds[name] = stream.threshold or 0.0
        self.elements = 2 * len(self.thresholds)

    def transmit(
        self, readings: Columns, device: int, rng: np.random.Generator
    ) -> NDArray[np.complexfloating]:
        yes = np.stack([readings[name] > x for name, x in self.thresholds.items()], axis=1)
        # With random phases, the powers of the devices add up, whatever their channels are.
        symbols = np.sqrt(2) * np.exp(2j * np.pi * rng.random(yes.shape))
        return np.stack([symbols * ~yes, symbols * yes], axis=2).reshape(-1, self.elements)

    def receive(self, received: Received) -> Columns:
        energy = np.sum(np.abs(received.y) ** 2, axis=2)
        ones, output = np.ones(len(energy)), {}
        for i, name in enumerate(self.thresholds):
            output[name] = np.where(energy[:, 2 * i + 1] > energy[:, 2 * i], 1.0, -1.0)
            # Fading can turn any single vote, so its interval is the whole range.
            output |= {f"{name}_std": ones, f"{name}_low": -ones, f"{name}_high": ones}
        return output

    def expected(self, readings: Columns, active: NDArray[np.bool_] | None = None) -> Columns:
        voters = slice(None) if active is None else active
        return {
            name: np.sign(np.where(readings[name][voters] > x, 1.0, -1.0).sum(axis=0))
            for name, x in self.thresholds.items()
        }
