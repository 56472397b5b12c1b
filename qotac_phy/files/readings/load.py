"""Load the readings of one device or of all devices, lined up and checked against the profile."""

import itertools
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...dsp import Real
from ...errors import InputError, require
from ...profile import Profile
from ...schemes import SchemeChoice, inputs_of, with_scheme
from ...times import on_grid
from ..text import STDIN, reading, shown
from .alignment import aligned_rows, piped_rows
from .checks import Checker, FilledRows
from .columns import Wanted
from .reading_options import Columns, Names, ReadingOptions
from .sensor_log import SensorLog, sensor_logs
from .sources import INDEX, Source, has_time_index, is_frame, is_workbook, read_table

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, kw_only=True)
class Readings:
    """The readings of all devices, where the same row of each belongs to the same time.

    Attributes:
        f, g: The readings as `[device, row]`. `g` is None if the profile has no `[g]`.
        inputs: The readings of any other columns that the scheme takes, by their names.
        time: The time of each row, as numbers or as text in ISO 8601. It is None without `time`.
        titles: The titles of the first device's columns.

    Example:
        >>> import pandas as pd
        >>> from qotac_phy import Profile, Stream, line_up, simulate
        >>> profile = Profile(devices=2, f=Stream("mean", (0, 50)))
        >>> rooms = pd.DataFrame({"cellar": [10, 11], "attic": [30, 33]})
        >>> readings = line_up(rooms, profile, columns=[["cellar"], ["attic"]])
        >>> simulate(profile, f=readings.f, g=readings.g, time=readings.time).true_f
        array([20., 22.])
    """

    f: Real
    g: Real | None
    time: NDArray[Any] | None
    titles: list[str]
    inputs: dict[str, Real] = field(default_factory=dict)


def _identity(source: Source) -> object:
    return id(source) if is_frame(source) else str(source)


def _name(source: Source, device: int | None = None) -> str:
    if not is_frame(source):
        return shown(str(source))
    return "the DataFrame" if device is None else f"the DataFrame of device {device}"


def _completed(sources: Sequence[Source], options: ReadingOptions) -> ReadingOptions:
    """Use the index of DataFrames as their time, and refuse an option that would have no effect."""
    for source in sources:
        require(
            is_frame(source) or isinstance(source, str | PathLike),
            f"readings come from a file name or a DataFrame, not from {type(source).__name__}",
        )
    if options.time is None and sources and all(map(has_time_index, sources)):
        options = replace(options, time=[INDEX])
    for flag, value in (("--max-hold", options.max_hold), ("--timezone", options.timezone)):
        require(value is None or options.time is not None, f"{flag} needs --time")
    if options.sheet is not None and sources and not any(map(is_workbook, sources)):
        raise InputError(f"{_name(sources[0])}: is not a workbook, so --sheet has no effect")
    return options


def _read_logs(
    sources: dict[int, Source], wanted: dict[int, Wanted], profile: Profile, options: ReadingOptions
) -> list[SensorLog]:
    """Return the log of each device in `sources`. A source that several share is read once."""
    logs: dict[int, SensorLog] = {}
    for first, source in sources.items():
        if first not in logs:
            devices = [k for k in sources if _identity(sources[k]) == _identity(source)]
            name = _name(source, None if len(devices) == len(sources) else first)
            with reading(name):
                table = read_table(source, name, [wanted[k] for k in devices], options)
                found = sensor_logs(table, name, devices, profile.devices, options)
            logs.update(zip(devices, found, strict=True))
    return [logs[k] for k in sources]


