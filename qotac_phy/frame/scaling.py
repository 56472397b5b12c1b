"""The pre-processing of an analogue stream: a device applies φ, then centres and scales it.

`postprocessing.py` has the inverse steps, which the access point applies to the sum.
"""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..dsp import Real
from ..errors import require
from ..profile import Stream
from ..theory import functions
from ..theory.functions import Function
from .extrema import local_extrema

#: The functions whose sum is a whole number of devices.
COUNTS = ("count_above", "majority", "histogram")

# φ is evaluated at this many readings, to find its limits and its moments.
_GRID = 4096
# The default prior is that φ is uniform over its range. For these functions φ is far from uniform
# by design, so the default prior is that the readings are uniform.
_UNIFORM_READINGS = (*COUNTS, "variance", "max", "min")


def _function(stream: Stream, devices: int) -> Function:
    """Return the pair (φ, ψ) that a stream of the profile names."""
    if isinstance(stream.function, Function):
        return stream.function
    low, high = stream.range
    given: dict[str, Any] = {
        key: getattr(stream, key)
        for key in ("weights", "base", "p", "threshold", "bins", "sharpness")
        if getattr(stream, key) is not None
    }
    match stream.function:
        case "sum" | "private_weighted_mean":
            return functions.total()
        case "polynomial":
            rows: Any = stream.coefficients
            return functions.polynomial(rows if isinstance(rows[0], tuple) else [rows] * devices)
        case "histogram":
            return functions.histogram(low=low, high=high, **given)
        case "max":
            return functions.soft_extreme(high, low, **given)
        case "min":
            return functions.soft_extreme(low, high, **given)
        case "variance":
            return functions.second_moment((low + high) / 2)
        case name:
            return getattr(functions, name)(**given)


def typical_readings(stream: Stream) -> Real:
    """Return evenly spaced quantiles of the readings' prior distribution.

    The prior is uniform over the range. If the stream states a mean and a standard deviation, it
    is the beta distribution with those moments.
    """
    low, high = stream.range
    quantiles = (np.arange(_GRID) + 0.5) / _GRID
    if stream.mean is None or stream.std is None:
        return low + (high - low) * quantiles
    from scipy.special import betaincinv  # SciPy is slow to import, and seldom needed here.

    mean, std = (stream.mean - low) / (high - low), stream.std / (high - low)
    strength = np.clip(mean * (1 - mean) / std**2 - 1, 1e-3, 1e12)
    return low + (high - low) * betaincinv(mean * strength, (1 - mean) * strength, quantiles)


class Scaling:
    """Maps readings to the values (φ_k − centre_k) / spread_k that device k sends.

    Under the prior, these values have zero mean and unit variance. The attributes `centre`,
    `spread`, `low` and `high` have one entry for each device. The last two are the limits of φ_k.
    """

    def __init__(self, stream: Stream, devices: int) -> None:
        self.stream = stream
        self.function = _function(stream, devices)
        low, high = stream.range
        #: Readings that span the range, in rising order.
        self.grid = np.union1d(np.linspace(low, high, _GRID + 1), [min(max(0.0, low), high)])
        if low > 0:
            self.grid = np.union1d(self.grid, np.geomspace(low, high, _GRID)[1:-1])
        mapped = self._map_all(self.grid, devices)
        self.low, self.high = mapped.min(axis=1), mapped.max(axis=1)
        with np.errstate(all="ignore"):
            ends = np.array([self.low.sum(), self.high.sum()])
            results = self.function.psi(ends, np.arange(devices))
        require(
            np.abs(mapped).max() < 1e100 and np.isfinite(results).all(),
            f"{stream.name} is not finite over all of the range",
        )
        self.centre, self.spread = self._moments(devices)
        require(self.spread.max() > 1e-100, f"{stream.name} does not vary over the readings")

    def _map_all(self, readings: Real, devices: int) -> Real:
        with np.errstate(all="ignore"):
            return np.stack([self._phi(readings, k) for k in range(devices)])

    @cached_property
    def exact_limits(self) -> Real:
        """`low` and `high` as `[2, device]`, including extrema between the points of the grid."""
        limits = np.array([self.low, self.high])
        if self.stream.name == "polynomial" or isinstance(self.stream.function, Function):
            for device, own in enumerate(limits.T):
                with np.errstate(all="ignore"):
                    _, values = local_extrema(partial(self._phi, device=device), self.grid)
                own[:] = values.min(initial=own[0]), values.max(initial=own[1])
        return limits

    def _phi(self, readings: Real, device: int) -> Real:
        return np.ravel(np.asarray(self.function.phi(readings, device), float))

    @property
    def uniform_after_phi(self) -> bool:
        """True if the prior is the default one, under which φ is uniform over its range."""
        return self.stream.mean is None and self.stream.name not in _UNIFORM_READINGS

    def _moments(self, devices: int) -> tuple[Real, Real]:
        """Return the mean and the standard deviation of each device's φ under the prior."""
        stream = self.stream
        if stream.phi_mean is not None:
            return np.full(devices, stream.phi_mean), np.full(devices, stream.phi_std)
        if self.uniform_after_phi:
            return (self.low + self.high) / 2, (self.high - self.low) / math.sqrt(12)
        mapped = self._map_all(typical_readings(stream), devices)
        return mapped.mean(axis=1), mapped.std(axis=1)

    def encode(self, readings: Real, device: int) -> Real:
        """Return the values `[row, value]` that a device sends. A histogram has one per bin."""
        with np.errstate(all="ignore"):
            mapped = self._phi(readings, device)
        centred = mapped.reshape(len(readings), self.stream.bins or 1) - self.centre[device]
        return centred / (self.spread[device] or 1)
