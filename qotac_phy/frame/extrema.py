"""Find the smallest and largest values of a function that need not be monotonic.

A user's own φ or ψ can only be evaluated, so its local extrema are searched on a grid and then
refined. A peak that is narrower than the grid's spacing can be missed.
"""

from collections.abc import Callable

import numpy as np

from ..dsp import Real

# Each refinement samples the neighbourhood of an extremum at 9 points, and keeps a quarter of it.
# After 20 refinements, the position is known to 10⁻¹² of the grid's spacing.
_POINTS, _REFINEMENTS = 9, 20


def local_extrema(function: Callable[[Real], Real], grid: Real) -> tuple[Real, Real]:
    """Return the positions, in rising order, and the values of the function's local extrema.

    The two ends of `grid` are not included, so a monotonic function gives two empty arrays.
    """
    values = function(grid)
    grid, values = grid[~np.isnan(values)], values[~np.isnan(values)]
    slopes = np.sign(np.nan_to_num(np.diff(values)))
    sloped = np.flatnonzero(slopes)
    reverses = slopes[sloped[:-1]] != slopes[sloped[1:]]
    before, after = sloped[:-1][reverses], sloped[1:][reverses]
    if not len(before):
        return np.zeros(0), np.zeros(0)

    sign, each = slopes[before], np.arange(len(before))  # The sign is +1 for a maximum.
    positions, heights = grid[before + 1], sign * values[before + 1]
    left, right = grid[before], grid[after + 1]
    for _ in range(_REFINEMENTS):
        points = np.linspace(left, right, _POINTS, axis=1)
        found = sign[:, None] * function(points.ravel()).reshape(points.shape)
        best = np.where(np.isnan(found), -np.inf, found).argmax(axis=1)
        better = found[each, best] > heights
        positions = np.where(better, points[each, best], positions)
        heights = np.where(better, found[each, best], heights)
        step = (right - left) / (_POINTS - 1)
        left, right = np.maximum(positions - step, left), np.minimum(positions + step, right)
    order = np.argsort(positions)
    return positions[order], (sign * heights)[order]


def extrema_between(positions: Real, values: Real, left: Real, right: Real) -> tuple[Real, Real]:
    """Return the smallest and the largest of the `values` whose position is in [left, right].

    `left` and `right` are arrays of one shape. Where no position lies between them, both
    results are NaN.
    """
    first = np.searchsorted(positions, left.ravel(), "left")
    last = np.searchsorted(positions, right.ravel(), "right")
    slices, padded = np.stack([first, last], axis=1).ravel(), np.append(values, np.nan)
    smallest, largest = (
        np.where(first < last, choose.reduceat(padded, slices)[::2], np.nan).reshape(left.shape)
        for choose in (np.minimum, np.maximum)
    )
    return smallest, largest
