"""What a receiver gives back: rows of results, and a report for each burst."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .dsp import Boolean, Complex, Integer, Real, to_db

_no_integers: Callable[[], Any] = partial(np.zeros, 0, np.int64)
_no_floats = partial(np.zeros, 0)
_INTERVALS = ("f_low", "f_high", "g_low", "g_high")
#: The columns of `Results` that a scheme fills. It may also add columns of its own.
STANDARD_OUTPUTS = ("f", "g", "f_std", "g_std", *_INTERVALS)


def flat_columns(arrays: Mapping[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """Return the arrays, with each one of the shape `[row, n]` split into `name_0`, `name_1`, …"""
    columns = {}
    for name, values in arrays.items():
        if values.ndim == 1:
            columns[name] = values
        else:
            columns |= {f"{name}_{i}": column for i, column in enumerate(values.T)}
    return columns


@dataclass(frozen=True, eq=False, kw_only=True)
class Results:
    """One row per delivered pair. A histogram and its error have a second axis, of bins.

    Without a [g] in the profile, g's second axis is empty.
    """

    #: The pair's row in the devices' readings.
    index: Integer = field(default_factory=_no_integers)
    burst: Integer = field(default_factory=_no_integers)
    f: Real = field(default_factory=_no_floats)
    g: Real = field(default_factory=_no_floats)
    #: Predicted standard errors, in the functions' units.
    f_std: Real = field(default_factory=_no_floats)
    g_std: Real = field(default_factory=_no_floats)
    #: How many devices were heard. The row is their function. It is 0 if that is not known,
    #: which is the case for a scheme without pilots.
    devices: Integer = field(default_factory=_no_integers)
    #: 1 where the burst's report has a flag that bears on its rows.
    flagged: Integer = field(default_factory=_no_integers)
    #: Where the rows' times are known: numbers, or text in ISO 8601.
    time: NDArray[Any] | None = None
    #: In a simulation of given readings, the exact functions.
    true_f: Real | None = None
    true_g: Real | None = None
    #: The ends of an interval that holds the true function in every row that is not flagged,
    #: whatever the readings are within their range.
    f_low: Real = field(default_factory=_no_floats)
    f_high: Real = field(default_factory=_no_floats)
    g_low: Real = field(default_factory=_no_floats)
    g_high: Real = field(default_factory=_no_floats)
    #: The columns that the scheme gives besides the standard ones, each `[row]` or `[row, n]`.
    extra: Mapping[str, NDArray[Any]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.index)

    @classmethod
    def join(cls, parts: Iterable["Results"]) -> "Results":
        """The rows of all parts, in order."""
        parts = [part for part in parts if len(part)] or [cls()]
        tables = [part._filled() for part in parts]
        names = [name for name in tables[0] if all(name in table for table in tables)]
        joined: Any = {name: np.concatenate([table[name] for table in tables]) for name in names}
        extra = {name: joined.pop(name) for name in parts[0].extra if name in joined}
        return cls(**joined, extra=extra)

    def _filled(self) -> dict[str, NDArray[Any]]:
        """Return the arrays by name, without the optional ones that were not given."""
        arrays = {
            name: values
            for name, values in vars(self).items()
            if values is not None and (name not in _INTERVALS or len(values) == len(self))
        }
        extra = arrays.pop("extra")
        return {**arrays, **extra}

    def columns(self) -> dict[str, NDArray[Any]]:
        """The columns of a results file. A histogram's are `f_0`, `f_1`, ..., `f_std_0`, ..."""
        return flat_columns(self._filled())

    def to_array(self) -> NDArray[np.void]:
        """The columns as one structured NumPy array."""
        columns = self.columns()
        return np.asarray(np.rec.fromarrays(list(columns.values()), names=list(columns)))  # type: ignore[call-overload]


