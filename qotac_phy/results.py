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
    """The received rows, as one NumPy array for each column.

    `len(results)` is the number of rows. For a histogram, the function, its standard error and
    its interval have a second axis of bins. If the profile has no g, the columns of g have
    a second axis of length 0. `docs/files.md` explains the standard errors and the intervals.

    Attributes:
        index: The index of each row in the devices' readings.
        burst: The number of the burst that carried the row.
        f, g: The two computed functions.
        f_std, g_std: Their standard errors, which are right on average for readings that follow
            the profile's prior.
        f_low, f_high, g_low, g_high: The ends of an interval that holds the true function in
            every row that is not flagged, for any readings within their range.
        devices: How many devices were heard. The function is of their readings only. It is 0 if
            the number is not known, which is the case for a scheme without pilots.
        flagged: 1 if the row may be unreliable, and otherwise 0. `Burst.flags` gives the reason.
        time: The time of each row, as numbers or as text in ISO 8601. It is None if the times
            are not known.
        true_f, true_g: The true functions. They are None if the readings are not known.
        extra: Any further columns that the scheme gives, by name. Each is `[row]` or `[row, n]`.

    Example:
        >>> from qotac_phy import Profile, Stream, simulate
        >>> profile = Profile(devices=2, f=Stream("mean", (0, 50)))
        >>> rows = simulate(profile, f=[[10, 12], [30, 34]]).results
        >>> rows.true_f
        array([20., 23.])
        >>> (rows.f_low <= rows.true_f) & (rows.true_f <= rows.f_high)
        array([ True,  True])
    """

    index: Integer = field(default_factory=_no_integers)
    burst: Integer = field(default_factory=_no_integers)
    f: Real = field(default_factory=_no_floats)
    g: Real = field(default_factory=_no_floats)
    f_std: Real = field(default_factory=_no_floats)
    g_std: Real = field(default_factory=_no_floats)
    devices: Integer = field(default_factory=_no_integers)
    flagged: Integer = field(default_factory=_no_integers)
    time: NDArray[Any] | None = None
    true_f: Real | None = None
    true_g: Real | None = None
    f_low: Real = field(default_factory=_no_floats)
    f_high: Real = field(default_factory=_no_floats)
    g_low: Real = field(default_factory=_no_floats)
    g_high: Real = field(default_factory=_no_floats)
    extra: Mapping[str, NDArray[Any]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.index)

    @classmethod
    def join(cls, parts: Iterable["Results"]) -> "Results":
        """Concatenate the rows of several results.

        Parameters:
            parts: The results to join, in order.

        Returns:
            All their rows. A column that some of the parts lack is left out.

        Example:
            >>> from qotac_phy import Profile, Results, Stream, simulate
            >>> run = simulate(Profile(devices=2, f=Stream("mean", (0, 50))), bursts=3)
            >>> len(Results.join(burst.results for burst in run.bursts if not burst.flags))
            5760
        """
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
        """Return the columns that a results file would have.

        Returns:
            One array `[row]` for each column, by name. A histogram has `f_0`, `f_1` and so on.
            `pandas.DataFrame` accepts this dictionary.

        Example:
            >>> from qotac_phy import Profile, Stream, simulate
            >>> profile = Profile(devices=2, f=Stream("mean", (0, 50)))
            >>> list(simulate(profile, bursts=1).results.columns())
            ['index', 'burst', 'f', 'f_std', 'devices', 'flagged', 'f_low', 'f_high']
        """
        return flat_columns(self._filled())

    def to_array(self) -> NDArray[np.void]:
        """Return the rows as one structured NumPy array.

        Returns:
            An array `[row]`, with one field for each entry of `columns()`.

        Example:
            >>> from qotac_phy import Profile, Stream, simulate
            >>> profile = Profile(devices=2, f=Stream("mean", (0, 50)))
            >>> simulate(profile, f=[[10, 12], [30, 34]]).results.to_array()["index"]
            array([0, 1])
        """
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
    """A problem that the receiver has found in a burst. `docs/files.md` lists all flags.

    Attributes:
        code: A fixed short name, which a program can test.
        message: An explanation for the user. Its wording may change.

    Example:
        >>> from qotac_phy import Channel, Profile, Stream, simulate
        >>> profile = Profile(devices=3, f=Stream("mean", (0, 50)))
        >>> (burst,) = simulate(profile, Channel(silent_devices=[2]), bursts=1).bursts
        >>> [flag.code for flag in burst.flags]
        ['silent']
    """

    code: str
    message: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Measurement:
    """What the receiver measured from the pilots of one burst.

    The delay, CFO, SNR and Doppler shift of a device are NaN if its pilots were not found.

    Attributes:
        heard: `[device]`, true for the devices that are in the result.
        delay_samples: `[device]`, the time of arrival relative to the burst's `position`.
        offset_hz: `[device]`, the carrier frequency offset (CFO) relative to the burst's
            `offset_hz`.
        snr_db: `[device]`, the SNR as `Channel` defines it, averaged over the antennas.
        doppler_hz: `[device]`, the estimated maximum Doppler shift. It is 0 for a channel that
            looks static.
        channel: `[antenna, device, subcarrier]`, the estimated gain from the transmitted samples
            to the received samples.
        noise_covariance: `[antenna, antenna]`, the covariance of noise and interference, relative
            to the power of a transmitted resource element of data.
        clock_ppm: The sampling frequency offset (SFO). It is positive if the burst takes more
            samples at the receiver than at the devices.

    Example:
        >>> from qotac_phy import Channel, Profile, Stream, simulate
        >>> profile = Profile(devices=2, f=Stream("mean", (0, 50)))
        >>> channel = Channel(fading="none", snr_db=20, gain_db=[0, -10])
        >>> simulate(profile, channel, bursts=1).bursts[0].measurement.snr_db.round()
        array([20., 10.])
    """

    heard: Boolean
    delay_samples: Real
    offset_hz: Real
    snr_db: Real
    doppler_hz: Real
    channel: Complex
    noise_covariance: Complex
    clock_ppm: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Cells:
    """The resource elements ("cells") that carry a burst's data, in the model y = H s + w.

    Use them to try a detector that is not linear. `Receiver`, `simulate` and `replay` put them
    into `Burst.cells` if you set `keep_cells=True`. The symbols s have unit power, and the noise
    w is white. The arrays are scaled as a combiner gets them.

    Element i carries row i of the burst, with f on I and g on Q. There are three exceptions.
    Without a g, element i carries row 2i on I and row 2i + 1 on Q. A row of a histogram takes
    one element for each bin, and an exact row takes one for each digit. The conventional scheme
    has all elements of f and then all those of g, both on I.

    Attributes:
        y: `[element, N]`, what the N antennas received. With spreading or the `tdma` scheme, each
            repeat or time slot adds another set of virtual antennas to N.
        H: `[element, N, K]`, the channel from the K devices.
        noise_variance: `[element]`, the variance of w. It includes the error of H.
        centres, scales: `[I or Q, K]`. They turn a symbol back into a pre-processed reading:
            φ_k = centre + scale · Re s_k on I, and likewise with Im s_k on Q.
        check_sums, check_outputs: `[I or Q, check]`, the known sums of the burst's check values,
            and the combiner's estimates of them. The sums are scaled so that uncorrelated
            devices give unit variance.

    Example:
        Detect each device's binary reading by zero forcing and rounding.

        >>> import numpy as np
        >>> from qotac_phy import Profile, Stream, simulate
        >>> votes = np.random.default_rng(0).integers(2, size=(3, 500))
        >>> profile = Profile(devices=3, f=Stream("sum", (0, 1)), g=Stream("sum", (0, 1)))
        >>> cells = simulate(profile, f=votes, g=votes, keep_cells=True).bursts[0].cells
        >>> s = (np.linalg.pinv(cells.H) @ cells.y[..., None])[..., 0]
        >>> np.array_equal(np.round(cells.centres[0] + cells.scales[0] * s.real), votes.T)
        True
    """

    y: Complex
    H: Complex
    noise_variance: Real
    centres: Real
    scales: Real
    check_sums: Real | None = None
    check_outputs: Real | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Burst:
    """The receiver's report on one burst, with its rows.

    A burst that the receiver cannot trust is withheld. It then has flags and no rows.

    Attributes:
        position: Where the burst starts in the stream, in samples.
        offset_hz: The carrier frequency offset (CFO) that is common to all devices.
        number: The burst's number, or None if its header could not be decoded.
        flags: The problems that were found, each as a `Flag`.
        measurement: What was measured from the pilots, or None if nothing was.
        results: The rows that the burst carried.
        nmse: The predicted normalised mean squared error (NMSE) of the sums of f and of g, not
            in dB. It is None for a withheld burst, and NaN for a scheme that is not linear.
        measured_nmse: The NMSE of f and of g against the true values. It is set on a bench, and
            by `replay` with `values`.
        cells: The received resource elements and their channel, if `keep_cells` was set.
        centred_sums: `[stream, row, value]`, the estimates of Σ (φ_k − centre_k), before the
            post-processing function ψ is applied.

    Example:
        >>> from qotac_phy import Profile, Stream, simulate
        >>> profile = Profile(devices=2, f=Stream("mean", (0, 50)))
        >>> (burst,) = simulate(profile, f=[[10, 12], [30, 34]]).bursts
        >>> burst.number, burst.withheld, burst.flags, len(burst.results)
        (0, False, (), 2)
    """

    position: float
    offset_hz: float
    number: int | None = None
    flags: tuple[Flag, ...] = ()
    measurement: Measurement | None = None
    results: Results = field(default_factory=Results)
    nmse: tuple[float, float] | None = None
    measured_nmse: tuple[float, float] | None = None
    cells: Cells | None = field(default=None, repr=False)
    centred_sums: Real | None = field(default=None, repr=False)

    @property
    def withheld(self) -> bool:
        """True if the receiver refused the burst, so that it gave no rows."""
        return self.nmse is None

    def summary(self) -> dict[str, Any]:
        """Return the report as plain values, which can be written as JSON.

        Returns:
            The dictionary that `--reports` writes for each burst. Its channel is that of the
            subcarrier at the centre of the band.

        Example:
            >>> from qotac_phy import Profile, Stream, simulate
            >>> profile = Profile(devices=2, f=Stream("mean", (0, 50)))
            >>> report = simulate(profile, bursts=1).bursts[0].summary()
            >>> report["rows"], report["flags"], report["devices"][0]["heard"]
            (1920, {}, True)
        """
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
