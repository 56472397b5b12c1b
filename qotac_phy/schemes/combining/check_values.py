"""Measure the real error on the check values, and compare it with the predicted error.

Every group holds a few check values: known symbols that go through the same combiner as the data.
Their misalignment is known exactly and is subtracted. What remains is the noise, the error of the
channel estimate, and whatever the model has missed, such as distortion or interference.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...dsp import Complex, Integer, Real
from ...frame import training
from ...frame.layout import Layout
from ...kernels.arrays import value_of_rank
from ...kernels.errors import check_errors
from ...kernels.jit import helper, kernel
from ..dual_mmse import Combination

# The ratio of squared to predicted error is exponential for a check on two streams. One check
# passes 13 times the typical ratio with a probability of e⁻¹³ = 2e-6. The mean of a group's eight
# checks passes 4 times the median group's with a probability of about 1e-5.
_DISTURBED_CHECK, _DISTURBED_GROUP = 13, 4
# A group that is this much worse than another one cannot be explained by chance either.
_UNEVEN_GROUPS = 100
# A short pulse may peak between two checks, at this many times the power that they show. The value
# is empirical, and `test_a_narrow_pulse_between_the_check_values` checks it.
_PEAK_OVER_SIDELOBE = 10


class CheckResult(NamedTuple):
    """What the check values of one block show."""

    #: The real error variance over the predicted one. It is 1 if chance explains the difference.
    ratio: float
    #: The real error variance less the predicted one, or 0 if `ratio` is not above 1.
    excess: float
    #: `[group, subcarrier]`, a factor for the noise where interference has hit some checks.
    local_factor: Real | None
    #: Whether whole groups are far worse than the rest, as after a collision.
    uneven: bool


@lru_cache(maxsize=64)
def _known_symbols(layout: Layout, part: int) -> tuple[Real, Integer]:
    """Return the checks' symbols `[group, check, device, I or Q]`, and their subcarriers."""
    known = np.zeros((*layout.check_elements.shape, layout.devices, 2), np.float32)
    for i, stream in enumerate(layout.scheme.parts[part]):
        values = training.check_values(layout)[stream] * layout.scheme.amplitudes[stream]
        known[..., i] = values.transpose(1, 2, 0)
    return known, layout.check_elements % len(layout.subcarriers)


def known_and_combined(layout: Layout, part: int, sums: Real, c: Real) -> Real:
    """Return the checks' true sums cᵀ s and the combiner's output, as `[2, stream, check]`."""
    known = _known_symbols(layout, part)[0][..., : len(c)]
    true_sums = np.einsum("sk,gcks->sgc", c, known).reshape(len(c), -1)
    return np.stack([true_sums, sums.reshape(len(c), -1)[:, layout.check_elements.ravel()]])


def compare_checks(layout: Layout, part: int, combination: Combination, c: Real) -> CheckResult:
    """Compare the checks' errors with `combination.noise_variance`."""
    known, subcarriers = _known_symbols(layout, part)
    ratio, excess, uneven, ratios, limits = _compare(*combination[:3], c, known, subcarriers)
    if ratios is None:
        return CheckResult(ratio, excess, None, uneven)
    local = _local_ratios(layout, ratios, subcarriers, *limits)
    return CheckResult(ratio, excess, np.maximum(local, 1), uneven)


@kernel
def _compare(
    sums: Real, variance: Real, e: Complex, c: Real, known: Real, subcarriers: Integer
) -> tuple[float, float, bool, Real | None, tuple[float, float]]:
    """Return `ratio`, `excess` and `uneven` of `CheckResult`. Disturbed checks are left out.

    If there are any, the next result holds each check's ratio of squared to predicted error. The
    last result holds the limits of that ratio for one check, and for the mean of a group.
    """
    errors, streams = check_errors(sums, variance, e, c, known, subcarriers), len(c)
    ratios, (groups, checks) = errors[2], subcarriers.shape
    means, best, worst = np.empty(groups, np.float32), 1e38, 0.0
    for g in range(groups):
        means[g] = 0
        for i in range(checks):
            means[g] += ratios[g, i] / checks
        best, worst = min(best, means[g]), max(worst, means[g])
    median = value_of_rank(means, (groups - 1) // 2)
    # With one stream a check has half the degrees of freedom, and scatters more.
    check_limit = _DISTURBED_CHECK * (2 / streams) * max(median, 1.0)
    group_limit = max(_DISTURBED_GROUP * (2 / streams) ** 0.5 * median, 2.0)
    uneven = worst > min(group_limit, _UNEVEN_GROUPS * best)

    undisturbed, predicted, measured, total = 0, 0.0, 0.0, 0.0
    for g in range(groups):
        for i in range(checks):
            if ratios[g, i] <= check_limit and means[g] <= group_limit:
                predicted, measured = predicted + errors[0, g, i], measured + errors[1, g, i]
                undisturbed, total = undisturbed + 1, total + ratios[g, i]
    count = max(undisturbed, 1)
    ratio = _significant_part(total / count, streams * count)
    excess = max(min(measured - predicted, (ratio - 1) * predicted) / count, 0.0)
    suspects = ratios if undisturbed < ratios.size else None
    return ratio, excess, uneven, suspects, (check_limit, group_limit)


@helper
def _significant_part(ratio: float, samples: int) -> float:
    """Shrink a measured ratio towards 1, because a part of its distance from 1 is chance.

    A ratio above 1 counts from one standard error on. One below 1 would narrow the intervals, so it
    counts only from two standard errors on.
    """
    level = math.log(ratio + 1e-12)
    chance = (1 if level > 0 else 4) * 2 / samples
    return math.exp(level * max(0.0, 1 - chance / max(level * level, 1e-12)))


def _local_ratios(
    layout: Layout, ratios: Real, subcarriers: Integer, check_limit: float, group_limit: float
) -> Real:
    """Spread the disturbed checks' ratios over the resource elements that may share their cause.

    A collision hits a whole group. A spur hits the same subcarrier in all groups. A short pulse
    hits a part of one group.
    """
    checks, count = ratios.shape[1], len(layout.subcarriers)
    means = ratios.mean(axis=1, keepdims=True)
    # A group has only a few checks, which may have been lucky, so its ratio gets a margin.
    local = np.where(means > group_limit, 1.5 * means, 0).repeat(count, axis=1)
    disturbed = ratios > check_limit
    whole_group = disturbed.sum(axis=1, keepdims=True) > checks // 3
    reach = count // checks * 2 // 3
    for group, check in np.argwhere(disturbed & ~whole_group).tolist():
        at, ratio = subcarriers[group, check], ratios[group, check]
        spur = local[:, max(at - 1, 0) : at + 2]
        np.maximum(spur, ratio, out=spur)
        pulse = local[group, max(at - reach, 0) : at + reach + 1]
        np.maximum(pulse, _PEAK_OVER_SIDELOBE * ratio, out=pulse)
    return local
