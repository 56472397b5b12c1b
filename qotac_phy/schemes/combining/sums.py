"""From a received grid to the two functions, with their error bars and intervals.

The steps are:

1. The combiner estimates the sums (`schemes/dual_mmse.py`).
2. The error of each sum is predicted, and the prediction is compared with the real error of the
   check values. These are known symbols that the devices send among their data (`check_values.py`).
3. Sums whose readings lie far from the prior are solved again (`outliers.py`).
4. The post-processing function ψ turns the sums into f and g (`frame/postprocessing.py`).

Steps 1 to 3 are done for each *part* of the burst. Q-OTAC sends f and g together in one part, and
the conventional scheme sends them in two. An interval reaches a *half width* to each side of a sum.
"""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ... import flags
from ...dsp import Complex, Integer, Real
from ...frame.codec import codec_of
from ...frame.layout import Layout
from ...kernels.arrays import all_finite
from ...kernels.errors import (
    gather_values,
    level_powers,
    misalignment_errors,
    power_statistics,
    transmit_load,
)
from ...kernels.jit import kernel
from ...results import Cells
from ..dual_mmse import Combination, Selectors, combine
from ..resource_grid import DataBlock, GridOutput, ReceivedGrid
from .check_values import CheckResult, compare_checks, known_and_combined
from .custom import cells_of, combine_with
from .data_block import data_block, mean_gain
from .diagnose import data_flags
from .error_budget import COVERAGE, error_budget
from .interference import residual_factor, widen_impossible_sums
from .outliers import find_outliers, outlier_limits, solve_outliers
from .prior import misalignment_factors, prior_may_matter, significant_ratio


class _Target(NamedTuple):
    """The sums that are wanted from one part of a burst, in the units of its symbols."""

    #: Their weights are scaled so that uncorrelated readings give a sum of unit variance.
    selectors: Selectors
    #: `[I or Q, device]`, the largest size of a symbol whose reading is in its stated range.
    limits: Real
    #: `[stream]`, the largest size of a sum of such symbols. A larger one must be interference.
    reach: Real
    #: `[stream]`, the sums' variance under the prior.
    variance: list[float]
    #: `[stream]`, the factor from these sums to Σ (φ_k − centre_k).
    scale: Real
    #: The largest power that a device's symbol can have.
    peak_power: float
    #: Applies ψ to the sums, their standard errors and their half widths.
    decode: Callable[[Real, Real, Real], dict[str, Real]]


class _PartSums(NamedTuple):
    #: `[3, stream, group, subcarrier]`: the sums, their error variances and their half widths.
    estimates: Real
    #: The factor by which the check values have raised the error variance.
    check_factor: float
    #: The factor by which the readings' measured power has raised it.
    prior_factor: float
    #: Whether interference has hit some of the data.
    disturbed: bool


def estimate_sums(received: ReceivedGrid) -> GridOutput:
    """Compute f and g for every row of a burst that was sent under a linear scheme."""
    layout, header = received.layout, received.header
    blocks, parts, by_stream = [], [], []
    nmse: list[float] = []
    for part in range(len(layout.scheme.parts)):
        target = _target(layout, part, header.active.tobytes(), header.gains.tobytes())
        blocks.append(data_block(received, part, layout.scheme.codes))
        parts.append(_estimate_part(received, part, blocks[-1], target))
        estimates = parts[-1].estimates.reshape(3, len(target.scale), -1)
        values, variances = gather_values(estimates, layout.value_elements, target.scale)
        by_stream.append(values)
        nmse += map(operator.truediv, variances, target.variance)

    estimates = by_stream[0] if len(by_stream) == 1 else np.concatenate(by_stream, axis=1)
    by_row = layout.from_rails(estimates)[:, :, : header.rows]
    sums = by_row[0]
    columns = target.decode(sums, by_row[1], by_row[2])
    output = GridOutput(columns, (nmse[0], nmse[1]), centred_sums=sums)
    if header.rows:
        first, last = parts[0], parts[-1]  # There are at most two.
        output.flags, output.unusable = data_flags(
            received,
            blocks[-1],
            target.selectors.c[0],
            nmse=max(nmse),
            check_factor=max(first.check_factor, last.check_factor),
            prior_factor=max(first.prior_factor, last.prior_factor),
            disturbed=first.disturbed or last.disturbed,
        )
    if not all_finite(columns["f"].ravel(), columns["g"].ravel()):
        message = "the function has no value over the devices that were heard"
        output.flags.append(flags.UNDEFINED(message))
    if received.keep_cells:
        output.cells = _with_checks(cells_of(received, blocks), received, parts)
    return output


