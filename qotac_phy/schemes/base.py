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

    Example:
        >>> import numpy as np
        >>> from qotac_phy import Profile, Scheme, Stream, simulate
        >>> class ZeroForcing(Scheme):
        ...     name = "zero_forcing"
        ...     def transmit(self, readings, device, rng):
        ...         return readings["f"][:, None]
        ...     def receive(self, received):
        ...         s = np.linalg.pinv(received.H[:, 0]) @ received.y[:, 0, :, None]
        ...         return {"f": s.real.sum(axis=(1, 2))}
        >>> profile = Profile(devices=2, f=Stream("sum", (-1, 1)))
        >>> run = simulate(profile, f=[[0.25], [0.75]], scheme=ZeroForcing())
        >>> round(run.results.f[0])
        1
    """

    #: The name enters the fingerprint of the bursts. Give a different scheme a different name.
    name: str = ""
    #: The number of resource elements for each row of readings. `setup` may set it.
    elements: int = 1
    #: The columns of a device's readings. If the profile has no [g], "g" is left out.
    inputs: tuple[str, ...] = ("f", "g")
    #: The allowed values of each input other than f and g: `(low, high)` for real numbers, or a
    #: `range` for whole numbers. Given readings are checked against them, and random readings
    #: are drawn from them.
    input_ranges: Mapping[str, tuple[float, float] | range] = {}
    #: If False, the bursts have no pilots, and `receive` gets no channel estimate.
    coherent: bool = True
    #: The optional keys of `[link]` that apply to this scheme. A profile is refused if it sets
    #: one of the others, such as `spreading`, because the scheme would ignore it.
    link_keys: tuple[str, ...] = ("power_split", "data_power")

    def setup(self, profile: Profile) -> None:
        """Prepare for a profile. This is called once, before the other methods.

        If the same instance is later used with another profile, a copy of it is set up for that.
        """

    def transmit(
        self, readings: dict[str, Real], device: int, rng: np.random.Generator
    ) -> ArrayLike:
        """Return the complex resource elements `[row, element]` that one device sends in a burst.

        Parameters:
            readings: The device's readings in their own units, as `{column: [row]}`.
            device: The number of the device, counted from 0.
            rng: A random number generator. It differs for each device and each burst.

        The mean power of the resource elements may be at most 1. That is a mean over readings
        that follow the profile's prior, so one burst of unusual readings may be stronger.
        """
        raise NotImplementedError("the class must define this method")

    def receive(self, received: Received) -> Mapping[str, ArrayLike]:
        """Return the output for the received rows, as `{column: [row]}` or `{column: [row, n]}`.

        The standard columns are f, f_std, f_low and f_high, and the same for g. Those that are
        left out become NaN. Any other column is added to the results. One burst may arrive in
        several calls, each with some of its rows.
        """
        raise NotImplementedError("the class must define this method")

    def expected(self, readings: dict[str, Real]) -> Mapping[str, ArrayLike]:
        """Return the right output for the readings of all devices, `{column: [device, row]}`.

        This method is optional. Simulations and sweeps score each column that it returns. If it
        has a further parameter named `active`, that gets a boolean array `[device]`, which is
        false for the devices that the simulated channel keeps silent.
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
