"""The devices' readings from their files: lined up, mended on request, and checked."""

import json
import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...dsp import Integer, Real
from ...errors import InputError, RowError, require
from ...frame.codec import codec_of
from ...profile import Profile
from ...settings import require_known
from ...times import DATE_ORDERS, NUMBER, Times, on_grid
from ..text import StrPath, reading, shown
from .columns import Wanted
from .sheet import Sheet, SheetReader
from .timeline import rows_on_grid, shared_rows, usual_step

log = logging.getLogger(__name__)

Columns = str | Sequence[str | int]


def _names(given: Columns | int | None) -> list[str]:
    if given is None:
        return []
    return [str(name) for name in (str(given).split(",") if np.ndim(given) == 0 else given)]  # type: ignore[union-attr]


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How files of readings are read: the options of `load_readings`."""

    columns: Columns = ("f", "g")
    decimal: str | None = None
    time: Columns | int | None = None
    date_order: str | None = None
    missing: str = "refuse"
    outside: str = "refuse"

    def __post_init__(self) -> None:
        require(self.decimal in (None, ".", ","), "the decimal mark must be . or ,")
        require_known(self.missing, ("refuse", "hold"), "--missing")
        require_known(self.outside, ("refuse", "clip"), "--outside")
        require_known(self.date_order or "dmy", DATE_ORDERS, "--date-order")
        for flag, names in (("columns", _names(self.columns)), ("time", _names(self.time))):
            require(
                len(names) <= 2 and all(map(str.strip, names)),
                f"--{flag} takes one or two names, as A,B",
            )

    def reader(self, profile: Profile) -> SheetReader:
        names, needed = _names(self.columns), codec_of(profile).columns
        values = None if names == ["f", "g"] else [*names, "g"][:2]
        wanted = Wanted(_names(self.time), values, needed, len(profile.streams))
        return SheetReader(wanted, self.decimal, self.date_order, self.missing == "hold")


@dataclass(frozen=True, eq=False, kw_only=True)
class Readings:
    """All devices' readings, row beside row."""

    #: `[device, row]`. A profile without [g] has None.
    f: Real
    g: Real | None
    #: `[row]`: numbers or text in ISO 8601, or None without a time column.
    time: NDArray[Any] | None
    #: The columns' names in the first file.
    titles: list[str]


class _Mender:
    """Holds and clips one device's readings as asked, counts that, and refuses the rest."""

    def __init__(self, name: StrPath, profile: Profile, options: Reading) -> None:
        self._name, self._profile, self._options = name, profile, options
        self._last: Real | None = None
        self._rows, self._counts = 0, Counter[str]()

    def _held(self, values: Real) -> Real:
        before = np.full(len(values), np.nan) if self._last is None else self._last
        values = np.concatenate([before[:, None], values], axis=1)
        newest = np.where(np.isnan(values), 0, np.arange(values.shape[1]))
        return np.take_along_axis(values, np.maximum.accumulate(newest, axis=1), axis=1)[:, 1:]

    def mend(self, sheet: Sheet, first: int = 0) -> Real:
        """`[stream, row]`, from row `first` on. Those before only serve to be held."""
        values, streams = sheet.values, self._profile.streams
        if self._options.missing == "hold":
            missing, values = np.isnan(values[:, first:]), self._held(values)
            self._last = values[:, -1]
            for title, count in zip(sheet.titles, missing.sum(axis=1).tolist(), strict=True):
                self._counts[f"missing reading(s) of {title} held"] += count
        values = values[:, first:]
        if self._options.outside == "clip":
            low, high = np.array([stream.range for stream in streams[: len(values)]]).T[..., None]
            outside = np.isfinite(values) & ((values < low) | (values > high))
            values = np.where(outside, np.clip(values, low, high), values)
            for title, count in zip(sheet.titles, outside.sum(axis=1).tolist(), strict=True):
                self._counts[f"reading(s) of {title} clipped to the range"] += count
        try:
            checked = codec_of(self._profile).readings(
                values[0], values[1] if len(values) > 1 else None
            )
        except RowError as error:
            raise self._refusal(sheet, first + error.row, error) from None
        self._rows += checked.shape[1]
        return checked

    def _refusal(self, sheet: Sheet, row: int, error: RowError) -> InputError:
        column = min("fg".find(error.stream), len(sheet.titles) - 1)
        line, cause = sheet.lines[row], f"{sheet.titles[column]} {error.cause}"
        if not np.isnan(sheet.values[column, row]):
            cause += "; --outside clip limits it" * ("outside" in error.cause)
        elif self._options.missing == "hold":
            cause = f"{sheet.titles[column]} is missing, with no earlier reading to hold"
        elif sheet.times and not line:
            return InputError(f"has no row for {sheet.times[row]}; --missing hold repeats the last")
        place = f"at {sheet.times[row]}" if sheet.times else f"row {self._rows + row}"
        return InputError(f"{place}{f' (line {line})' * bool(line)}: {cause}")

    def report(self) -> None:
        if counts := [f"{count} {what}" for what, count in self._counts.items() if count]:
            log.warning("%s: %s", self._name, "; ".join(counts))


