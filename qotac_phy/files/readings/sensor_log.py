"""Turn a table into one `SensorLog` for each device that reads it."""

import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np

from ...dsp import Integer, Real
from ...errors import InputError, RowError, require
from ...times import Times
from .columns import Selection
from .devices import absent_name, names_several_sensors, rows_by_device
from .numbers import NumberParser
from .reading_options import NO_DEVICE_COLUMN, ReadingOptions, split_names
from .sources import Table
from .time_column import read_times


@dataclass(frozen=True, kw_only=True)
class SensorLog:
    """The readings of one device as numbers, before they are checked against the profile."""

    #: The source as messages name it, with the sensor's name if the source holds several.
    name: str
    #: For each input that was found, such as f, the title of its column.
    titles: dict[str, str]
    #: `[input, reading]`, with NaN where a reading is missing.
    values: Real
    #: The number by which messages name each reading, and whether it counts a "line" or a "row".
    lines: Integer
    line_word: str
    times: Times | None = None
    time_title: str = ""
    #: The zone that the header or `--timezone` gives, if the times themselves state none.
    zone: tzinfo | str | None = None

    def __getitem__(self, index: Integer) -> "SensorLog":
        times = self.times and self.times[index]
        return replace(self, values=self.values[:, index], lines=self.lines[index], times=times)

    def place(self, reading: int) -> str:
        """Return where a reading stands in the source, such as "line 7"."""
        return f"{self.line_word} {self.lines[reading]}"


@contextmanager
def _naming_lines(table: Table, lines: Integer, title: str = "") -> Iterator[None]:
    """Turn a `RowError` into an error that names the line and the column."""
    try:
        yield
    except RowError as error:
        cause = f"{error.stream or title} {error.cause}".strip()
        raise InputError(f"{table.line_word} {lines[error.row]}: {cause}") from None


def _refuse_mixed_sensors(table: Table, rows: Integer, log: SensorLog, split: bool) -> None:
    """Refuse a log if an unused column shows that its rows come from several sensors."""
    used = {column for selection in table.selections for column in selection.columns}
    seconds = None if log.times is None else log.times.seconds
    for i in sorted(table.columns.keys() - used):
        title, column = table.titles[i], np.asarray(table.columns[i])[rows]
        if labels := names_several_sensors(title, column, log.values[0], seconds):
            found = f"the column {title!r:.40} seems to name several sensors, {labels!s:.100}"
            flag = f"--device-column {shlex.quote(title[:40] or str(i + 1))}"
            if not split:
                raise InputError(
                    f"{found}. If so, give {flag}. If all rows belong to one sensor, give "
                    f"--device-column {NO_DEVICE_COLUMN}"
                )
            # The user has chosen the device column, so only clashing times are still refused.
            require(
                seconds is None or len(np.unique(seconds)) == len(seconds),
                f"{found}, within the rows of one device. Keep only the rows of one of them",
            )


def _device_rows(
    table: Table, selection: Selection, devices: Sequence[int], count: int, options: ReadingOptions
) -> list[tuple[str, Integer]]:
    """Return the sensor's name and its rows, for each of the `devices` out of `count`."""
    if selection.device is None:
        return [("", np.arange(len(table.lines)))] * len(devices)
    title, column = table.titles[selection.device][:40], table.columns[selection.device]
    with _naming_lines(table, table.lines):
        by_device = list(rows_by_device(title, column, options.names, count).items())
    # A host that runs only one device may give only that device's name.
    return by_device if len(by_device) == 1 else [by_device[k] for k in devices]


def sensor_logs(
    table: Table,
    name: str,
    devices: Sequence[int],
    count: int,
    options: ReadingOptions,
    may_be_empty: bool = False,
) -> list[SensorLog]:
    """Return the log of each of the `devices`, where the profile has `count` devices."""
    first = table.selections[0]
    time_title = table.titles[first.times[0]][:40] if first.times else ""
    with _naming_lines(table, table.lines, time_title):
        time_column = read_times(table, first.times, options) if first.times else None
    fault_codes = split_names(options.missing_values)
    parser = NumberParser(options.decimal, table.delimiter, options.holds, fault_codes)

    logs = []
    own_rows = _device_rows(table, first, devices, count, options)
    for selection, (sensor, rows) in zip(table.selections, own_rows, strict=True):
        if first.device is not None and not (len(rows) or may_be_empty):
            title = table.titles[first.device][:40]
            raise InputError(absent_name(title, table.columns[first.device], sensor))
        titles = {key: table.titles[i][:40] for key, i in selection.values.items()}
        columns = [table.columns[i] for i in selection.values.values()]
        for title, column in zip(titles.values(), columns, strict=True):
            require(column.dtype.kind not in "mM", f"{title} holds times, and not readings")
        with _naming_lines(table, table.lines[rows]):
            values = parser.parse([column[rows] for column in columns], list(titles.values()))
        with _naming_lines(table, table.lines[rows], time_title):
            times = time_column.of_sensor(rows) if time_column else None
        log = SensorLog(
            name=f"{name} ({sensor:.40})" if sensor else name,
            titles=titles,
            values=values,
            lines=table.lines[rows],
            line_word=table.line_word,
            times=times,
            time_title=time_title,
            zone=time_column.zone if time_column else None,
        )
        if options.device_column is None or options.splits_by_device:
            _refuse_mixed_sensors(table, rows, log, options.splits_by_device)
        logs.append(log)
    return logs