def _with_checks(cells: Cells, received: ReceivedGrid, parts: list[_PartSums]) -> Cells:
    """Add the known sums of the check values, and the combiner's output on them."""
    layout, header, checks = received.layout, received.header, []
    for part, own in enumerate(parts):
        target = _target(layout, part, header.active.tobytes(), header.gains.tobytes())
        checks.append(known_and_combined(layout, part, own.estimates[0], target.selectors.c))
    known, combined = np.concatenate(checks, axis=1)
    return replace(cells, check_sums=known, check_outputs=combined)


def _estimate_part(
    received: ReceivedGrid, part: int, block: DataBlock, target: _Target
) -> _PartSums:
    """Combine one block of data, and work out the error of each sum."""
    layout, c, rows = received.layout, target.selectors.c, received.header.rows
    combination = combine(block, target.selectors, received.channel.snr)
    if received.combiner is not None:
        combination = combine_with(received.combiner, block, c, mean_gain(received), combination)
    sums, noise, misalignment = combination[:3]

    # Look at the estimated symbols for readings that do not follow the prior.
    data, checks = _data_mask(layout, rows), layout.check_elements.ravel()
    spare_antennas, elements = block.spare_antennas, layout.pairs(rows) * layout.width
    dimensions = layout.devices + min(spare_antennas, 0)  # So many symbols can be told apart.
    others = checks, elements, dimensions, combination.symbols, sums, 1 / sum(target.variance)
    statistics, power_ratio, suspects, load = _examine_symbols(data, *others)
    outliers = None if suspects is None else find_outliers(*suspects, statistics, data)
    if outliers is not None:
        ordinary = data.copy()
        ordinary[outliers] = 0
        statistics, power_ratio, _, _ = _examine_symbols(ordinary, *others)

    # The misalignment's error, for the readings' measured power if that differs from the prior.
    levels, prior_factor = layout.scheme.sent_levels[part], 1.0
    variance, bound, share = misalignment_errors(misalignment, levels, target.limits, noise)
    if elements and prior_may_matter(power_ratio, layout.devices, dimensions, share):
        powers = statistics[:, 1]
        factors = misalignment_factors(layout, part, block, misalignment, powers, elements)
        variance *= factors[:, None, None]
        prior_factor = 1 + share * (factors.max() - 1)

    # The other terms of the error budget.
    checked = compare_checks(layout, part, combination, c)
    if spare_antennas < 0:
        # Some of the devices' power is invisible, so the largest possible load must be assumed.
        load.fill(target.peak_power)
    estimates = error_budget(
        sums,
        noise,
        variance,
        bound,
        block.noise_variance,
        block.channel_error_variance,
        received.channel.noise_margin,
        _interference(combination, checked, spare_antennas),
        load,
        checked.ratio,
        checked.excess,
        target.peak_power,
    )

    disturbed = widen_impossible_sums(layout, estimates, target.reach, data) or checked.uneven
    if outliers is not None:
        keep_sums = received.combiner is not None
        disturbed |= _replace_outliers(estimates, block, outliers, target, keep_sums)
    # The check values scale only the noise, and not the misalignment's `share` of the variance.
    check_factor = 1 + (1 - share) * (checked.ratio - 1)
    return _PartSums(estimates, check_factor, prior_factor, disturbed)


@kernel
def _examine_symbols(
    data: Real,
    checks: Integer,
    count: int,
    dimensions: int,
    symbols: Complex,
    sums: Real,
    sum_scale: float,
) -> tuple[Real, float, tuple[Real, Real] | None, Real]:
    """Measure the power of the estimated symbols in the `count` elements where `data` is 1.

    Returns:
        The mean and the largest power of each level (`power_statistics`).
        The data's power over the check values', or 0 if they agree (`significant_ratio`).
        The powers and their limits if one is above its limit, or None (`outlier_limits`).
        How much more than usual is sent around each element (`transmit_load`).
    """
    powers = level_powers(symbols)
    statistics = power_statistics(powers, data, checks)
    limits, suspect = outlier_limits(statistics, dimensions), False
    for row in range(len(powers)):
        suspect |= statistics[row, 2] > limits[row]
    ratio = significant_ratio(statistics, count * len(checks) / (count + len(checks)), dimensions)
    load = transmit_load(powers, sums, 1 / symbols.shape[1], sum_scale)
    suspects = (powers, limits) if suspect else None
    return statistics, ratio, suspects, load


