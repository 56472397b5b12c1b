"""Map readings to the values sent on I and Q, and map the received sums back to f and g.

Each stream is mapped on its own: by `Scaling` and `PostProcessing` if it is analogue, and by
`Digits` if it is exact. Two functions need both streams, and this module completes them:

- The variance is E[(d − m)²] − (E[d] − m)², where m is the middle of the range.
- The private weighted mean, whose weights w only the devices know, is m + Σ w (d − m) / Σ w.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..dsp import Integer, Real
from ..errors import InputError, RowError, require
from ..profile import Profile, Stream
from ..settings import located
from .digits import Digits, elements_per_row
from .postprocessing import ERROR_BARS, RARE_ERROR, Estimate, PostProcessing, rounded_outwards
from .scaling import Scaling, typical_readings

# An analogue maximum or minimum only approximates these, so its truth comes from the readings.
_ORDER: dict[str, Any] = {"max": np.max, "min": np.min}
# The decoders are kept for this many different sets of heard devices.
_CACHED_DEVICE_SETS = 256

_Decoder = Callable[[Real, Real, Real], Estimate]


def _weighted_stream(f: Stream, g: Stream, middle: float) -> Stream:
    """Return the stream of w (d − middle), for independent readings d on f and weights w on g."""
    d, w = typical_readings(f) - middle, typical_readings(g)
    reach = g.range[1] * (f.range[1] - middle)
    mean = d.mean() * w.mean()
    std = np.sqrt(np.mean(d**2) * np.mean(w**2) - mean**2)
    if f.phi_mean is None:
        f = replace(f, phi_mean=mean, phi_std=std)
    return replace(f, range=(-reach, reach), mean=None, std=None)


def _check(name: str, stream: Stream, readings: Real) -> None:
    """Raise a `RowError` for the first reading that lies outside the stream's range."""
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


def _variance(mean: Estimate, moment: Estimate, middle: float) -> Estimate:
    """Return the variance, from the mean and from the second moment about `middle`."""
    distance = mean.value - middle
    value = np.maximum(moment.value - distance**2, 0)
    # An error e of the mean changes distance² by 2 distance e + e². The second term is widened so
    # that it stays within six standard errors when e is a rare error.
    std = np.hypot(moment.std, (2 * abs(distance) + 3 * mean.std) * mean.std)
    nearest = np.clip(middle, mean.low, mean.high) - middle
    farthest = np.maximum(middle - mean.low, mean.high - middle)
    low = np.maximum(moment.low - farthest**2, 0)
    return Estimate(value, std, low, np.maximum(moment.high - nearest**2, value))


def _weighted_mean(total: Estimate, weight: Estimate, least_weight: float, f: Stream) -> Estimate:
    """Return the weighted mean, from Σ w (d − middle) and Σ w, which is at least `least_weight`."""
    middle, ratio = sum(f.range) / 2, total.value / weight.value
    # The error of a ratio grows as its denominator falls, so allow for a rare error of Σ w.
    small_weight = np.maximum(weight.value - RARE_ERROR * weight.std, least_weight)
    denominator = np.minimum(weight.value, small_weight * ERROR_BARS / RARE_ERROR)
    std = np.hypot(total.std, ratio * weight.std) / denominator
    low = middle + np.minimum(total.low / weight.low, total.low / weight.high)
    high = middle + np.maximum(total.high / weight.low, total.high / weight.high)
    ends = rounded_outwards(np.clip(low, *f.range), np.clip(high, *f.range))
    return Estimate(np.clip(middle + ratio, *f.range), std, *ends)