def _placed(sheet: Sheet, rows: Integer, times: Times) -> Sheet:
    """With a row for each of the `times`. A line that is there twice counts once."""
    values, lines = (
        np.full((len(sheet.values), len(times.seconds)), np.nan),
        np.zeros(len(times.seconds), int),
    )
    kept = np.flatnonzero(rows >= 0)
    values[:, rows[kept]], lines[rows[kept]] = sheet.values[:, kept], sheet.lines[kept]
    same = np.isclose(values[:, rows[kept]], sheet.values[:, kept], 0, 0, equal_nan=True).all(
        axis=0
    )
    for row in kept[~same][:1]:
        raise InputError(
            f"lines {sheet.lines[row]} and {lines[rows[row]]} are both for {times[rows[row]]}, "
            "with other readings. Times need their seconds, and a zone if clocks are put back"
        )
    return replace(sheet, values=values, lines=lines, times=times)


def _on_grid(name: StrPath, sheet: Sheet, profile: Profile) -> Sheet:
    """On the profile's rows, or else on those that the file itself suggests."""
    assert sheet.times is not None
    times, start, interval = sheet.times, profile.start, profile.interval
    if start is None or interval is None:
        earliest, interval = times[times.seconds.argmin()], usual_step(times.seconds)
        start = float(earliest.seconds[0]) if times.kind == NUMBER else str(earliest)
        log.warning(
            "%s: its rows line up with other hosts' only if those begin at the same time and have "
            "the same step. To make sure, and to get times in the results, put "
            "start = %s and interval = %g under [link] on all hosts",
            name,
            json.dumps(start),
            interval,
        )
    try:
        rows = rows_on_grid(times, on_grid(start, interval, 0), interval)
    except RowError as error:
        raise InputError(f"line {sheet.lines[error.row]}: {error.cause}") from None
    require(rows.max() >= 0, f"has no reading from the profile's start {start} on")
    if early := np.count_nonzero(rows < 0):
        log.warning("%s: skipped %d row(s) from before the profile's start", name, early)
    return _placed(sheet, rows, on_grid(start, interval, np.arange(rows.max() + 1)))


def stream_readings(path: StrPath, profile: Profile, options: Reading) -> Iterator[Real]:
    """Checked readings `[stream, row]`: a file's at once, or standard input's a burst at a time."""
    name = shown(path)
    mender = _Mender(name, profile, options)
    with reading(name):
        try:
            for sheet in options.reader(profile).sheets(path, profile.rows_per_burst):
                yield mender.mend(_on_grid(name, sheet, profile) if sheet.times else sheet)
        finally:
            mender.report()


def _whole(path: StrPath, profile: Profile, options: Reading) -> Sheet:
    with reading(shown(path)):
        (sheet,) = options.reader(profile).sheets(path, 2**40)
    return sheet


def _by_time(paths: Sequence[StrPath], sheets: list[Sheet], profile: Profile) -> list[Sheet]:
    """All on the same rows: the profile's up to the last reading, or else their own times."""
    if profile.start is None or profile.interval is None:
        times, rows = shared_rows([sheet.times for sheet in sheets if sheet.times])
    else:
        sheets = sheets.copy()
        for i, path in enumerate(paths):
            with reading(path):
                sheets[i] = _on_grid(path, sheets[i], profile)
        rows = [np.arange(len(sheet.lines)) for sheet in sheets]
        times = on_grid(profile.start, profile.interval, max(rows, key=len))
    placed = []
    for path, sheet, own in zip(paths, sheets, rows, strict=True):
        with reading(path):
            placed.append(_placed(sheet, own, times))
    return placed


def read_together(paths: Sequence[StrPath], profile: Profile, options: Reading) -> Readings:
    require(
        len(paths) == profile.devices,
        f"the profile has {profile.devices} devices, so give as many files, not {len(paths)}",
    )
    sheets, first = [_whole(path, profile, options) for path in paths], 0
    if sheets[0].times:
        sheets = _by_time(paths, sheets, profile)
        if options.missing == "hold" and profile.start is None:
            first = int(max(np.isnan(sheet.values).argmin(axis=1).max() for sheet in sheets))
        if first:
            log.warning("skipped %d row(s) from before every device has begun", first)
    checked = []
    for path, sheet in zip(paths, sheets, strict=True):
        mender = _Mender(path, profile, options)
        with reading(path):
            checked.append(mender.mend(sheet, first))
        mender.report()
        require(
            checked[-1].shape == checked[0].shape,
            f"the devices have unequally many readings: {checked[0].shape[1]} in {paths[0]} and "
            f"{checked[-1].shape[1]} in {path}. Line them up with --time",
        )
    f, *g = np.stack(checked, axis=1)
    time = sheets[0].times[first:].labels() if sheets[0].times else None
    return Readings(f=f, g=g[0] if g else None, time=time, titles=sheets[0].titles)


def load_readings(
    path: StrPath,
    profile: Profile,
    *,
    columns: Columns = ("f", "g"),
    decimal: str | None = None,
    time: Columns | int | None = None,
    date_order: str | None = None,
    missing: str = "refuse",
    outside: str = "refuse",
) -> Real:
    """One device's readings as `[stream, row]`, so that `f, g = load_readings(...)`.

    The options are the command line's. With `time`, the rows are the profile's `start` and
    `interval`, or else the file's own.
    """
    options = Reading(
        columns=columns,
        decimal=decimal,
        time=time,
        date_order=date_order,
        missing=missing,
        outside=outside,
    )
    return np.concatenate(list(stream_readings(path, profile, options)), axis=1)


def line_up(paths: Sequence[StrPath], profile: Profile, **options: Any) -> Readings:
    """One file per device, by line or by `time`. The options are those of `load_readings`."""
    return read_together(paths, profile, Reading(**options))
