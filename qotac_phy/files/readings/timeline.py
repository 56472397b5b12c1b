"""Give each timed reading its row, so that the devices' rows belong together."""

from collections.abc import Sequence

import numpy as np

from ...dsp import Integer, Real
from ...errors import RowError, require
from ...times import Times

MAX_ROWS = 20_000_000
# Clocks that are this share of a step apart mean the same row.
_NEAR = 0.45


def usual_step(seconds: Real) -> float:
    """The step between a logger's rows, whatever its jitter and its gaps."""
    steps = np.diff(np.unique(seconds))
    if not len(steps):
        return 1.0
    counts = np.maximum(np.rint(steps / np.quantile(steps, 0.5, method="lower")), 1)
    digits = 3 if np.ptp(steps / counts) > 1e-6 else 7
    return float(f"{steps.sum() / counts.sum():.{digits}g}")


def rows_on_grid(times: Times, start: Times, interval: float) -> Integer:
    """For a device that knows only its own readings. Those before the start have rows under 0."""
    require(times.kind == start.kind, f"its times are {times.kind}, and the profile's start is not")
    places = (times.seconds - start.seconds) / interval
    require(places.max() < MAX_ROWS, f"its times span over {MAX_ROWS} rows of {interval:g}")
    rows = np.rint(np.maximum(places, -1)).astype(np.int64)
    for row in np.flatnonzero((np.abs(places - rows) > _NEAR) & (rows >= 0))[:1].tolist():
        raise RowError(
            row, f"{times[row]} lies between two rows, which are {interval:g} apart from {start}"
        )
    return rows


def shared_rows(times: Sequence[Times]) -> tuple[Times, list[Integer]]:
    """Every time at which any device has a reading, and each device's rows among those."""
    kinds = sorted({own.kind for own in times})
    require(len(kinds) == 1, f"the devices' times cannot be compared: {' and '.join(kinds)}")
    steps = [np.diff(np.unique(own.seconds)).min(initial=np.inf) for own in times]
    near = _NEAR * min(steps) if np.isfinite(min(steps)) else 0
    firsts: list[float] = []
    for second in np.unique(np.concatenate([own.seconds for own in times])).tolist():
        if not firsts or second > firsts[-1] + near:
            firsts.append(second)
    rows: list[Integer] = [np.searchsorted(firsts, own.seconds, side="right") - 1 for own in times]
    return Times(np.array(firsts), kinds[0]), rows
