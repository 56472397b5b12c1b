"""The base class of every scheme, whether it is built in or a user's own."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ..dsp import Complex, Real
from ..frame.layout import DataShape, Layout
from ..profile import Profile
from . import rows
from .received import Received
from .resource_grid import GridOutput, ReceivedGrid


class Scheme:
    """A way to compute over the air: what the devices send, and what the access point does with it.

    To make a scheme of your own, derive a class from this one, give it a `name`, and write
    `transmit` and `receive`. Pass an instance as `scheme=`, or name the class on the command
    line as `--scheme file.py:Class`. The package adds the OFDM waveform, the synchronisation
    and the channel estimation.

    The model is y = H s + w for each resource element. Here s holds what `transmit` returned
    on each of the K devices, y holds what the N antennas received, and the noise w is white.

    The methods `data_shape`, `transmit_grid` and `receive_grid` are for the package itself, and
    are not part of the public interface.

    Attributes:
        name: The scheme's name, which you must set. It enters the fingerprint of the bursts, so
            give a different scheme a different name.
        elements: The number of resource elements for each row of readings. The default is 1, and
            `setup` may change it.
        inputs: The columns of a device's readings. The default is `("f", "g")`. If the profile
            has no g, then "g" is left out.
        input_ranges: The allowed values of each input other than f and g: `(low, high)` for real
            numbers, or a `range` for whole numbers. Given readings are checked against them, and
            random readings are drawn from them.
        coherent: True by default. If it is false, the bursts have no pilots, and `receive` gets
            no channel estimate.
        link_keys: The optional keys of `[link]` that apply to this scheme, which by default are
            `power_split` and `data_power`. A profile is refused if it sets one of the others,
            such as `spreading`, because the scheme would ignore it.

    Example:
        Each device sends its reading as it is. The access point separates the devices by zero
        forcing, and then takes the largest reading.

        >>> import numpy as np
        >>> from qotac_phy import Channel, Profile, Scheme, Stream, simulate
        >>> class Largest(Scheme):
        ...     name = "largest"
        ...
        ...     def setup(self, profile):
        ...         self.scale = np.abs(profile.f.range).max()
        ...
        ...     def transmit(self, readings, device, rng):
        ...         return readings["f"][:, None] / self.scale
        ...
        ...     def receive(self, received):
        ...         s = np.linalg.pinv(received.H[:, 0]) @ received.y[:, 0, :, None]
        ...         return {"f": s.real.max(axis=(1, 2)) * self.scale}
        ...
        ...     def expected(self, readings):
        ...         return {"f": readings["f"].max(axis=0)}
        >>> profile = Profile(devices=2, f=Stream("max", (0, 10)))
        >>> run = simulate(profile, Channel(snr_db=40), f=[[2, 9], [7, 4]], scheme=Largest())
        >>> run.results.f.round(), run.true_f
        (array([7., 9.]), array([7., 9.]))
    """

    name: str = ""
    elements: int = 1
    inputs: tuple[str, ...] = ("f", "g")
    input_ranges: Mapping[str, tuple[float, float] | range] = {}
    coherent: bool = True
    link_keys: tuple[str, ...] = ("power_split", "data_power")

    def setup(self, profile: Profile) -> None:
        """Prepare for a profile. This optional method is called once, before the others.

        If the same instance is later used with another profile, a copy of it is set up for that.

        Parameters:
            profile: The settings of the link.
        """

    def transmit(
        self, readings: dict[str, Real], device: int, rng: np.random.Generator
    ) -> ArrayLike:
        """Map one device's readings for one burst to resource elements.

        The mean power of the resource elements may be at most 1. That is a mean over readings
        that follow the profile's prior, so one burst of unusual readings may be stronger.

        Parameters:
            readings: The device's readings in their own units, as `{column: [row]}`.
            device: The number of the device, counted from 0.
            rng: A random number generator. It differs for each device and each burst.

        Returns:
            The complex resource elements `[row, element]` that the device sends.
        """
        raise NotImplementedError("the class must define this method")

    def receive(self, received: Received) -> Mapping[str, ArrayLike]:
        """Compute the output from the received resource elements.

        Parameters:
            received: Some or all rows of one burst. A burst may arrive in several calls.

        Returns:
            Real numbers, as `{column: [row]}` or `{column: [row, n]}`. The standard columns are
            f, f_std, f_low and f_high, and the same for g. Those that are left out become NaN.
            Any other column is added to `Results.extra`.
        """
        raise NotImplementedError("the class must define this method")

    def expected(self, readings: dict[str, Real]) -> Mapping[str, ArrayLike]:
        """Compute the right output, so that simulations and sweeps can score the scheme.

        This method is optional, but `sweep` needs it. If you give it a further parameter named
        `active`, that gets a boolean array `[device]`, which is false for the devices that the
        simulated channel keeps silent.

        Parameters:
            readings: The readings of all devices, as `{column: [device, row]}`.

        Returns:
            The columns to score, in the same form as `receive` returns them.
        """
        return {}

    # The package itself calls only the methods below, which handle the resource grid of a whole
    # burst. They call the methods above row by row, and check what those return. The built-in
    # linear schemes replace them, because one solve for each subcarrier is much faster.

    def data_shape(self, profile: Profile) -> DataShape:
        """Return how many resource elements one burst needs for its data."""
        keys = ("elements", int(self.elements)), ("coherent", bool(self.coherent))
        return DataShape(profile.rows_per_burst, int(self.elements), fingerprint_keys=keys)

    def transmit_grid(
        self, layout: Layout, readings: Real, device: int, weight: complex, seed: tuple[int, ...]
    ) -> tuple[Complex, list[int]]:
        """Return a device's data symbols, and the payloads of any further words of the header.

        `readings` is `[column, row]`, `weight` is the precoding weight, and `seed` seeds the
        random number generator. The data symbols are `[part, group, repeat, subcarrier]`.
        """
        return rows.fill_grid(layout, readings, device, seed), []

    def receive_grid(self, received: ReceivedGrid) -> GridOutput:
        """Return the output for one burst with pilots, from its grid and its channel estimate."""
        # The import is here because a transmitter must start without loading Numba.
        from .row_receiver import receive_with_pilots

        return receive_with_pilots(received)