def _interference(combination: Combination, checked: CheckResult, spare_antennas: int) -> Real:
    """Return the further noise where the check values or the spare antennas show interference."""
    noise = _zeros(combination.sums.shape)
    for factor in checked.local_factor, residual_factor(combination.residual, spare_antennas):
        if factor is not None:
            noise = noise + combination.noise_variance * (factor - 1).astype(np.float32)
    return noise


@lru_cache(maxsize=16)
def _zeros(shape: tuple[int, ...]) -> Real:
    return np.zeros(shape, np.float32)


def _replace_outliers(
    estimates: Real, block: DataBlock, elements: Integer, target: _Target, keep_sums: bool
) -> bool:
    """Solve again in the `elements` whose readings are far from the prior, and update `estimates`.

    With `keep_sums`, a user's combiner keeps its sums, and their distance from the better solution
    counts as error. Either way, the new interval contains the old one. Returns True if no readings
    in their range explain one of the elements, which must then hold interference.
    """
    sums, variance, half_width = estimates.reshape(3, len(target.scale), -1)
    better = solve_outliers(block, elements, target.selectors.c, target.limits)
    distance = np.abs(better.sums - sums[:, elements])
    if not keep_sums:
        sums[:, elements] = better.sums
        half_width[:, elements] += distance
    own = better.variance + keep_sums * distance**2
    variance[:, elements] = np.maximum(variance[:, elements], own)
    half_width[:, elements] = np.maximum(
        half_width[:, elements], COVERAGE * np.sqrt(better.variance)
    )
    return better.impossible


@lru_cache(maxsize=256)
def _target(layout: Layout, part: int, active_bytes: bytes, gain_bytes: bytes) -> _Target:
    """Return the wanted sums. The header's arrays are given as bytes, as the cache needs them."""
    codec, streams = codec_of(layout.profile), list(layout.scheme.parts[part])
    active, gains = np.frombuffer(active_bytes, bool), np.frombuffer(gain_bytes).reshape(2, -1)
    weights = codec.spreads / gains * active  # A device that sent no data is not in the sum.
    norm = np.maximum(np.sqrt(np.vecdot(weights, weights))[:, None], 1e-200)
    amplitudes = layout.scheme.amplitudes[:, None]
    largest = np.minimum(gains * codec.limits, 1e9)
    if layout.profile.autoscale:
        # A gain above 1 has scaled the burst to an RMS of at most 1.1, which also bounds its peak.
        peak = 1.1 * len(layout.value_elements) ** 0.5
        largest = np.where(gains > 1, np.minimum(largest, peak), largest)
    limits = np.zeros((2, layout.devices))
    limits[: len(streams)] = (largest * amplitudes * active)[streams]
    c = (weights / norm / amplitudes)[streams].astype(np.float32)
    return _Target(
        selectors=Selectors.of(c, layout.scheme.assumed_levels),
        limits=limits,
        reach=np.minimum(codec.reaches @ active / norm[:, 0], 1e15)[streams].astype(np.float32),
        variance=np.maximum(codec.sum_variance(weights / norm), 1e-9)[streams].tolist(),
        scale=norm[streams, 0],
        peak_power=max(float(np.square(limits).sum(axis=0).max()), 1.0),
        decode=partial(codec.decode, heard=np.flatnonzero(active)),
    )


@lru_cache(maxsize=256)
def _data_mask(layout: Layout, rows: int) -> Real:
    """Return a flat `[group, subcarrier]` that is 1 in the resource elements with readings."""
    mask = np.zeros(layout.groups * len(layout.subcarriers), np.float32)
    mask[layout.value_elements[: layout.pairs(rows) * layout.width]] = 1
    return mask
