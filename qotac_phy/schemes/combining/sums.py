"""From a received grid to the two functions, with their error bars and intervals."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ... import flags
from ...dsp import Integer, Real
from ...frame.codec import codec_of
from ...frame.layout import Layout
from ...kernels.errors import level_powers, misalignment_errors, power_statistics, transmit_load
from ..dual_mmse import Combination, combine
from ..resource_grid import DataBlock, GridOutput, ReceivedGrid
from .check_values import CheckResult, compare_checks
from .custom import cells_of, combine_with
from .data_block import data_block, mean_gain
from .diagnose import data_flags
from .error_budget import COVERAGE, ErrorBudget
from .interference import impossible_sums, residual_factor
from .outliers import find_outliers, solve_outliers
from .prior import misalignment_factors, prior_may_matter

# Single precision cannot give a sum more exactly than this, relative to its variance.
_SMALLEST_NMSE = np.float32(1e-7)


class _Target(NamedTuple):
    """The sums that are wanted from one part of a burst, in the units of its symbols."""

    #: `[stream, device]`, the weights. They are scaled so that white readings give unit variance.
    c: Real
    #: `[I or Q, device]`, the largest symbol that a reading can give.
    limits: Real
    #: `[stream]`, the largest sum that readings can give.
    reach: Real
    #: `[stream]`, the sums' variance under the prior.
    variance: Real
    #: `[stream, 1]`, the factor from these sums to Σ (φ_k − centre_k).
    scale: Real
    #: The largest power that a device's symbol can have.
    peak_power: float


class _PartSums(NamedTuple):
    #: `[3, stream, group, subcarrier]`: the sums, their error variances and their half widths.
    estimates: Real
    #: The factors by which the check values and the readings' power have raised the variance.
    check_factor: float
    prior_factor: float
    #: Whether interference has hit some of the data.
    disturbed: bool


def estimate_sums(received: ReceivedGrid) -> GridOutput:
    """Compute f and g for every row of a burst that was sent under a linear scheme."""
    layout, header = received.layout, received.header
    blocks, parts, by_stream, nmse = [], [], [], []
    for part in range(len(layout.scheme.parts)):
        target = _target(layout, part, header.active.tobytes(), header.gains.tobytes())
        blocks.append(data_block(received, part, layout.scheme.codes))
        parts.append(_estimate_part(received, part, blocks[-1], target))
        estimates = parts[-1].estimates.reshape(3, len(target.c), -1)
        estimates = estimates.take(layout.value_elements, axis=-1)
        nmse += (estimates[1].sum(axis=1) / (estimates.shape[-1] * target.variance)).tolist()
        np.sqrt(estimates[1], out=estimates[1])
        by_stream.append(estimates * target.scale)

    estimates = by_stream[0] if len(by_stream) == 1 else np.concatenate(by_stream, axis=1)
    sums, stds, half_widths = layout.from_rails(estimates)[:, :, : header.rows]
    codec = codec_of(layout.profile)
    columns = codec.decode(sums, stds, half_widths, header.active.nonzero()[0])
    output = GridOutput(columns, (nmse[0], nmse[1]), centred_sums=sums)
    if header.rows:
        output.flags, output.unusable = data_flags(
            received,
            blocks[-1],
            target.c[0] / np.sqrt(target.c[0] @ target.c[0] + 1e-30),
            nmse=max(nmse),
            check_factor=max(own.check_factor for own in parts),
            prior_factor=max(own.prior_factor for own in parts),
            disturbed=any(own.disturbed for own in parts),
        )
    if not np.isfinite(columns["f"].sum() + columns["g"].sum()):
        message = "the function has no value over the devices that were heard"
        output.flags.append(flags.UNDEFINED(message))
    if received.keep_cells:
        output.cells = cells_of(received, blocks)
    return output


def _estimate_part(
    received: ReceivedGrid, part: int, block: DataBlock, target: _Target
) -> _PartSums:
    """Combine one block of data, and work out the error of each sum."""
    layout, scheme, c = received.layout, received.layout.scheme, target.c
    combination = combine(block, c, scheme.assumed_levels, received.channel.snr)
    if received.combiner is not None:
        combination = combine_with(received.combiner, block, c, mean_gain(received), combination)
    np.maximum(combination.noise_variance, _SMALLEST_NMSE, out=combination.noise_variance)
    sums = combination.sums

    # Look at the estimated symbols for readings that do not follow the prior.
    data, checks = _data_mask(layout, received.header.rows), layout.check_elements.ravel()
    powers = level_powers(combination.symbols).reshape(4, -1)
    statistics = power_statistics(powers, data.ravel(), checks)
    dimensions = layout.devices + min(block.spare_antennas, 0)
    outliers = find_outliers(powers, statistics, data.ravel(), dimensions)
    if outliers is not None:
        ordinary = data.flatten()
        ordinary[outliers] = 0
        statistics = power_statistics(powers, ordinary, checks)

    # The error budget, with the distortion and the readings' power that this burst shows.
    checked = compare_checks(layout, part, combination, c)
    budget = _error_budget(block, combination, scheme.sent_levels[part], target.limits, checked)
    modelled, misaligned = float(combination.noise_variance.sum()), float(budget.misalignment.sum())
    share, prior_factor = misaligned / (modelled + misaligned), 1.0
    rows = layout.pairs(received.header.rows) * layout.width
    samples = rows * len(checks) / (rows + len(checks))
    if rows and prior_may_matter(statistics, samples, layout.devices, dimensions, share):
        e = combination.misalignment
        factors = misalignment_factors(layout, part, block, e, statistics[:, 1], rows)
        budget.misalignment *= factors[:, None, None]
        prior_factor = 1 + share * (factors.max() - 1)
    variance = budget.variance()
    pulses = impossible_sums(layout, sums, variance, target.reach, data)
    if pulses is not None:
        budget.noise += pulses
        variance += pulses

    if block.spare_antennas < 0:
        # Some of the devices' power is invisible, so the largest possible load must be assumed.
        load: Real | float = target.peak_power
    else:
        by_group = powers.reshape(4, *data.shape)
        load = transmit_load(by_group, sums, 1 / layout.devices, 1 / target.variance.sum())
    half_width = budget.half_width(load, target.peak_power, received.channel.noise_margin)
    estimates = np.array((sums, variance, half_width))

    disturbed = checked.uneven or pulses is not None
    if outliers is not None:
        keep_sums = received.combiner is not None
        disturbed |= _replace_outliers(estimates, block, outliers, target, keep_sums)
    return _PartSums(estimates, 1 + (1 - share) * (checked.ratio - 1), prior_factor, disturbed)


def _error_budget(
    block: DataBlock, combination: Combination, levels: Real, limits: Real, checked: CheckResult
) -> ErrorBudget:
    """Split the combiner's noise into its causes, and correct it by the check values."""
    total = combination.noise_variance
    modelled = total * checked.ratio if checked.ratio < 1 else total
    error = block.channel_error_variance
    channel_estimate = modelled * (error / (error + block.noise_variance))
    noise = modelled - channel_estimate
    for factor in checked.local_factor, residual_factor(combination.residual, block.spare_antennas):
        if factor is not None:
            noise += total * (factor - 1)
    misalignment, bound = misalignment_errors(combination.misalignment, levels, limits)
    return ErrorBudget(noise, channel_estimate, checked.excess, misalignment, bound)