class Codec:
    """The mapping between readings, transmitted values and results, for one profile.

    Use `codec_of(profile)`, which keeps the codec of each profile. The attributes with the axes
    `[I or Q, device]` describe f on I and g on Q. If the profile has no g, f is sent on both.
    """

    def __init__(self, profile: Profile) -> None:
        self.profile = profile
        #: How many resource elements one row takes.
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
        # Which of a row's `width` resource elements each stream uses.
        self._elements = [slice(n) if n > 1 else 0 for n in map(elements_per_row, streams)]
        self._decoders: dict[bytes, list[_Decoder]] = {}
        on_i_and_q = self.scalings[0], self.scalings[-1]
        #: How many columns of readings a device has.
        self.columns = len(streams) - self._variance
        #: The weight of each device's value in the wanted sum, `[I or Q, device]`.
        self.spreads = np.stack([scaling.spread for scaling in on_i_and_q])
        #: How far from its centre each device's φ can lie, `[I or Q, device]`.
        self.reaches = np.stack(
            [np.maximum(s.high - s.centre, s.centre - s.low) for s in on_i_and_q]
        )
        #: The largest magnitude of the values that each device sends, `[I or Q, device]`.
        self.limits = self.reaches / np.maximum(self.spreads, 1e-100)

    def readings(self, f: ArrayLike, g: ArrayLike | None) -> Real:
        """Check one device's readings against the profile, and return them as `[stream, row]`."""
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
        """Check f and g, each `[device, row]`, and return them as `[device, stream, row]`."""
        devices = self.profile.devices
        given: Any = f, [None] * devices if g is None else g
        for name, values in zip("fg", given, strict=True):
            count = len(values) if np.iterable(values) else 0  # type: ignore[arg-type]
            require(count == devices, f"{name} needs a row for each of {devices} devices")
        checked = []
        for device, pair in enumerate(zip(*given, strict=True)):
            with located(f"device {device}"):
                checked.append(self.readings(*pair))
        require(
            len({x.shape for x in checked}) == 1, "the devices have different numbers of readings"
        )
        require(checked[0].size, "there are no readings")
        return np.stack(checked)

    def sum_variance(self, c: Real) -> Real:
        """Return the prior variance of the sums whose weights are `c[..., stream, device]`."""
        return (1 - self._rho) * np.vecdot(c, c) + self._rho * c.sum(axis=-1) ** 2

    def arguments(self, readings: Real) -> Real:
        """Return the arguments of φ_f and φ_g: the readings, except for a private weighted mean."""
        if not self._weighted:
            return readings
        f, g = readings
        return np.stack([g * (f - self._middle), g])

    def encode(self, readings: Real, device: int) -> Real:
        """Map one device's readings `[stream, row]` to its values `[stream, row, width]`."""
        values = np.zeros((*readings.shape, self.width))
        for out, scaling, given in zip(
            values, self.scalings, self.arguments(readings), strict=True
        ):
            mapped = scaling.encode(given, device)
            out[:, : mapped.shape[1]] = mapped
            if self.profile.exact:
                # The narrower stream repeats its values, since the receiver expects unit variance.
                out[:] = mapped[:, np.arange(self.width) % mapped.shape[1]]
        if not (finite := np.isfinite(values)).all():
            row = int(np.argmin(finite.all(axis=(0, 2))))
            raise RowError(row, "φ of this reading is not finite")
        return values

    def _decoders_for(self, heard: Integer) -> list[_Decoder]:
        """Return each stream's decoder for sums over the devices `heard`."""
        key = heard.tobytes()
        if (decoders := self._decoders.get(key)) is None:
            if len(self._decoders) >= _CACHED_DEVICE_SETS:
                self._decoders.clear()
            heard = heard.copy()
            decoders = self._decoders[key] = [
                partial(scaling.decode, heard=heard)
                if isinstance(scaling, Digits)
                else PostProcessing(scaling, heard).decode
                for scaling in self.scalings
            ]
        return decoders

    def decode(self, sums: Real, stds: Real, half_widths: Real, heard: Integer) -> dict[str, Real]:
        """Map the receiver's sums through ψ, to the functions with their errors and intervals.

        Parameters:
            sums: The estimates of Σ (φ_k − centre_k), `[stream, ..., row, width]`.
            stds: Their standard errors, with the same shape.
            half_widths: How far each true sum can lie from its estimate, with the same shape.
            heard: The numbers of the devices that are in the sums.

        Returns:
            The columns `f`, `g`, `f_std`, `g_std`, `f_low`, `f_high`, `g_low` and `g_high`, each
            `[..., row]` in double precision. A histogram has a further axis of bins. If the
            profile has no g, the columns of g have a further axis of length 0.
        """
        estimates = [
            decode(sums[i, ..., used], stds[i, ..., used], half_widths[i, ..., used])
            for i, (decode, used) in enumerate(
                zip(self._decoders_for(heard), self._elements, strict=True)
            )
        ]
        f, g = estimates[0], estimates[-1]
        if self.profile.g is None:
            g = Estimate(*[np.zeros((*sums.shape[1:-1], 0))] * 4)
        elif self._variance:
            g = _variance(f, g, self._middle)
        elif self._weighted:
            f = _weighted_mean(f, g, len(heard) * self.profile.g.range[0], self.profile.f)
        return {
            "f": f.value,
            "g": g.value,
            "f_std": f.std,
            "g_std": g.std,
            "f_low": f.low,
            "f_high": f.high,
            "g_low": g.low,
            "g_high": g.high,
        }

    def truth(self, readings: Real, devices: Integer, sums: Real) -> tuple[Real, Real]:
        """Return the true f and g over some devices.

        `readings` is `[device, stream, row]` for all devices, and `sums` is from `centred_sums`.
        """
        no_error = np.zeros_like(sums)
        columns = self.decode(sums, no_error, no_error, devices)
        exact = [columns["f"], columns["g"]]
        for i, stream in enumerate(self.profile.streams):
            if stream.name in _ORDER and not stream.exact:
                exact[i] = _ORDER[stream.name](readings[devices, i], axis=0)
        return exact[0], exact[1]

    def centred_sums(self, readings: Real, devices: Integer) -> Real:
        """Return the true sums over some devices, from all readings `[device, stream, row]`."""
        spreads = self.spreads[: len(self.scalings), :, None, None]
        return np.sum([self.encode(readings[k], k) * spreads[:, k] for k in devices], axis=0)


codec_of = lru_cache(maxsize=64)(Codec)
