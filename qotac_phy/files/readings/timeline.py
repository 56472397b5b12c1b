"""Give each reading its row, so that the rows of all devices belong to the same times.

There are three ways. Without times, reading i is row i. With `start` and `interval`, the rows
form a regular grid, which separate hosts can share. Otherwise there is a row for every time at
which any device has a reading.
"""

import json
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from ...dsp import Real
from ...errors import InputError, RowError, require
from ...times import LOCAL, NUMBER, UTC, Times, on_grid
from ..text import reading
from .sensor_log import SensorLog
from .zones import to_utc

log = logging.getLogger(__name__)

MAX_ROWS = 20_000_000
# Two times belong to the same row if they are less than this fraction of a step apart. It is
# just under a half, so that no reading can be near two rows.
_NEAR = 0.45


@dataclass(frozen=True)
class Timeline:
    """The rows that are sent, and the position of each device's readings among them."""

    #: The number of rows.
    rows: int
    #: For each device, the row of each reading, in increasing order. A reading that was taken
    #: between two rows has a fractional position, and one from before row 0 a negative one.
    positions: list[Real]
    #: The time of each row, in the same zone as the logs' times.
    times: Times | None = None


def _usual_step(seconds: Real) -> float:
    """Return a logger's sampling interval, in spite of jitter and of missing rows."""
    steps = np.diff(seconds)
    if not len(steps):
        return 1.0
    counts = np.maximum(np.rint(steps / np.quantile(steps, 0.5, method="lower")), 1)
    digits = 3 if np.ptp(steps / counts) > 1e-6 else 7
    return float(f"{steps.sum() / counts.sum():.{digits}g}")


def _shortest_step(seconds: Real) -> float:
    """Return the shortest step between a log's times, apart from a few extra rows.

    In a log with a regular interval, where 70 % of the steps are within a quarter of the median,
    a step of under half the median comes from an extra row.
    """
    steps = np.diff(seconds)
    if not len(steps):
        return np.inf
    ratios = steps / np.median(steps)
    is_regular = np.mean(np.abs(ratios - 1) < 0.25) >= 0.7
    return float(steps[ratios > 0.5].min() if is_regular else steps.min())


def _times_of(logs: Sequence[SensorLog]) -> list[Times]:
    """Return the logs' times, and check that they can be compared."""
    times = [own.times for own in logs if own.times is not None]
    kinds = sorted({own.kind for own in times})
    advice = ". Give the missing zone with --timezone" if set(kinds) == {LOCAL, UTC} else ""
    require(
        len(kinds) == 1, f"the devices' times cannot be compared: {' and '.join(kinds)}{advice}"
    )
    zones = sorted({str(own.zone) for own in logs if own.zone is not None})
    require(
        kinds == [UTC] or len(zones) < 2,
        f"the devices' headers name the zones {' and '.join(zones)}, which cannot be applied. "
        "Give the dates too, and write each zone as an offset such as UTC+08:00",
    )
    return times


def by_common_times(logs: Sequence[SensorLog]) -> Timeline:
    """Make a row for every time in any log. Times of different devices that are near share one."""
    times = _times_of(logs)
    if all(np.array_equal(own.seconds, times[0].seconds) for own in times):
        rows = len(times[0].seconds)
        return Timeline(rows, [np.arange(rows, dtype=float)] * len(logs), times[0])
    step = min(_shortest_step(own.seconds) for own in times)
    near = _NEAR * step if np.isfinite(step) else 0
    all_times = np.unique(np.concatenate([own.seconds for own in times]))
    # For each time, the latest earlier reading of any device that has a reading at this time.
    previous = np.full(len(all_times), -np.inf)
    for own in times:
        index = np.searchsorted(all_times, own.seconds[1:])
        previous[index] = np.maximum(previous[index], own.seconds[:-1])
    starts, start = [], -np.inf
    for time, before in zip(all_times.tolist(), previous.tolist(), strict=True):
        if time > start + near or before >= start:  # a row has one reading of each device at most
            starts.append(start := time)
    row_times = np.array(starts)
    positions = [np.searchsorted(row_times, own.seconds, side="right") - 1.0 for own in times]
    return Timeline(len(starts), positions, Times(row_times, times[0].kind))