def _replace_outliers(
    estimates: Real, block: DataBlock, elements: Integer, target: _Target, keep_sums: bool
) -> bool:
    """Put the outliers' own solution in place, and return True if one must be interference.

    With `keep_sums`, a user's combiner keeps its sums, and their distance from the better solution
    counts as error. Either way, the new interval contains the linear combiner's.
    """
    sums, variance, half_width = estimates.reshape(3, len(target.c), -1)
    better = solve_outliers(block, elements, target.c, target.limits)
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
    weights = codec.spreads / gains * active
    norm = np.maximum(np.sqrt(np.vecdot(weights, weights))[:, None], 1e-200)
    amplitudes = layout.scheme.amplitudes[:, None]
    limits = np.zeros((2, layout.devices))
    limits[: len(streams)] = np.minimum(gains * codec.limits * amplitudes * active, 1e9)[streams]
    return _Target(
        c=(weights / norm / amplitudes)[streams].astype(np.float32),
        limits=limits,
        reach=np.minimum(codec.reaches @ active / norm[:, 0], 1e15)[streams].astype(np.float32),
        variance=np.maximum(codec.sum_variance(weights / norm), 1e-9)[streams],
        scale=norm[streams],
        peak_power=max(float(np.square(limits).sum(axis=0).max()), 1),
    )


@lru_cache(maxsize=256)
def _data_mask(layout: Layout, rows: int) -> Real:
    """Return `[group, subcarrier]`, which is 1 in the resource elements that hold readings."""
    mask = np.zeros((layout.groups, len(layout.subcarriers)), np.float32)
    mask.flat[layout.value_elements[: layout.pairs(rows) * layout.width]] = 1
    return mask
