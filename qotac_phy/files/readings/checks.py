"""Fill one device's rows with readings: hold and clip them on request, and refuse bad ones."""

import logging
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...dsp import Integer, Real
from ...errors import InputError, RowError
from ...profile import Profile
from ...schemes import inputs_of
from ...times import NUMBER, Times
from .numbers import HOLD_ADVICE
from .reading_options import ReadingOptions
from .sensor_log import SensorLog

log = logging.getLogger(__name__)

# What common sensors and loggers write when a measurement fails. -127 is that of the DS18B20.
_FAULT_CODES = (-99.9, -127, -999, -999.9, -6999, -7999, -9999, -9999.9, -32768, -99999)


@dataclass(frozen=True)
class FilledRows:
    """For each input and each row of one device, the last reading up to that row."""

    log: SensorLog
    #: The numbers of the rows, and their times.
    rows: Integer
    times: Times | None
    #: `[input, row]`: the reading's index in the log, or -1 if there is none.
    readings: Integer
    #: `[input, row]`: whether the reading belongs to an earlier row, and how old it then is.
    #: The age is in seconds, in the unit of a numeric time, or in rows if there are no times.
    held: NDArray[np.bool_]
    ages: Real

    def __getitem__(self, index: Integer) -> "FilledRows":
        times = self.times and self.times[index]
        readings, held, ages = self.readings[:, index], self.held[:, index], self.ages[:, index]
        return FilledRows(self.log, self.rows[index], times, readings, held, ages)

    def duration(self, age: float) -> str:
        if self.times is None:
            return f"{age:.0f} row(s)"
        return f"{age:.10g} " + ("in the unit of its times" if self.times.kind == NUMBER else "s")


def fill_rows(
    own: SensorLog, positions: Real, rows: Integer, times: Times | None, holds: bool
) -> FilledRows:
    """Find the last reading up to each row, as `pandas.merge_asof` does, for each input."""
    readings = np.empty((len(own.values), len(rows)), np.int64)
    for i, values in enumerate(own.values):
        present = np.flatnonzero(~np.isnan(values)) if holds else np.arange(len(values))
        readings[i] = np.r_[-1, present][np.searchsorted(positions[present], rows, side="right")]
    held = (readings >= 0) & (positions[readings] != rows)
    ages: Real
    if times is None or own.times is None:
        ages = rows - positions[readings]
    else:
        ages = np.round(np.abs(times.seconds - own.times.seconds[readings]), 6)
    return FilledRows(own, rows, times, readings, held, np.where(held, ages, 0))


@dataclass
class _Statistics:
    """What has happened to one input so far."""

    lowest: float = np.inf
    highest: float = -np.inf
    held: int = 0
    longest_hold: float = 0
    clipped: int = 0
    #: The clipped reading that was furthest outside the range, and its distance from the range.
    worst: float = 0
    worst_distance: float = 0