@dataclass(frozen=True)
class Flag:
    """Something that is wrong with a burst: a fixed code for programs, and a line for people."""

    code: str
    message: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Measurement:
    """What a burst's pilots showed. A device whose pilots were missing has NaN in its entries."""

    #: `[device]`, true for the devices in the result.
    heard: Boolean
    #: `[device]`, arrival after the burst's `position`.
    delay_samples: Real
    #: `[device]`, carrier offset on top of the burst's `offset_hz`.
    offset_hz: Real
    #: `[device]`, energy per pair over the noise density, averaged over the antennas.
    snr_db: Real
    #: `[device]`, the likeliest largest Doppler shift: 0 unless fading is seen within the burst.
    doppler_hz: Real
    #: `[antenna, device, carrier]`, the gain from transmitted to received samples.
    channel: Complex
    #: `[antenna, antenna]`, of noise and interference, over the power of a data cell.
    noise_covariance: Complex
    #: How much longer the burst was, in the receiver's samples, than in the devices'.
    clock_ppm: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Cells:
    """A burst's data as y = H s + w, with unit-power symbols and white noise, row after row."""

    #: `[cell, N]`, `[cell, N, K]` and `[cell]`. The variance includes the error of H.
    y: Complex
    H: Complex
    noise_variance: Real
    #: `[stream, K]`: φ_k = centre + scale · (Re s_k for f, Im s_k for g).
    centres: Real
    scales: Real


@dataclass(frozen=True, eq=False, kw_only=True)
class Burst:
    """The report on one burst, and its rows. A withheld burst has flags and no rows."""

    #: Where the burst starts in the stream, in samples.
    position: float
    #: The carrier offset that the devices share.
    offset_hz: float
    #: None where the header could not be read.
    number: int | None = None
    flags: tuple[Flag, ...] = ()
    measurement: Measurement | None = None
    results: Results = field(default_factory=Results)
    #: The predicted NMSE of f's and g's sums; None for a withheld burst. Only the linear schemes
    #: predict it, and for the other schemes it is NaN.
    nmse: tuple[float, float] | None = None
    #: With `keep_cells`, for a detector of one's own.
    cells: Cells | None = field(default=None, repr=False)
    #: `[stream, row, width]`, the estimates of Σ (φ_k − centre_k), to judge a link before ψ.
    _sums: Real | None = field(default=None, repr=False)

    @property
    def withheld(self) -> bool:
        """Whether the receiver refused the burst."""
        return self.nmse is None

    def summary(self) -> dict[str, Any]:
        """The report as plain values for JSON. The channel is that of the band's centre."""
        predicted = self.nmse if self.nmse and not np.isnan(self.nmse).any() else None
        report: dict[str, Any] = {
            "position": round(self.position, 2),
            "offset_hz": round(self.offset_hz, 1),
            "number": self.number,
            "rows": len(self.results),
            "withheld": self.withheld,
            "nmse_db": predicted and np.round(to_db(predicted), 2).tolist(),
            "flags": {flag.code: flag.message for flag in self.flags},
        }
        if (seen := self.measurement) is not None:
            report["clock_ppm"] = round(seen.clock_ppm, 2)
            centre = seen.channel[..., seen.channel.shape[-1] // 2]
            report["channel"] = np.stack([centre.real, centre.imag], axis=-1).tolist()
            report["devices"] = [
                {"heard": bool(heard)}
                | {
                    name: round(float(getattr(seen, name)[k]), 2) if heard else None
                    for name in ("snr_db", "delay_samples", "offset_hz", "doppler_hz")
                }
                for k, heard in enumerate(seen.heard)
            ]
        return report


def with_columns(burst: Burst, **columns: NDArray[Any] | None) -> Burst:
    """A burst whose rows also have their entries of these columns, which cover all rows."""
    index = burst.results.index
    known = {name: x for name, x in columns.items() if x is not None}
    own: Any = {name: x.take(index, axis=0, mode="clip") for name, x in known.items()}
    return replace(burst, results=replace(burst.results, **own)) if own and len(index) else burst
