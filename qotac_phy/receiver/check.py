"""Hold the predicted error against the real error of the burst's check values."""

from dataclasses import dataclass

import numpy as np

from ..dsp import Boolean, Real
from ..frame.layout import Layout
from .batch import where

# Over the typical level, a group of checks and a single one pass these about once in 10⁵.
_HOT_GROUP = 4
_HOT_CELL = 13
_PEAK_OVER_SKIRT = 10
# Standard errors past the end of the range.
_IMPOSSIBLE = 6


@dataclass(frozen=True)
class Verdict:
    #: `[burst]`, the real error variance over the predicted one, in cells that do not stand out.
    typical: Real
    #: `[burst]`, true where some symbols are far worse than the rest.
    uneven: Boolean
    #: That factor for each cell, `[group, carrier]`, of the bursts where some stand out.
    patchy: dict[int, Real]


def judge(layout: Layout, misfit: Real) -> Verdict:
    """From the checks' squared errors over their variances, `[burst, stream, group, check]`."""
    bursts, streams, groups, checks = misfit.shape
    cells = misfit.sum(axis=1) / streams
    by_group = np.vecdot(cells, np.full(checks, 1 / checks, np.float32))
    ranked = np.sort(by_group, axis=1)
    middle = ranked[:, (groups - 1) // 2, None]
    # A collision hits whole symbols, and a tone hits the same carriers in all of them.
    margin = (2 / streams) ** 0.5
    hot_cells = cells > (_HOT_CELL * margin**2 * np.maximum(middle, 1))[..., None]
    hot_groups = by_group > np.maximum(_HOT_GROUP * margin * middle, 2)
    calm = ~(hot_cells | hot_groups[..., None]).reshape(bursts, -1)
    count = np.maximum(calm.sum(axis=1), 1)
    level = np.log(np.vecdot(cells.reshape(bursts, -1), calm) / count + 1e-12)
    # A departure that chance explains is dropped, and a clear one is kept whole.
    doubt = 4 * 2 / streams / count
    typical = np.exp(level * np.maximum(0, 1 - doubt / np.maximum(level * level, 1e-12)))

    uneven, patchy = ranked[:, -1] > 100 * ranked[:, 0], {}
    for b in where(count < groups * checks):
        uneven[b] |= hot_groups[b].any()
        # A group's few checks may well have been lucky, so its own level gets a margin.
        per_group = np.where(hot_groups[b], 1.5 * by_group[b], typical[b])
        patchy[b] = per_group[:, None].repeat(len(layout.subcarriers), axis=1)
        struck = hot_cells[b].sum(axis=-1, keepdims=True) > checks // 3
        for group, check in np.argwhere(hot_cells[b] & ~struck).tolist():
            carrier = layout.check_elements[group, check] % len(layout.subcarriers)
            near = patchy[b][:, max(carrier - 1, 0) : carrier + 2]
            np.maximum(near, cells[b, group, check], out=near)
            # Or it is the skirt of a pulse, which peaks somewhere before the next check.
            reach = len(layout.subcarriers) // checks * 2 // 3
            near = patchy[b][group, max(carrier - reach, 0) : carrier + reach + 1]
            np.maximum(near, _PEAK_OVER_SKIRT * cells[b, group, check], out=near)
    return Verdict(typical, uneven, patchy)


def stray_factors(misfit: Real, spare_antennas: int) -> Real:
    """`[burst, cell]`, by which the noise is up where power came from no device's direction."""
    ratio = misfit / (misfit.mean(axis=1, keepdims=True) + 1e-30)
    hot = ratio > (1 + 2.6 / spare_antennas**0.5) ** 2
    return np.where(hot, ratio * (1 + 3 / spare_antennas), 1)


def widen_impossible(layout: Layout, sums: Real, variance: Real, reach: Real) -> Boolean:
    """Find sums `[burst, stream, cell]` beyond the `reach` `[burst, stream]` of any readings.

    A narrow pulse can pass between the checks, but drives its own carrier out of range. The
    variance grows, in place, around such cells as a tone leaks. Returns `[burst]`, true if any.
    """
    beyond = np.abs(sums) - reach[..., None]
    impossible = beyond * np.abs(beyond) > _IMPOSSIBLE**2 * variance
    struck = np.asarray(impossible.any(axis=(1, 2)))
    for b in where(struck):
        distance = np.subtract.outer(layout.subcarriers, layout.subcarriers)
        grid = np.zeros((layout.groups, len(layout.subcarriers)))
        grid.flat[layout.value_elements] = np.square(sums[b]).sum(axis=0) * impossible[b].any(
            axis=0
        )
        # The pulse may have begun, more weakly, a symbol earlier and ended one later.
        padded = np.pad(grid, ((1, 1), (0, 0)))
        grid = np.maximum(grid, np.maximum(padded[2:], padded[:-2]))
        variance[b] += (grid @ (1 / (1 + distance**2))).flat[layout.value_elements]
    return struck
