"""Sort the readings of one sensor by time, and refuse a log whose times start again."""

import logging
from dataclasses import replace

import numpy as np

from ...dsp import Real
from ...errors import InputError
from ...times import CLOCK, DAY_S, LOCAL
from .sensor_log import SensorLog

logger = logging.getLogger(__name__)


def _advice(log: SensorLog) -> str:
    assert log.times is not None
    advice = "To take the rows as they stand, as after a restart, give --order file"
    if log.times.kind == LOCAL:
        advice += ". If the clocks were put back, give --timezone, as in --timezone Europe/Berlin"
    return advice


def _merge_equal_times(log: SensorLog) -> SensorLog:
    """Merge rows that have the same time into the first of them. Their readings must agree."""
    import pandas as pd

    assert log.times is not None
    seconds = pd.Index(log.times.seconds)
    if seconds.is_unique:
        return log
    merged = pd.DataFrame(log.values.T).groupby(seconds).transform("first").to_numpy().T
    differs = (merged != log.values) & ~np.isnan(log.values)
    for reading in np.flatnonzero(differs.any(axis=0))[:1].tolist():
        column = np.argmax(differs[:, reading])
        other = np.argmax((seconds == seconds[reading]) & ~np.isnan(log.values[column]))
        raise InputError(
            f"{log.line_word}s {log.lines[other]} and {log.lines[reading]} are both for "
            f"{log.times[reading]}, with different readings. {_advice(log)}. "
            "If the file holds several sensors, give --device-column"
        )
    return replace(log, values=merged)[np.flatnonzero(~seconds.duplicated())]


def _second_run(seconds: Real) -> int | None:
    """Return the row at which a second run of times begins that overlaps the first, if any.

    A row is late if an earlier row has a later time. A row that was merely delayed leaves a gap
    among the rows that came on time, and belongs into that gap. In a second run, consecutive late
    rows fall between rows that have no gap between them. In a regular log, one such row is enough
    if the next row follows it at the usual step. A gap is a step of over 1.5 times the median.
    If over a quarter of all steps go backwards, the rows are shuffled and have no runs.

    These limits are empirical, and tests/files/test_timeline.py checks them.
    """
    is_late = seconds < np.maximum.accumulate(seconds)
    on_time, late = np.flatnonzero(~is_late), np.flatnonzero(is_late)
    steps, adjacent = np.diff(seconds[on_time]), np.diff(on_time) == 1
    if not (len(late) and adjacent.any()) or 4 * np.sum(np.diff(seconds) < 0) > len(seconds) - 1:
        return None
    usual = np.median(steps[adjacent])
    # Place i lies between the rows i - 1 and i that came on time.
    has_no_gap = np.r_[False, adjacent & (steps <= 1.5 * usual)]
    places = np.searchsorted(seconds[on_time], seconds[late])
    fits_nowhere = has_no_gap[places]
    in_a_run = (
        fits_nowhere & np.r_[fits_nowhere[1:] & (np.diff(late) == 1) & (np.diff(places) > 0), False]
    )
    is_usual = np.abs(np.diff(seconds, append=np.inf) / usual - 1) < 0.25
    if is_usual.mean() >= 0.6:
        in_a_run |= fits_nowhere & is_usual[late]
    if not in_a_run.any():
        return None
    return int(np.flatnonzero(np.diff(seconds[: late[np.argmax(in_a_run)] + 1]) < 0)[-1]) + 1


def sorted_by_time(log: SensorLog, check_runs: bool) -> SensorLog:
    """Return the log with increasing times. `check_runs` refuses runs of times that overlap."""
    assert log.times is not None
    steps = np.diff(log.times.seconds)
    if np.all(steps > 0):
        return log
    if log.times.kind == CLOCK:
        for step in np.flatnonzero(np.abs(steps) > DAY_S / 2)[:1].tolist():
            raise InputError(
                f"{log.place(step + 1)}: {log.time_title} passes midnight. Add the date, as in "
                "--time Date,Time, or take the rows as they stand with --order file"
            )
    log = _merge_equal_times(log)
    assert log.times is not None
    if np.sum(steps < 0) > np.sum(steps > 0):  # the newest row comes first
        log = log[np.arange(len(log.lines))[::-1]]
    assert log.times is not None
    if check_runs and (row := _second_run(log.times.seconds)) is not None:
        raise InputError(
            f"{log.place(row)}: the time goes back from {log.times[row - 1]} to {log.times[row]}, "
            f"and the next rows overlap the earlier ones. {_advice(log)}. "
            "To sort them all the same, give --order time"
        )
    for step in np.flatnonzero(np.diff(log.times.seconds) < 0)[:1].tolist():
        logger.info(
            "%s: the rows were sorted, because the time goes back at %s",
            log.name,
            log.place(step + 1),
        )
    return log[np.argsort(log.times.seconds)]
