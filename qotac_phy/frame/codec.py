"""From pairs of readings to the values on I and Q, and from their sums to the two functions.

The streams are mapped apart, except for two functions that need both: the variance, and the
mean under weights that only the devices know.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..dsp import Integer, Real
from ..errors import InputError, RowError, require
from ..profile import Profile, Stream
from ..settings import located
from .digits import Digits, elements_per_row
from .scaling import FAR, Scaling, typical_readings

# No sum gives these exactly.
_ORDER: dict[str, Any] = {"max": np.max, "min": np.min}


def _weighted_stream(f: Stream, g: Stream, middle: float) -> Stream:
    """The stream of w (d − middle), for independent readings d on f and weights w on g."""
    d, w = typical_readings(f) - middle, typical_readings(g)
    reach = g.range[1] * (f.range[1] - middle)
    mean = d.mean() * w.mean()
    std = np.sqrt(np.mean(d**2) * np.mean(w**2) - mean**2)
    if f.phi_mean is None:
        f = replace(f, phi_mean=mean, phi_std=std)
    return replace(f, range=(-reach, reach), mean=None, std=None)


def _check(name: str, stream: Stream, readings: Real) -> None:
    low, high = stream.range
    if low <= readings.min(initial=low) and readings.max(initial=high) <= high:
        return
    bad = np.flatnonzero(~((readings >= low) & (readings <= high)))
    value = readings[bad[0]]
    if not np.isfinite(value):
        cause = "is not a finite number"
    elif value <= 0 and stream.name in ("product", "geometric_mean"):
        cause = f"is outside the domain of {stream.name}, which needs readings above 0"
    else:
        cause = f"is outside the profile's range [{low:g}, {high:g}]"
    raise RowError(int(bad[0]), f"= {value:.12g} {cause}", name)


class Codec:
    """The streams' mappings under one profile. A single stream's figures stand for both rails."""

    def __init__(self, profile: Profile) -> None:
        self.profile = profile
        self.width = max(map(elements_per_row, profile.streams))
        self._middle = sum(profile.f.range) / 2
        self._weighted = profile.f.name == "private_weighted_mean"
        self._variance = profile.rails[1].name == "variance"
        self._rho = np.array([stream.correlation for stream in profile.rails])
        streams = list(profile.streams)
        if self._weighted:
            streams[0] = _weighted_stream(*profile.rails, self._middle)
        self.scalings: list[Scaling | Digits] = []
        for name, stream in zip("fg", streams, strict=False):
            with located(f"[{name}]", " "):
                self.scalings.append((Digits if stream.exact else Scaling)(stream, profile.devices))
        rails = self.scalings[0], self.scalings[-1]
        #: How many columns of readings a device has.
        self.columns = len(streams) - self._variance
        #: The weight of each device's value in the wanted sum, `[rail, device]`.
        self.spreads = np.stack([scaling.spread for scaling in rails])
        #: How far from its centre each device's φ can lie, `[rail, device]`.
        self.reaches = np.stack([np.maximum(s.high - s.centre, s.centre - s.low) for s in rails])
        #: The same for the values that it sends.
        self.limits = self.reaches / np.maximum(self.spreads, 1e-100)

    def readings(self, f: ArrayLike, g: ArrayLike | None) -> Real:
        """One device's readings as `[stream, row]`, checked against the profile."""
        require(g is not None or self.columns == 1, "the readings of g are missing")
        require(g is None or self.profile.g, "the profile has no [g], so it takes no readings of g")
        try:
            require(not (np.iscomplexobj(f) or np.iscomplexobj(g)), "complex")  # type: ignore[arg-type]
            pair = np.array([f, f if g is None else g][: len(self.scalings)], float)
        except (ValueError, TypeError):
            raise InputError("f and g must be real numbers, equally many of each") from None
        require(pair.ndim == 2, f"f and g must be one-dimensional, not {pair.shape[1:]}")
        for name, stream, values in zip("fg", self.profile.streams, pair, strict=False):
            _check(name, stream, values)
        if self._variance and np.any(pair[0] != pair[1]):
            cause = "differs from f, but a variance is that of f's readings: leave g out"
            raise RowError(int(np.argmax(pair[0] != pair[1])), cause, "g")
        return pair

    def all_readings(self, f: ArrayLike, g: ArrayLike | None) -> Real:
        """All devices' readings, each `[device, row]`, checked and as `[device, stream, row]`."""
        devices = self.profile.devices
        given: Any = f, [None] * devices if g is None else g
        for name, values in zip("fg", given, strict=True):
            count = len(values) if np.iterable(values) else 0  # type: ignore[arg-type]
            require(count == devices, f"{name} needs a row for each of {devices} devices")
        checked = []
        for device, pair in enumerate(zip(*given, strict=True)):
            with located(f"device {device}"):
                checked.append(self.readings(*pair))
        require(len({x.shape for x in checked}) == 1, "the devices have unequally many readings")
        require(checked[0].size, "there are no readings")
        return np.stack(checked)

    def sum_variance(self, c: Real) -> Real:
        """The prior variance `[..., stream]` of sums with the weights `[..., stream, device]`."""
        return (1 - self._rho) * np.vecdot(c, c) + self._rho * c.sum(axis=-1) ** 2

    def arguments(self, readings: Real) -> Real:
        """What φ_f and φ_g are applied to."""
        if not self._weighted:
            return readings
        f, g = readings
        return np.stack([g * (f - self._middle), g])

    def encode(self, readings: Real, device: int) -> Real:
        """The unit-variance values `[stream, row, width]` of readings `[stream, row]`."""
        values = np.zeros((*readings.shape, self.width))
        for out, scaling, given in zip(
            values, self.scalings, self.arguments(readings), strict=True
        ):
            mapped = scaling.encode(given, device)
            out[:, : mapped.shape[1]] = mapped
            if self.profile.exact:  # a rail that is mostly empty would belie its prior
                out[:] = mapped[:, np.arange(self.width) % mapped.shape[1]]
        if not (finite := np.isfinite(values)).all():
            row = int(np.argmin(finite.all(axis=(0, 2))))
            raise RowError(row, "φ of this reading is not finite")
        return values

    def decode(self, sums: Real, stds: Real, heard: Integer) -> tuple[Real, Real, Real, Real]:
        """(f, g, f_std, g_std) from centred sums and their errors, `[stream, ..., row, width]`."""
        decoded = []
        for scaling, total, std in zip(self.scalings, sums, stds, strict=True):
            used = slice(cells) if (cells := elements_per_row(scaling.stream)) > 1 else 0
            decoded.append(scaling.decode(total[..., used], std[..., used], heard))
        (f, f_std), (g, g_std) = decoded[0], decoded[-1]
        if self.profile.g is None:
            nothing = np.zeros((*sums.shape[1:-1], 0))
            return f, nothing, f_std, nothing
        if self._variance:
            distance = f - self._middle
            g, g_std = (
                np.maximum(g - distance**2, 0),
                np.hypot(g_std, (2 * abs(distance) + 3 * f_std) * f_std),
            )
        if self._weighted:
            ratio, least = f / g, np.maximum(g - FAR * g_std, len(heard) * self.profile.g.range[0])
            f = np.clip(self._middle + ratio, *self.profile.f.range)
            f_std = np.hypot(f_std, ratio * g_std) / np.minimum(g, least * 6 / FAR)
        return f, g, f_std, g_std

    def truth(self, readings: Real, devices: Integer, sums: Real) -> tuple[Real, Real]:
        """f and g of some devices, from all readings `[device, stream, row]` and their sums."""
        exact = list(self.decode(sums, 0 * sums, devices)[:2])
        for i, stream in enumerate(self.profile.streams):
            if stream.name in _ORDER and not stream.exact:
                exact[i] = _ORDER[stream.name](readings[devices, i], axis=0)
        return exact[0], exact[1]

    def centred_sums(self, readings: Real, devices: Integer) -> Real:
        """The true input of `decode`, from all readings `[device, stream, row]`."""
        spreads = self.spreads[: len(self.scalings), :, None, None]
        return np.sum([self.encode(readings[k], k) * spreads[:, k] for k in devices], axis=0)


codec_of = lru_cache(maxsize=64)(Codec)
