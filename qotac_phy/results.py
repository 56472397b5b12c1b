"""What a receiver returns: rows of results, and a report for each burst."""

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
    """The received rows, as one array for each column.

    For a histogram, the function, its standard error and its interval have a second axis of bins.
    If the profile has no [g], the columns of g have a second axis of length 0.

    Example:
        >>> import qotac_phy
        >>> rows = qotac_phy.replay("captures/two-devices/simulated").results
        >>> bool(rows.f_low[0] < rows.f[0] < rows.f_high[0])
        True
    """

    #: The index of the row in the devices' readings, and the number of the burst that carried it.
    index: Integer = field(default_factory=_no_integers)
    burst: Integer = field(default_factory=_no_integers)
    #: The two functions.
    f: Real = field(default_factory=_no_floats)
    g: Real = field(default_factory=_no_floats)
    #: Their standard errors, which are right on average for readings that follow the prior.
    f_std: Real = field(default_factory=_no_floats)
    g_std: Real = field(default_factory=_no_floats)
    #: How many devices were heard. The function is of their readings only. It is 0 if that is
    #: not known, which is the case for a scheme without pilots.
    devices: Integer = field(default_factory=_no_integers)
    #: 1 if the row may be unreliable. The flags in the burst's report give the reason.
    flagged: Integer = field(default_factory=_no_integers)
    #: The time of each row, if it is known: numbers, or text in ISO 8601.
    time: NDArray[Any] | None = None
    #: The true functions, if the readings that were sent are known.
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
        """Concatenate the rows of several results. A column that some of them lack is left out."""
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
        """Return the columns of a results file by name. A histogram has `f_0`, `f_1` and so on."""
        return flat_columns(self._filled())

    def to_array(self) -> NDArray[np.void]:
        """Return the columns as one structured NumPy array."""
        columns = self.columns()
        return np.asarray(np.rec.fromarrays(list(columns.values()), names=list(columns)))  # type: ignore[call-overload]


def output_of(results: Results) -> dict[str, NDArray[Any]] | None:
    """Return the columns that the scheme gave in these rows, or None if there are no rows."""
    if not len(results):
        return None
    standard = {name: getattr(results, name) for name in STANDARD_OUTPUTS}
    return {name: x for name, x in standard.items() if not np.isnan(x).any()} | {**results.extra}


@dataclass(frozen=True)
class Flag:
    """A problem with a burst: a fixed `code` for programs, and a `message` for people."""

    code: str
    message: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Measurement:
    """What the receiver measured from a burst's pilots. A missing device's entries are NaN."""

    #: `[device]`, true for the devices in the result.
    heard: Boolean
    #: `[device]`, the time of arrival relative to the burst's `position`.
    delay_samples: Real
    #: `[device]`, the CFO relative to the burst's `offset_hz`.
    offset_hz: Real
    #: `[device]`, energy per pair over the noise density, averaged over the antennas.
    snr_db: Real
    #: `[device]`, the estimated maximum Doppler shift. It is 0 for a channel that looks static.
    doppler_hz: Real
    #: `[antenna, device, subcarrier]`, the gain from transmitted to received samples.
    channel: Complex
    #: `[antenna, antenna]`, of noise and interference, relative to the power of a transmitted
    #: resource element of data.
    noise_covariance: Complex
    #: The SFO: by how much the burst is longer in the receiver's samples than in the devices'.
    clock_ppm: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Cells:
    """A burst's data resource elements ("cells") in the order of the rows, as y = H s + w.

    The symbols s have unit power, and the noise w is white.
    """

    #: `[element, N]`, `[element, N, K]` and `[element]`. The variance includes the error of H.
    y: Complex
    H: Complex
    noise_variance: Real
    #: `[stream, K]`: φ_k = centre + scale · (Re s_k for f, Im s_k for g).
    centres: Real
    scales: Real
    #: `[I or Q, check]`: the known sums of the check values, and the combiner's estimates of them.
    #: The sums are scaled so that uncorrelated devices give unit variance.
    check_sums: Real | None = None
    check_outputs: Real | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Burst:
    """The report on one burst, and its rows. A withheld burst has flags and no rows."""

    #: Where the burst starts in the stream, in samples.
    position: float
    #: The carrier frequency offset (CFO) that is common to all devices.
    offset_hz: float
    #: The burst's number, or None if the header could not be decoded.
    number: int | None = None
    flags: tuple[Flag, ...] = ()
    measurement: Measurement | None = None
    results: Results = field(default_factory=Results)
    #: The predicted NMSE of f's and g's sums; None for a withheld burst. Only the linear schemes
    #: predict it, and for the other schemes it is NaN.
    nmse: tuple[float, float] | None = None
    #: The NMSE of f and g against the truth, on a bench and in a replay with known readings.
    measured_nmse: tuple[float, float] | None = None
    #: The received resource elements and their channel, if `keep_cells` was set.
    cells: Cells | None = field(default=None, repr=False)
    #: `[stream, row, width]`, the estimates of Σ (φ_k − centre_k), before ψ is applied.
    centred_sums: Real | None = field(default=None, repr=False)

    @property
    def withheld(self) -> bool:
        """Whether the receiver refused the burst."""
        return self.nmse is None

    def summary(self) -> dict[str, Any]:
        """Return the report as plain values for JSON, with the channel at the band's centre."""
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
        if self.measured_nmse and not np.isnan(self.measured_nmse).any():
            report["measured_nmse_db"] = np.round(to_db(self.measured_nmse), 2).tolist()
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
    """Add columns to a burst's rows. Each given array has an entry for every row of the run."""
    index = burst.results.index
    known = {name: x for name, x in columns.items() if x is not None}
    own: Any = {name: x.take(index, axis=0, mode="clip") for name, x in known.items()}
    return replace(burst, results=replace(burst.results, **own)) if own and len(index) else burst
