"""A profile's functions, in the form in which a scheme of your own can use them."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ..dsp import Boolean, Integer, Real
from ..errors import require
from ..frame.codec import codec_of
from ..frame.digits import elements_per_row
from ..profile import Profile


class StreamMapping:
    """Maps readings through φ at a device, and maps sums through ψ at the access point.

    With it, a scheme can compute whichever functions the profile names. `encode` gives device k
    real values x_k that have zero mean and unit variance. The scheme must estimate the weighted
    sums Σ_k `weights[value, k]` · x_k, and `decode` turns those into f and g.

    A row has one value for f, and then one for g. A histogram has one value for each bin, and
    an exact stream has one for each digit.

    Parameters:
        profile: The settings of the link, which name the functions.

    Attributes:
        weights: `[value, K]`, the weight of each device in the sums.
        limits: `[value, K]`, the largest magnitude of x_k for any reading within the range.
        correlations: `[value]`, the correlation between two devices that the profile states.

    Example:
        >>> from qotac_phy import Profile, Stream, StreamMapping
        >>> mapping = StreamMapping(Profile(devices=2, f=Stream("product", (1, 10))))
        >>> x0, x1 = mapping.encode({"f": [2]}, device=0), mapping.encode({"f": [3]}, device=1)
        >>> sums = x0 * mapping.weights[:, 0] + x1 * mapping.weights[:, 1]
        >>> mapping.decode(sums)["f"].round(6)
        array([6.])
        >>> mapping.exact({"f": [[2], [3]]})["f"].round(6)
        array([6.])
    """

    def __init__(self, profile: Profile) -> None:
        self._codec, self._devices = codec_of(profile), profile.devices
        self._names = "fg"[: len(profile.streams)]
        widths = [elements_per_row(stream) for stream in profile.streams]
        # The stream of each value, and the position of the value among those of its stream.
        self._stream = np.repeat(np.arange(len(widths)), widths)
        self._position = np.concatenate([np.arange(width) for width in widths])
        self.weights: Real = self._codec.spreads[self._stream]
        self.limits: Real = self._codec.limits[self._stream]
        self.correlations: Real = np.array([x.correlation for x in profile.streams])[self._stream]

    def _stacked(self, readings: Mapping[str, ArrayLike]) -> Real:
        for name in self._names:
            require(name in readings, f"the profile's mapping needs the readings of {name}")
        return np.stack([np.asarray(readings[name], float) for name in self._names], axis=-2)

    def _in_the_sum(self, active: Boolean | None) -> Integer:
        return np.arange(self._devices) if active is None else np.flatnonzero(active)

    def encode(self, readings: Mapping[str, ArrayLike], device: int) -> Real:
        """Apply φ to one device's readings, and normalise the result.

        Parameters:
            readings: The device's readings, as `{column: [row]}`.
            device: The number of the device, counted from 0.

        Returns:
            The real values x_k, `[row, value]`.
        """
        values = self._codec.encode(self._stacked(readings), device)
        return values[self._stream, :, self._position].T

    def decode(
        self,
        sums: ArrayLike,
        active: Boolean | None = None,
        *,
        std: ArrayLike | None = None,
        half_width: ArrayLike | None = None,
    ) -> dict[str, Real]:
        """Return the output columns for the estimated sums.

        Parameters:
            sums: `[row, value]`, the estimates of the weighted sums.
            active: `[K]`, true for the devices that are in the sums. The default is all devices.
            std: `[row, value]`, the standard errors of the estimates.
            half_width: `[row, value]`, the largest possible errors of the estimates.

        Returns:
            The columns f and g. With `std` there are also f_std and g_std. With `half_width`
            there are also f_low, f_high, g_low and g_high.
        """
        shape = np.shape(sums)
        require(
            len(shape) == 2 and shape[1] == len(self._stream) and not np.iscomplexobj(sums),
            f"decode takes real sums [row, value] with {len(self._stream)} value(s), not {shape}",
        )
        arrays = np.zeros((3, len(self._names), shape[0], self._codec.width))
        for array, given in zip(arrays, (sums, std, half_width), strict=True):
            if given is not None:
                array[self._stream, :, self._position] = np.broadcast_to(given, shape).T
        columns = self._codec.decode(arrays[0], arrays[1], arrays[2], self._in_the_sum(active))
        suffixes = [
            "",
            *["_std"] * (std is not None),
            *["_low", "_high"] * (half_width is not None),
        ]
        return {
            name + suffix: columns[name + suffix] for name in self._names for suffix in suffixes
        }

    def exact(
        self, readings: Mapping[str, ArrayLike], active: Boolean | None = None
    ) -> dict[str, Real]:
        """Compute the true functions, for use in `Scheme.expected`.

        Parameters:
            readings: The readings of all devices, as `{column: [device, row]}`.
            active: `[K]`, true for the devices that count. The default is all devices.

        Returns:
            The column f, and the column g if the profile has one.
        """
        stacked, devices = self._stacked(readings), self._in_the_sum(active)
        truth = self._codec.truth(stacked, devices, self._codec.centred_sums(stacked, devices))
        return dict(zip(self._names, truth, strict=False))
