"""Decide which rows are sent, and which reading each device sends in each of them."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...errors import require
from ...profile import Profile
from ..text import STDIN, reading, shown
from .checks import FilledRows, fill_rows
from .columns import Wanted
from .ordering import sorted_by_time
from .reading_options import ReadingOptions
from .sensor_log import SensorLog, sensor_logs
from .sources import piped_tables
from .timeline import by_common_times, by_grid, by_own_grid
from .zones import find_zone

log = logging.getLogger(__name__)


def _fill(
    logs: list[SensorLog], profile: Profile, options: ReadingOptions, alone: bool
) -> list[FilledRows]:
    """Line up the logs. `alone` means that the logs of the other devices are on other hosts."""
    holds = options.holds
    if logs[0].times is None or options.order == "file":
        filled = []
        for own in logs:
            rows = np.arange(len(own.lines))
            filled.append(fill_rows(own, rows.astype(float), rows, own.times, holds))
        return filled
    for i, own in enumerate(logs):
        with reading(own.name):
            logs[i] = sorted_by_time(own, check_runs=options.order is None)
    if profile.start is not None and profile.interval is not None:
        zone = None if options.timezone is None else find_zone(options.timezone)
        timeline = by_grid(logs, profile.start, profile.interval, holds, zone)
    else:
        timeline = by_own_grid(logs[0], holds) if alone else by_common_times(logs)
    filled = [
        fill_rows(own, positions, np.arange(timeline.rows), timeline.times, holds)
        for own, positions in zip(logs, timeline.positions, strict=True)
    ]
    if holds and profile.start is None and not alone:
        first = max(np.argmax(own.readings >= 0, axis=1).max() for own in filled)
        if first:
            log.warning("skipped %d row(s) from before every device has begun", first)
            filled = [own[np.arange(first, timeline.rows)] for own in filled]
    return filled


def _limit_holds(filled: list[FilledRows], limit: float, may_skip: bool) -> list[FilledRows]:
    """Leave out the rows in which any reading is older than `limit`.

    If the number of a row stands for its time, only rows at the end can be left out. `may_skip`
    is then False, and a longer gap anywhere else is refused.
    """
    too_old = np.array([own.ages.max(axis=0) > limit for own in filled])
    kept = np.flatnonzero(~too_old.any(axis=0))
    if len(kept) == too_old.shape[1]:
        return filled
    row = int(np.argmax(too_old.any(axis=0)))
    own = filled[int(np.argmax(too_old[:, row]))]
    assert own.times is not None
    cause = (
        f"{own.log.name}: at {own.times[row]}, its last reading is older than --max-hold {limit:g}"
    )
    require(
        len(kept) and (may_skip or kept[-1] == len(kept) - 1),
        f"{cause}. The row cannot be left out, because its number stands for its time. Raise "
        "--max-hold, or set the profile's start to a time after the gap",
    )
    log.warning("%s; %d such row(s) are left out", cause, too_old.shape[1] - len(kept))
    return [own[kept] for own in filled]


def aligned_rows(
    logs: list[SensorLog], profile: Profile, options: ReadingOptions, alone: bool
) -> list[FilledRows]:
    """Return the same rows for every log. `alone` means that other hosts have the other logs."""
    filled = _fill(logs, profile, options, alone)
    advice = "Line them up with --time"
    if options.order == "file":
        advice = "With --order file, the rows are matched by their order and not by their times"
    for own in filled:
        require(
            len(own.rows) == len(filled[0].rows),
            f"the devices have unequally many readings: {len(filled[0].rows)} in "
            f"{filled[0].log.name} and {len(own.rows)} in {own.log.name}. {advice}",
        )
    if options.max_hold is None or not options.holds:
        return filled
    return _limit_holds(filled, options.max_hold, may_skip=profile.start is None and not alone)


def piped_rows(
    device: int, wanted: Wanted, profile: Profile, options: ReadingOptions
) -> Iterator[FilledRows]:
    """Yield the rows of standard input, one burst at a time."""
    name, step = shown(STDIN), profile.rows_per_burst
    # `waiting` has the readings that are not sent yet, after the last ones that may be held.
    waiting: SensorLog | None = None
    positions, sent, read = np.zeros(0), 0, 0
    for table in piped_tables(wanted, options, step):
        (new,) = sensor_logs(table, name, [device], profile.devices, options, may_be_empty=True)
        positions = np.r_[positions, read + np.arange(len(new.lines))]
        read += len(new.lines)
        if waiting is not None:
            values, lines = np.hstack([waiting.values, new.values]), np.r_[waiting.lines, new.lines]
            new = replace(new, values=values, lines=lines)
        waiting = new
        if read - sent >= step:
            filled = fill_rows(new, positions, np.arange(sent, sent + step), None, options.holds)
            yield filled
            sent += step
            needed = np.union1d(filled.readings[:, -1], np.flatnonzero(positions >= sent))
            waiting, positions = new[needed], positions[needed]
    require(read, f"has no row for the device in the column {options.device_column!r:.40}")
    if waiting is not None and read > sent:
        yield fill_rows(waiting, positions, np.arange(sent, read), None, options.holds)
