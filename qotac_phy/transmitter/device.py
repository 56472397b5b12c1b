"""The transmitter of one device."""

import numpy as np
from numpy.typing import ArrayLike

from ..dsp import Block, Complex, Real
from ..errors import require
from ..frame.header import pack_position
from ..profile import Profile
from ..schemes import SchemeChoice, inputs_of, layout_of, with_scheme
from ..schemes.inputs import OtherInputs
from .grid import burst_grid
from .modulate import Placement, modulate


class Transmitter:
    """Turns the readings of one device into bursts of `complex64` samples.

    Parameters:
        profile: The settings of the link.
        device: The number of this device, counted from 0.
        scheme: The name of a built-in scheme or an instance of `Scheme`, in place of the
            profile's scheme.
        seed: The seed of the random numbers that a scheme may use.

    Attributes:
        profile: The profile in use, which includes the choice of `scheme`.
        device: The number of this device.

    Example:
        >>> from qotac_phy import Profile, Stream, Transmitter
        >>> profile = Profile(devices=2, f=Stream("mean", (0, 50)), g=Stream("sum", (0, 1)))
        >>> Transmitter(profile, 0).burst([21.5, 22.0], [0.3, 0.4]).shape
        (2752,)
    """

    def __init__(
        self, profile: Profile, device: int, *, scheme: SchemeChoice = None, seed: int = 0
    ) -> None:
        require(
            device in range(profile.devices),
            f"device {device!s:.20} is out of range: "
            f"the profile has devices 0 to {profile.devices - 1}",
        )
        require(isinstance(seed, int | np.integer) and seed >= 0, "seed must be 0 or more")
        self.profile = with_scheme(profile, scheme)
        self.device = int(device)
        self._seed = int(seed)
        self._layout = layout_of(self.profile)
        self._inputs = inputs_of(self.profile)

    def burst(
        self,
        f: ArrayLike | None = None,
        g: ArrayLike | None = None,
        *,
        inputs: OtherInputs = None,
        number: int = 0,
        weight: complex = 1,
    ) -> Complex:
        """Make the waveform of one burst.

        Parameters:
            f, g: The readings, with up to `profile.rows_per_burst` of each. With empty lists,
                the result is a sounding burst, which only lets the receiver measure the channel.
            inputs: The readings of any other columns that the scheme takes, as `{column: [row]}`.
            number: The number of the burst. All devices must use the same one.
            weight: The precoding weight that the access point has fed back to this device. Its
                magnitude must be at most 1.

        Returns:
            The `complex64` samples `[time]`, at the profile's sample rate.

        Raises:
            InputError: If a reading is outside its range, or there are too many readings.

        Example:
            >>> from qotac_phy import Profile, Stream, Transmitter
            >>> transmitter = Transmitter(Profile(devices=2, f=Stream("mean", (0, 50))), device=1)
            >>> samples = transmitter.burst([21.5, 22.0], number=7)
            >>> samples.dtype, bool(abs(samples).max() <= 1)
            (dtype('complex64'), True)
        """
        readings = self._inputs.check(f, g, inputs)
        count, most = readings.shape[1], self.profile.rows_per_burst
        require(count <= most, f"{count} rows do not fit into a burst, which holds {most}")
        require(number >= 0, f"a burst number must be 0 or more, not {number!s:.20}")
        require(abs(weight) <= 1 + 1e-6, "the magnitude of a weight must be at most 1")
        require(weight == 1 or self.profile.precoded, "a weight needs a profile with precoding")
        return placed_burst(self, readings, int(number), weight).samples


def placed_burst(
    transmitter: Transmitter,
    readings: Real,
    number: int,
    weight: complex = 1,
    placement: Placement | None = None,
) -> Block:
    """Return the burst for readings `[column, row]` that have already been checked.

    With a `placement`, the burst is corrected in advance for the device's timing, SFO and CFO.
    """
    device, count = transmitter.device, readings.shape[1]
    layout = transmitter._layout if count else transmitter._layout.sounding
    seed = transmitter._seed, 7, number, device
    data, payloads = layout.scheme.transmit_grid(layout, readings, device, weight, seed)
    grid = burst_grid(layout, device, data, [pack_position(layout, number, count), *payloads])
    return modulate(layout, grid, placement)


def with_pause(profile: Profile, burst: Complex) -> Complex:
    """Return a burst followed by the silence up to the start of the next one."""
    return np.pad(burst, (0, layout_of(profile).period_samples - len(burst)))