def _grid_positions(own: SensorLog, start: Times, interval: float, holds: bool) -> Real:
    """Return the position of each reading on a regular grid.

    A logger that samples at the grid's interval has some jitter, so its readings go to the nearest
    row. A sensor that reports on change, or at another rate, keeps its exact positions, so that
    each row later takes the last reading before it. That needs `--missing hold`.
    """
    assert own.times is not None
    exact = (own.times.seconds - start.seconds) / interval
    require(exact[-1] < MAX_ROWS, f"its times span over {MAX_ROWS} rows of {interval:g}")
    rows = np.rint(np.maximum(exact, -MAX_ROWS))
    distance = np.abs(exact - rows)
    # Of several readings that are near one row, only the nearest belongs to it.
    order = np.lexsort((distance, rows))
    nearest = order[np.searchsorted(rows[order], rows)]
    is_near, used = distance <= _NEAR, rows >= 0
    fits = is_near & (nearest == np.arange(len(rows)))
    if not holds:
        is_repeat = is_near & (own.values == own.values[:, nearest]).all(axis=0)
        for i in np.flatnonzero(used & ~fits & ~is_repeat)[:1].tolist():
            cause = "is a second reading for one row" if is_near[i] else "lies between two rows"
            raise InputError(
                f"{own.place(i)}: {own.times[i]} {cause}; the rows are {interval:g} apart from "
                f"{start}. With --missing hold, each row takes the last reading before it"
            )
        return rows
    # The log follows the grid if nearly all readings fit a row, and either most steps are equal
    # or the jitter is small. The limits are empirical; tests/files/test_timeline.py checks them.
    steps = np.diff(rows[fits])
    most_equal = np.unique(steps, return_counts=True)[1].max(initial=0)
    is_periodic = 2 * np.sum(steps == 1) >= len(steps) or 2 * most_equal > max(len(steps), 2)
    if used.any() and fits[used].mean() >= 0.9 and (is_periodic or distance[used].max() < 0.1):
        # An extra reading goes halfway to the next or the previous row, which keeps the order.
        extra = rows + np.sign(exact - np.where(is_near, exact[nearest], rows)) / 2
        return np.where(fits, rows, extra)
    # Seconds since 1970 are rounded to 0.24 µs in a float, which must not move a reading.
    return np.where(distance * interval < 1e-6, rows, exact)


def _start_in_zone(start: Times, logs: Sequence[SensorLog], given: tzinfo | None) -> Times:
    """Return the profile's start as the same kind of time as the logs have."""
    kind = _times_of(logs)[0].kind
    if start.kind == LOCAL and kind == UTC:
        zones = {given or own.zone for own in logs}
        if len(zones) == 1 and isinstance(zone := zones.pop(), tzinfo):
            log.warning(
                "the profile's start has no zone, so it is read as %s. If another host uses "
                "another zone, the rows do not line up; add the UTC offset to start",
                zone,
            )
            try:
                return Times(to_utc(start.seconds, zone), UTC)
            except RowError:
                raise InputError(f"the profile's start needs its UTC offset in {zone}") from None
    advice = {
        (LOCAL, UTC): ". Give the zone of the times with --timezone",
        (UTC, LOCAL): ". Add the UTC offset to start, or give --timezone",
    }.get((kind, start.kind), "")
    require(
        kind == start.kind,
        f"{logs[0].name}: its times are {kind}, and the profile's start is not{advice}",
    )
    return start


def by_grid(
    logs: Sequence[SensorLog], start: str | float, interval: float, holds: bool, zone: tzinfo | None
) -> Timeline:
    """Make the rows start + i * interval, up to the last reading of any device."""
    first = _start_in_zone(on_grid(start, interval, 0), logs, zone)
    positions = []
    for own in logs:
        with reading(own.name):
            positions.append(_grid_positions(own, first, interval, holds))
            require(positions[-1][-1] >= 0, f"has no reading from the profile's start {start} on")
        if early := np.count_nonzero(positions[-1] < 0):
            held = ", except to hold the last one" if holds and 0 not in positions[-1] else ""
            message = "%s: skipped %d row(s) from before the profile's start%s"
            log.warning(message, own.name, early, held)
    rows = int(max(own[-1] for own in positions)) + 1
    seconds = np.round(first.seconds + interval * np.arange(rows), 9)
    return Timeline(rows, positions, Times(seconds, first.kind))


def by_own_grid(own: SensorLog, holds: bool) -> Timeline:
    """Make a regular grid from one log's first time and its usual step, for a host on its own."""
    assert own.times is not None
    interval = _usual_step(own.times.seconds)
    start = float(own.times.seconds[0]) if own.times.kind == NUMBER else str(own.times[0])
    log.warning(
        "%s: its rows line up with other hosts' only if those begin at the same time and have "
        "the same step. To make sure, and to get times in the results, put "
        "start = %s and interval = %g under [link] on all hosts",
        own.name,
        json.dumps(start),
        interval,
    )
    return by_grid([own], start, interval, holds, None)