def read_together(
    sources: Source | Sequence[Source], profile: Profile, options: ReadingOptions
) -> Readings:
    """Read and line up the readings of all devices. This is `line_up` with its options bundled."""
    count = profile.devices
    given: Any = [sources] if is_frame(sources) or isinstance(sources, str | PathLike) else sources
    given = list(given)
    options = _completed(given, options)
    one_source = len(set(map(_identity, given))) == 1
    by_device = options.columns_by_device(profile, one_source)
    tells_apart = by_device is not None or options.splits_by_device
    wanted = [options.wanted(profile, own) for own in by_device or [options.columns] * count]
    require(
        len(given) == count or (len(given) == 1 and tells_apart),
        f"the profile has {count} devices, so give as many files, not {len(given)}. For one file "
        "that holds all devices, give --columns once for each device, or --device-column",
    )
    require(
        len(options.names) in (0, count),
        f"--device-names has {len(options.names)} name(s), but the profile has {count} devices",
    )
    paths = dict(enumerate(given * (count // len(given))))
    logs = _read_logs(paths, dict(enumerate(wanted)), profile, options)
    filled = aligned_rows(logs, profile, options, alone=False)

    checkers, checked = [Checker(profile, options) for _ in filled], []
    for checker, own in zip(checkers, filled, strict=True):
        with reading(own.log.name):
            checked.append(checker.check(own))
    for device, checker in enumerate(checkers):
        checker.report(device)
    if one_source and count > 1 and not tells_apart:
        log.warning(
            "%s: every device sends the same readings. If each has its own column, give "
            "--columns once for each device",
            logs[0].name,
        )

    times = filled[0].times
    if times is not None and profile.start is not None and profile.interval is not None:
        times = on_grid(profile.start, profile.interval, filled[0].rows)  # as the receiver does
    columns = dict(zip(inputs_of(profile).columns, np.stack(checked, axis=1), strict=True))
    return Readings(
        f=columns.pop("f", None),
        g=columns.pop("g", None),
        inputs=columns,
        time=None if times is None else times.labels(),
        titles=list(logs[0].titles.values()),
    )


def _own_rows(
    source: Source, device: int, wanted: list[Wanted], profile: Profile, options: ReadingOptions
) -> FilledRows:
    """Read the rows of one device, where `wanted` has the columns of every device.

    If the file holds all devices and the profile has no grid, their times are lined up together.
    Every host that has this file then finds the same rows.
    """
    holds_all = len(set(wanted)) > 1 or (options.splits_by_device and len(options.names) != 1)
    by_time = options.time is not None and options.order != "file"
    can_reread = is_frame(source) or Path(str(source)).is_file()
    if holds_all and by_time and profile.start is None:
        try:
            sources = dict.fromkeys(range(profile.devices), source)
            logs = _read_logs(sources, dict(enumerate(wanted)), profile, options)
        except InputError:  # the other devices' readings may be absent from this host's file
            if not can_reread:
                raise
        else:
            log.warning(
                "%s: its rows line up with other hosts' only if those read the same file. To make "
                "sure, and to get times in the results, put start and interval under [link]",
                _name(source),
            )
            return aligned_rows(logs, profile, options, alone=False)[device]
    logs = _read_logs({device: source}, {device: wanted[device]}, profile, options)
    return aligned_rows(logs, profile, options, alone=True)[0]


def _checked_pipe(
    batches: Iterator[FilledRows], checker: Checker, device: int | None
) -> Iterator[Real]:
    """Check each batch. A pipe may never end, so it is reported once it flows, and at its end."""
    try:
        with reading(shown(STDIN)):
            for number, batch in enumerate(batches):
                yield checker.check(batch)
                if number == 1:
                    checker.report(device, finished=False)
    except KeyboardInterrupt:
        checker.report(device)
        raise
    checker.report(device)


def stream_readings(
    source: Source, profile: Profile, options: ReadingOptions, device: int | None = None
) -> Iterator[Real]:
    """Return an iterator over one device's checked readings, in batches `[input, row]`.

    A file is one batch. Standard input comes one burst at a time, unless all of it is needed to
    sort its times or the names of its devices. The first batch is read and checked by this call,
    so that bad input is refused before a radio is opened.
    """
    count, options = profile.devices, _completed([source], options)
    require(device is None or 0 <= device < count, f"device {device} is not among 0 to {count - 1}")
    by_device = options.columns_by_device(profile, one_source=device is not None)
    wanted = [options.wanted(profile, own) for own in by_device or [options.columns] * count]
    require(
        len(options.names) in (0, 1, count),
        f"--device-names has {len(options.names)} names, but the profile has {count} devices",
    )
    picks = by_device is not None or (options.splits_by_device and len(options.names) != 1)
    require(device is not None or not picks, "the table holds several devices, so give device=")
    number, checker = device or 0, Checker(profile, options)

    is_pipe = not is_frame(source) and str(source) == STDIN
    if is_pipe and options.time is None and (options.names or not options.splits_by_device):
        rows = piped_rows(number, wanted[number], profile, options)
        batches = _checked_pipe(rows, checker, device)
        return itertools.chain([next(batches)], batches)

    filled = _own_rows(source, number, wanted, profile, options)
    with reading(filled.log.name):
        checked = checker.check(filled)

    def whole() -> Iterator[Real]:
        checker.report(device)
        yield checked

    return whole()


def load_readings(
    path: Source,
    profile: Profile,
    *,
    columns: Columns = ("f", "g"),
    decimal: str | None = None,
    time: Names | None = None,
    date_order: str | None = None,
    missing: str = "refuse",
    outside: str = "refuse",
    device: int | None = None,
    device_column: str | int | None = None,
    device_names: Names | None = None,
    missing_values: str | float | Sequence[str | float] | None = None,
    max_hold: float | None = None,
    timezone: str | None = None,
    order: str | None = None,
    sheet: str | None = None,
    scheme: SchemeChoice = None,
) -> Real:
    """Read the readings of one device, and check them against the profile.

    Parameters:
        path: A CSV, `.xlsx` or `.npy` file, "-" for standard input, or a pandas DataFrame.
        profile: The settings of the link.
        columns: The columns of f and g, or of the scheme's inputs. Each is a title, a unique
            start of a title, or a number from 1. A list of lists has one entry for each device.
        decimal: The decimal mark, "." or ",". It is needed only if the file is ambiguous.
        time: The column of times, or a column of dates and a column of times. The rows are then
            those of the profile's `start` and `interval`, or else the file's own. The default
            for a DataFrame with a `DatetimeIndex` is that index.
        date_order: "dmy", "mdy" or "ymd". It is needed only if the dates are ambiguous.
        missing: "refuse", or "hold" to repeat the last reading where one is missing.
        outside: "refuse", or "clip" to limit a reading to the profile's range.
        device: The number of this device, if the table holds several.
        device_column: The column that names the device of each row.
        device_names: The names in that column, in the order of the devices. The default is their
            sorted order.
        missing_values: Numbers and words that mark a missing reading, such as `[-127, "err"]`.
        max_hold: The longest time for which a reading is held, in seconds.
        timezone: The zone of times that state none, such as "Europe/Berlin".
        order: "time" sorts the rows even if two runs of times overlap. "file" takes the rows as
            they stand. By default, rows are sorted and overlapping runs are refused.
        sheet: The name of the sheet in a workbook.
        scheme: A scheme in place of the profile's, which decides what columns are read.

    Returns:
        The readings as `[input, row]`, so that `f, g = load_readings(...)` works.

    Raises:
        InputError: If the table is bad or ambiguous. The message names the line and the remedy.

    Example:
        >>> import pandas as pd
        >>> from qotac_phy import Profile, Stream, load_readings
        >>> profile = Profile(devices=2, f=Stream("mean", (0, 50)), g=Stream("mean", (0, 100)))
        >>> log = pd.DataFrame({"temperature": [21.5, None, 22.0], "humidity": [40, 41, 43]})
        >>> f, g = load_readings(log, profile, columns=["temperature", "humidity"], missing="hold")
        >>> f.tolist()
        [21.5, 21.5, 22.0]
    """
    arguments = locals()
    options = ReadingOptions(**{key.name: arguments[key.name] for key in fields(ReadingOptions)})
    batches = stream_readings(path, with_scheme(profile, scheme), options, device)
    return np.concatenate(list(batches), axis=1)


def line_up(
    paths: Source | Sequence[Source],
    profile: Profile,
    *,
    scheme: SchemeChoice = None,
    **options: Any,
) -> Readings:
    """Read the readings of all devices, and line them up by their order or by their times.

    Parameters:
        paths: One file or pandas DataFrame for each device. A single one may hold all devices, if
            `columns` has an entry for each device, or if `device_column` is given.
        profile: The settings of the link.
        scheme: A scheme in place of the profile's, which decides what columns are read.
        options: The keyword arguments of `load_readings`, apart from `device`.

    Returns:
        A `Readings` object. Its `f`, `g`, `inputs` and `time` are what `simulate` takes.

    Raises:
        InputError: If a table is bad or ambiguous, or the tables cannot be lined up.

    Example:
        The rows of the second log are in another order, and their times bring them into line.

        >>> import pandas as pd
        >>> from qotac_phy import Profile, Stream, line_up
        >>> profile = Profile(devices=2, f=Stream("mean", (0, 50)))
        >>> cellar = pd.DataFrame({"minute": [0, 1, 2], "celsius": [10, 11, 12]})
        >>> attic = pd.DataFrame({"minute": [2, 1, 0], "celsius": [32, 31, 30]})
        >>> line_up([cellar, attic], profile, columns="celsius", time="minute").f.tolist()
        [[10.0, 11.0, 12.0], [30.0, 31.0, 32.0]]
    """
    return read_together(paths, with_scheme(profile, scheme), ReadingOptions(**options))
