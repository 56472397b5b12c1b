"""Hold the predicted error against the real error of the burst's check values."""

from dataclasses import dataclass

import numpy as np

from ..dsp import Array
from ..frame.layout import Layout

# Over the typical level, a group of checks and a single one pass these about once in 10⁵.
_HOT_GROUP = 4
_HOT_CELL = 13
# Standard errors past the end of the range.
_IMPOSSIBLE = 6


@dataclass(frozen=True)
class Verdict:
    #: `[burst, group, carrier]`, the real error variance over the predicted one.
    factor: Array
    #: `[burst]`, true where some symbols are far worse than the rest.
    uneven: Array
    #: `[burst]`, the factor of the cells that do not stand out.
    typical: Array


def judge(layout: Layout, misfit: Array) -> Verdict:
    """From the checks' squared errors over their variances, `[burst, stream, group, check]`."""
    bursts, streams, groups, checks = misfit.shape
    carriers = len(layout.carriers)
    cells = misfit.mean(axis=1)
    by_group = cells.mean(axis=-1)
    ranked = np.sort(by_group, axis=1)
    middle = ranked[:, (groups - 1) // 2, None]
    # A collision hits whole symbols, and a tone hits the same carriers in all of them.
    margin = np.sqrt(2 / streams)
    hot_cells = cells > _HOT_CELL * margin**2 * np.maximum(middle, 1)[..., None]
    hot_groups = (by_group > _HOT_GROUP * margin * middle) & (by_group > 2)
    calm = ~(hot_cells | hot_groups[..., None]).reshape(bursts, -1)
    count = np.maximum(calm.sum(axis=1), 1)
    level = np.log(np.vecdot(cells.reshape(bursts, -1), calm) / count + 1e-12)
    # A departure that chance explains is dropped, and a clear one is kept whole.
    doubt = 4 * 2 / (streams * count)
    typical = np.exp(level * np.maximum(0, 1 - doubt / np.maximum(level**2, 1e-12)))

    # A group's few checks may well have been lucky, so its own level gets a margin.
    per_group = np.where(hot_groups, 1.5 * by_group, typical[:, None])
    factor = np.repeat(per_group[..., None].astype(np.float32), carriers, axis=-1)
    struck = hot_cells.sum(axis=-1, keepdims=True) > checks // 3
    for b, group, check in np.argwhere(hot_cells & ~struck).tolist():
        carrier = layout.check_cells[group, check] % carriers
        near = factor[b, :, max(carrier - 1, 0) : carrier + 2]
        np.maximum(near, cells[b, group, check], out=near)
    uneven = hot_groups.any(axis=1) | (ranked[:, -1] > 100 * ranked[:, 0])
    return Verdict(factor, uneven, typical)


def widen_impossible(layout: Layout, sums: Array, variance: Array, reach: Array) -> Array:
    """Find sums `[burst, stream, cell]` beyond the `reach` `[burst, stream]` of any readings.

    A narrow pulse can pass between the checks, but drives its own carrier out of range. The
    variance grows, in place, around such cells as a tone leaks. Returns `[burst]`, true if any.
    """
    size = np.abs(sums)
    impossible = size > reach[..., None] + _IMPOSSIBLE * np.sqrt(variance)
    struck = impossible.any(axis=(1, 2))
    carriers = len(layout.carriers)
    for b in np.flatnonzero(struck).tolist():
        distance = np.subtract.outer(layout.carriers, layout.carriers)
        grid = np.zeros((layout.groups, carriers))
        grid.flat[layout.value_cells] = np.square(size[b]).sum(axis=0) * impossible[b].any(axis=0)
        # The pulse may have begun, more weakly, a symbol earlier and ended one later.
        padded = np.pad(grid, ((1, 1), (0, 0)))
        grid = np.maximum(grid, np.maximum(padded[2:], padded[:-2]))
        variance[b] += (grid @ (1 / (1 + distance**2))).flat[layout.value_cells]
    return struck
