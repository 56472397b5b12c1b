"""One device's transmitter."""

import numpy as np
from numpy.typing import ArrayLike

from ..dsp import Block, Complex, Real
from ..errors import require
from ..frame.codec import codec_of
from ..frame.header import Scale, pack_position
from ..profile import Profile
from ..schemes import layout_of
from .grid import burst_grid
from .modulate import Placement, modulate


class Transmitter:
    """Turns the readings of one device, counted from 0, into bursts of `complex64` samples."""

    def __init__(self, profile: Profile, device: int) -> None:
        require(
            device in range(profile.devices),
            f"device {device!s:.20} is out of range: "
            f"the profile has devices 0 to {profile.devices - 1}",
        )
        self.profile = profile
        self.device = int(device)
        self._layout = layout_of(profile)
        self._codec = codec_of(profile)

    def burst(
        self, f: ArrayLike, g: ArrayLike | None = None, *, number: int = 0, weight: complex = 1
    ) -> Complex:
        """One burst of up to `values_per_burst` pairs. With none, it only sounds the channel.

        A profile without [g] takes twice as many readings of f. `weight` is the precoding weight
        that the access point has fed back.
        """
        readings = self._codec.readings(f, g)
        count, most = readings.shape[1], self.profile.rows_per_burst
        require(count <= most, f"{count} pairs do not fit into a burst of {most}")
        require(number >= 0, f"a burst number is 0 or more, not {number!s:.20}")
        require(abs(weight) <= 1 + 1e-6, "a weight's magnitude must be at most 1")
        require(weight == 1 or self.profile.precoded, "a weight needs precoding")
        return modulate(self._layout, self._cells(readings, int(number), weight)).samples

    def _cells(self, readings: Real, number: int, weight: complex) -> Complex:
        """The burst's cells, from readings `[stream, row]` that are already checked."""
        values = self._layout.to_rails(self._codec.encode(readings, self.device))
        words = [pack_position(self._layout, number, readings.shape[1])]
        if self._layout.words == 2:
            words.append(Scale(self._gains(values), weight).pack())
            scale = Scale.unpack(words[1])
            values, weight = values * np.array(scale.gains)[:, None], scale.weight
        return burst_grid(self._layout, self.device, values, words, weight)

    def _gains(self, values: Real) -> tuple[float, float]:
        if not (self.profile.autoscale and values.size):
            return 1.0, 1.0
        f, g = 1 / np.maximum(np.sqrt(np.mean(values**2, axis=1)), 1e-30)
        return f, g


def placed_burst(
    transmitter: Transmitter, readings: Real, number: int, weight: complex, placement: Placement
) -> Block:
    """A burst of checked readings `[stream, row]`, steered to arrive on time and on frequency."""
    return modulate(transmitter._layout, transmitter._cells(readings, number, weight), placement)


def with_pause(profile: Profile, burst: Complex) -> Complex:
    """A burst and the silence up to the next one."""
    return np.pad(burst, (0, layout_of(profile).period_samples - len(burst)))
