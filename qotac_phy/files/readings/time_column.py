"""Convert the time column of a table to `Times`."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...dsp import Integer
from ...errors import InputError, RowError
from ...times import LOCAL, NUMBER, UTC, ZONE_HOURS, Times, offset_seconds, parse_times
from .numbers import NumberParser, is_number
from .reading_options import ReadingOptions
from .sources import Table
from .zones import ZONE_NAME, abbreviations_of, find_zone, to_utc, zone_in_header

_ISO_LINES = r"(?:\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d+)?%s\n)*+"
_ISO_OFFSET = r"[+-]\d\d:\d\d"
_ZONE_AT_END = re.compile(rf"(?<=[\dMm]) *[\[(]?({ZONE_NAME})[\])]?$")


@dataclass(frozen=True)
class TimeColumn:
    """The times of all the rows of a table, of which some may still be local times."""

    times: Times
    #: True for each row that states its zone, and is already in UTC.
    zoned: NDArray[np.bool_]
    #: The zone of the other rows. It is text if the header has an ambiguous abbreviation.
    zone: tzinfo | str | None = None

    def of_sensor(self, rows: Integer) -> Times:
        """Return the times of one sensor's rows, in UTC if their zone is known.

        This is done for each sensor by itself, because the order of its rows shows which hour is
        meant when the clocks are put back. A `RowError` counts among `rows`.
        """
        times, zoned = self.times[rows], self.zoned[rows]
        if times.kind == LOCAL and isinstance(self.zone, tzinfo):
            seconds, local = times.seconds.copy(), np.flatnonzero(~zoned)
            try:
                seconds[local] = to_utc(seconds[local], self.zone)
            except RowError as error:
                raise RowError(int(local[error.row]), error.cause) from None
            return Times(seconds, UTC)
        for row in np.flatnonzero(zoned != self.zoned[0])[:1].tolist():
            raise RowError(
                row,
                "is not of the first row's kind: only one of them has a zone. "
                "Give the other's zone with --timezone",
            )
        return times


def _from_datetimes(column: Any) -> TimeColumn:
    """Convert a column of NumPy's or pandas' times or durations."""
    import pandas as pd

    index = pd.Index(column)
    for row in np.flatnonzero(index.isna())[:1].tolist():
        raise RowError(row, "is empty")
    zoned = getattr(index, "tz", None) is not None
    kind = NUMBER if index.dtype.kind == "m" else UTC if zoned else LOCAL
    stamps = (index.tz_convert(None) if zoned else index).to_numpy()
    whole = stamps.astype(f"{stamps.dtype.kind}8[s]")
    seconds = whole.astype(np.int64) + (stamps - whole) / np.timedelta64(1, "s")
    return TimeColumn(Times(seconds, kind), np.full(len(seconds), zoned))


def _from_iso(cells: list[str]) -> TimeColumn | None:
    """Convert a column in which every cell is in ISO 8601, or return None for any other."""
    import pandas as pd

    has_offset = bool(re.fullmatch(_ISO_OFFSET, cells[0][-6:]))
    suffix = _ISO_OFFSET if has_offset else "Z" if cells[0].endswith("Z") else ""
    if not re.fullmatch(_ISO_LINES % suffix, "\n".join(cells) + "\n"):
        return None
    # pandas is slow with UTC offsets, so these are subtracted here.
    texts = [cell[:-6] for cell in cells] if has_offset else cells
    try:
        found = _from_datetimes(pd.to_datetime(texts, format="ISO8601"))
    except ValueError:  # `parse_times` names the bad row
        return None
    if not has_offset:
        return found
    index, offsets = pd.factorize(np.array([cell[-6:] for cell in cells], object))
    seconds = found.times.seconds - np.array(list(map(offset_seconds, offsets)))[index]
    return TimeColumn(Times(seconds, UTC), np.ones(len(cells), bool))


def _from_text(cells: list[str], options: ReadingOptions, given: tzinfo | None) -> TimeColumn:
    """Convert dates or times of day. pandas reads ISO 8601, and `parse_times` all other forms."""
    zone = None
    if (named := _ZONE_AT_END.search(cells[0])) and not re.search(r"[+-]\d\d:\d\d\W", cells[0]):
        with suppress(InputError):
            zone = find_zone(named[1])
            cells = [cell.removesuffix(named[0]) for cell in cells]
    if found := _from_iso(cells):
        return replace(found, zone=zone)
    zone_hours = ZONE_HOURS | abbreviations_of(given)
    return TimeColumn(*parse_times(cells, options.date_order, zone_hours), zone)


def _from_numbers(column: NDArray[Any], table: Table, options: ReadingOptions) -> TimeColumn:
    try:
        (seconds,) = NumberParser(options.decimal, table.delimiter, True, ()).parse([column], [""])
    except RowError as error:
        cause = error.cause.partition(". If it marks")[0]
        raise RowError(error.row, cause) from None
    for row in np.flatnonzero(~np.isfinite(seconds))[:1].tolist():
        raise RowError(row, "is not a finite number" if str(column[row]).strip() else "is empty")
    return TimeColumn(Times(seconds, NUMBER), np.zeros(len(seconds), bool))


def read_times(table: Table, indices: list[int], options: ReadingOptions) -> TimeColumn:
    """Convert one column of times, or a column of dates and a column of times of day."""
    columns = [table.columns[i] for i in indices]
    given = None if options.timezone is None else find_zone(options.timezone)
    if len(columns) == 1 and columns[0].dtype.kind in "mM":
        found = _from_datetimes(columns[0])
    elif len(columns) == 1 and is_number(str(columns[0][0])):
        return _from_numbers(columns[0], table, options)
    else:
        texts = [x if x.dtype == object else x.astype(str) for x in columns]
        cells = [" ".join(parts).strip().lstrip("'") for parts in zip(*texts, strict=True)]
        found = _from_text(cells, options, given)
    if found.times.kind in (NUMBER, UTC):
        return found
    titles = [table.titles[i] for i in indices]
    return replace(
        found, zone=found.zone or zone_in_header(titles + table.zone_notes, given) or given
    )
