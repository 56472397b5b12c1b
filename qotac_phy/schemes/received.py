"""What a scheme's `receive` method gets: the received resource elements, row by row."""

from collections.abc import Callable, Iterator

import numpy as np

from ..dsp import Boolean, Complex, Integer, Real

# `receive` gets a burst in pieces whose H has at most about this many entries, which is 4 MB.
_ENTRIES_PER_PIECE = 2**18


class Received:
    """Some rows of one burst, in the model y = H s + w.

    For each resource element, s `[K]` holds what `Scheme.transmit` returned on the K devices,
    and the noise w `[N]` is white. `receive` may change the arrays, because they are its own.

    With pilots, y and H are whitened, so their scale is arbitrary. Without pilots, y keeps the
    scale of the samples, so a channel with a gain of 1 gives y = s.

    Attributes:
        y: `[row, element, N]`, what the N antennas received.
        noise_variance: `[row, element]`, the variance of each entry of w.
        channel_error_variance: `[row, element]`. H is only an estimate, and its error adds this
            variance to each entry of y − H s when all devices send with a power of 1. It also
            includes any further error that the check values show. Add it to `noise_variance` to
            get the total. It is 0 in the ideal model and without pilots.
        active: `[K]`, true for the devices that were heard. It is None without pilots.
        row: `[row]`, the position of each row in its burst, counted from 0. That is also its
            position in the readings that `Scheme.transmit` got.

    Example:
        This scheme only prints the shapes of what it gets.

        >>> from qotac_phy import Channel, Profile, Scheme, Stream, simulate
        >>> class Shapes(Scheme):
        ...     name = "shapes"
        ...
        ...     def transmit(self, readings, device, rng):
        ...         return readings["f"][:, None]
        ...
        ...     def receive(self, received):
        ...         print(received.y.shape, received.H.shape, received.active)
        ...         return {"f": received.y[:, 0, 0].real}
        >>> profile = Profile(devices=2, f=Stream("sum", (0, 1)))
        >>> _ = simulate(profile, Channel(antennas=4), f=[[0, 1, 0], [1, 1, 0]], scheme=Shapes())
        (3, 1, 4) (3, 1, 4, 2) [ True  True]
    """

    def __init__(
        self,
        y: Complex,
        noise_variance: Real | float,
        channel_error_variance: Real | float,
        row: Integer,
        active: Boolean | None = None,
        make_channel: Callable[[], Complex] | None = None,
    ) -> None:
        self.y = np.array(y, complex)
        self.noise_variance = np.full(y.shape[:2], noise_variance, float)
        self.channel_error_variance = np.full(y.shape[:2], channel_error_variance, float)
        self.row = row.copy()
        self.active = None if active is None else active.copy()
        self._make_channel = make_channel
        self._channel: Complex | None = None

    @property
    def H(self) -> Complex | None:
        """The channel `[row, element, N, K]`, or None without pilots.

        The column of a device that was not heard is zero. This array is large, so it is built
        only when it is first used.
        """
        if self._channel is None and self._make_channel is not None:
            self._channel = np.array(self._make_channel(), complex)
        return self._channel


def pieces(rows: int, entries_per_row: int) -> Iterator[Integer]:
    """Divide the rows of a burst into pieces that are small enough for one call of `receive`."""
    step = max(_ENTRIES_PER_PIECE // entries_per_row, 1)
    for first in range(0, rows, step):
        yield np.arange(first, min(first + step, rows))
