"""What the linear schemes share: Q-OTAC, the conventional scheme and TDMA.

In a linear scheme, each device sends its values φ(reading) as analogue amplitudes, and the
access point estimates their sums with a linear combiner. Unless the channel fades within the burst,
one combiner serves all resource elements of a subcarrier. To make use of that, these schemes work
on the whole resource grid at once, and not row by row.
"""

from collections.abc import Callable
from functools import cache, cached_property, lru_cache

import numpy as np

from ..dsp import Complex, Real
from ..frame import training
from ..frame.codec import codec_of
from ..frame.header import Scale
from ..frame.layout import DataShape, Layout
from ..profile import Profile
from .base import Scheme
from .resource_grid import GridOutput, ReceivedGrid


def unit_levels(profile: Profile) -> Real:
    """Return the levels `[stream, level]` of values that have unit variance.

    The covariance of K values with the correlation ρ has two different eigenvalues, which are
    called levels here. The first, 1 + (K − 1) ρ, is the power of what the devices have in
    common. The second, 1 − ρ, is the power of their differences.
    """
    rho = np.array([stream.correlation for stream in profile.rails])
    return np.stack([1 + (profile.devices - 1) * rho, 1 - rho], axis=1)


@lru_cache(maxsize=256)
def _check_values_on_grid(layout: Layout, device: int) -> Real:
    """Return `[stream, element]`, with a device's check values and with zeros everywhere else."""
    values = np.zeros((2, layout.groups * len(layout.subcarriers)), np.float32)
    values[:, layout.check_elements] = training.check_values(layout)[:, device]
    return values


def _autoscale_gains(values: Real) -> tuple[float, float]:
    """Return the gains that give the values `[stream, element]` of one burst an RMS of 1."""
    f, g = (np.vecdot(values, values) / values.shape[1]).tolist()
    return 1 / max(f**0.5, 1e-30), 1 / max(g**0.5, 1e-30)


class LinearScheme(Scheme):
    """The base class of the linear schemes. Each of them sets these attributes in its `setup`.

    A resource element has two rails, I and Q. `unit_levels` explains the levels.
    """

    #: The separate transmissions of a burst. Each lists its stream on I, and then any stream on Q.
    parts: tuple[tuple[int, ...], ...]
    #: `[stream]`, the factor on a value of unit variance. It gives a resource element unit power.
    amplitudes: Real
    #: `[repeat, device]`, the factor with which a device sends each repeat of a data symbol.
    codes: Complex
    #: `[rail, level]`, the levels that the combiner is designed for.
    assumed_levels: Real
    #: `[part, rail, level]`, the levels that are really sent, if the readings follow the prior.
    sent_levels: Real

    @cached_property
    def white(self) -> bool:
        """True if the assumed covariance is a multiple of the identity matrix.

        The two real combiners are then the real and imaginary parts of one complex combiner.
        """
        return not np.ptp(self.assumed_levels)

    @cached_property
    def _stream_factors(self) -> Complex:
        """`[part, stream]`, what a value of 1 in each stream adds to a resource element."""
        factors = np.zeros((len(self.parts), 2), np.complex64)
        for own, streams in zip(factors, map(list, self.parts), strict=True):
            own[streams] = self.amplitudes[streams] * [1, 1j][: len(streams)]
        return factors

    def data_shape(self, profile: Profile) -> DataShape:
        width = codec_of(profile).width
        return DataShape(profile.values_per_burst, width, len(self.parts), len(self.codes))

    def transmit_grid(
        self, layout: Layout, readings: Real, device: int, weight: complex, seed: tuple[int, ...]
    ) -> tuple[Complex, list[int]]:
        profile, payloads = layout.profile, []
        values = layout.to_rails(codec_of(profile).encode(readings, device))
        if layout.words == 2:
            gains = _autoscale_gains(values) if profile.autoscale and values.size else (1.0, 1.0)
            payloads.append(Scale(gains, weight).pack())
            # The device uses the rounded factors, which are exactly those in its header.
            scale = Scale.unpack(payloads[0])
            values, weight = values * np.array(scale.gains)[:, None], scale.weight
        f, g = _check_values_on_grid(layout, device).copy()
        positions = layout.value_elements[: values.shape[1]]
        f[positions], g[positions] = values
        elements = self._stream_factors[:, :1] * f + self._stream_factors[:, 1:] * g
        code = self.codes[:, device, None].astype(np.complex64) * complex(weight)
        return elements.reshape(len(self.parts), layout.groups, 1, -1) * code, payloads

    def receive_grid(self, received: ReceivedGrid) -> GridOutput:
        return _estimate_sums()(received)


@cache
def _estimate_sums() -> Callable[[ReceivedGrid], GridOutput]:
    """Import the receiving side on first use, because a transmitter must start without Numba."""
    from .combining.sums import estimate_sums

    return estimate_sums