class Checker:
    """Checks the rows of one device, at once or in batches, and reports what it found."""

    def __init__(self, profile: Profile, options: ReadingOptions) -> None:
        self._inputs, self._options = inputs_of(profile), options
        self._statistics = {name: _Statistics() for name in self._inputs.columns}
        self._rows = 0
        self._last: FilledRows | None = None

    def check(self, filled: FilledRows) -> Real:
        """Return the checked readings as `[input, row]`."""
        own, columns = filled.log, {}
        for i, name in enumerate(own.titles):
            lacking = (filled.readings[i] < 0) | (filled.held[i] & (not self._options.holds))
            if lacking.any():
                raise self._no_reading(filled, name, int(np.argmax(lacking)))
            columns[name] = own.values[i, filled.readings[i]]
        try:
            if self._options.outside == "clip":
                columns = {name: self._clip(name, values) for name, values in columns.items()}
            checked = self._inputs.check(None, None, columns)
        except RowError as error:
            raise self._refusal(filled, error) from None
        for i, (name, values) in enumerate(columns.items()):
            seen = self._statistics[name]
            seen.lowest, seen.highest = (
                values.min(initial=seen.lowest),
                values.max(initial=seen.highest),
            )
            seen.held += int(filled.held[i].sum())
            seen.longest_hold = filled.ages[i].max(initial=seen.longest_hold)
        self._rows += len(filled.rows)
        self._last = filled
        return checked

    def _clip(self, name: str, values: Real) -> Real:
        allowed = self._inputs.allowed(name)
        clipped = np.where(np.isfinite(values), np.clip(values, allowed[0], allowed[-1]), values)
        outside = np.flatnonzero(np.isfinite(values) & (clipped != values))
        if not len(outside):
            return values
        distances = np.abs(values[outside] - clipped[outside])
        # A real reading that far out would have neighbours on the way there.
        is_code = np.isin(values[outside], _FAULT_CODES)
        isolated = is_code & (distances > 2 * distances[~is_code].max(initial=0))
        if isolated.any() and self._options.missing_values is None:
            row = int(outside[np.argmax(isolated)])
            raise RowError(
                row,
                f"= {values[row]:g} looks like a logger's fault code. If it is one, give "
                f"--missing-values={values[row]:g} --missing hold. To clip it all the same, give "
                "an empty --missing-values=",
                name,
            )
        seen = self._statistics[name]
        seen.clipped += len(outside)
        if distances.max() > seen.worst_distance:
            seen.worst, seen.worst_distance = values[outside[distances.argmax()]], distances.max()
        return clipped

    def _no_reading(self, filled: FilledRows, name: str, row: int) -> InputError:
        if filled.times is not None and not self._options.holds:
            return InputError(f"has no row for {filled.times[row]}; {HOLD_ADVICE}")
        place = f"at {filled.times[row]}" if filled.times else f"row {filled.rows[row]}"
        title = filled.log.titles[name]
        return InputError(f"{place}: {title} is missing, with no earlier reading to hold")

    def _refusal(self, filled: FilledRows, error: RowError) -> InputError:
        own, row, cause = filled.log, error.row, error.cause
        name = error.stream if error.stream in own.titles else next(iter(own.titles))
        column = list(own.titles).index(name)
        reading = filled.readings[column, row]
        if np.isnan(value := own.values[column, reading]):
            cause += f"; {HOLD_ADVICE}"
        elif "outside" in cause:
            cause += (
                f". If it is a fault code, give --missing-values={value:.12g} --missing hold. "
                "Otherwise widen the range, or give --outside clip"
            )
        place = f"at {filled.times[row]}" if filled.times else f"row {filled.rows[row]}"
        line = "" if place == own.place(reading) else f" ({own.place(reading)})"
        return InputError(f"{place}{line}: {own.titles[name]} {cause}")

    def report(self, device: int | None, finished: bool = True) -> None:
        """Log what was read, and warn of the readings that were held or clipped."""
        if (filled := self._last) is None:
            return
        own, ranges, changes = filled.log, [], []
        for name, title in own.titles.items():
            seen = self._statistics[name]
            source = name if title == name else f"{name} = {title!r}"
            ranges.append(f"{source} from {seen.lowest:.7g} to {seen.highest:.7g}")
            if seen.held:
                changes.append(
                    f"{seen.held} missing reading(s) of {title} held, the longest for "
                    + filled.duration(seen.longest_hold)
                )
            if seen.clipped:
                changes.append(
                    f"{seen.clipped} reading(s) of {title} clipped to the range, the furthest from "
                    f"{seen.worst:.7g} (give any fault code with --missing-values)"
                )
        span = f" from {filled.times[0]} to {filled.times[-1]}" if filled.times else ""
        span += "" if finished else " so far"
        who = "" if device is None else f"device {device}: "
        log.info("%s%s, %d rows%s; %s", who, own.name, self._rows, span, ", ".join(ranges))
        if changes:  # If f and g take the same column, each change is said once.
            log.warning("%s: %s", own.name, "; ".join(dict.fromkeys(changes)))
