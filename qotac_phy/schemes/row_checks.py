"""Measure by how much y − H s exceeds its predicted variance, without knowing the scheme.

There are two sources for this. On the check elements, s is known. On all other elements, the
part of y that lies outside the span of H is error, whatever s is.
"""

import numpy as np

from .. import flags
from ..dsp import Real, energy, power, to_db
from ..frame.layout import Layout
from ..results import Flag
from .received import pieces
from .resource_grid import DataBlock
from .rows import check_symbols

# The squared error in one direction, over its variance, is exponential. It passes 10 times the
# usual level with a probability of 5e-5. The mean of a group's eight checks passes 5 times the
# median group's with a probability below 1e-6.
_BAD_CHECK, _DISTURBED_GROUP = 10, 5
# As for the linear schemes, an error that is 6 dB above the prediction gets a flag.
_WORSE_THAN_PREDICTED = 4
# A bad channel estimate affects this many subcarriers on each side too. The value is empirical,
# and `test_the_interval_holds_for_extreme_readings` checks it.
_NEIGHBOURS = 3
# The residual of each subcarrier is averaged over at most this many groups.
_SAMPLED_GROUPS = 8


def _check_ratios(layout: Layout, block: DataBlock) -> tuple[Real, Real]:
    """Return the mean and the largest error of each check element, each `[group, check]`.

    Both are relative to the predicted variance. Noise spreads evenly over the antennas, but a
    transmitter's distortion arrives from that transmitter's direction. So the mean is taken over
    the antennas and also over the directions of the devices, and the worse of the two counts.
    """
    ratios, symbols = np.zeros((3, *layout.check_elements.shape)), check_symbols(layout)
    entries = layout.check_elements.shape[1] * len(block.grid) * layout.devices
    for groups in pieces(layout.groups, entries):
        y, H, noise, channel_error = block.model(layout.check_elements[groups].ravel())
        s = symbols[:, groups].reshape(layout.devices, -1).T
        error = y - (H @ s[..., None])[..., 0]
        gains = power(H).sum(axis=1)
        towards = power((error.conj()[:, None] @ H)[:, 0]) / np.maximum(gains, 1e-30)
        heard = np.maximum(np.count_nonzero(gains, axis=1), 1)
        measured = [energy(error) / y.shape[1], towards.sum(axis=1) / heard, towards.max(axis=1)]
        ratios[:, groups] = (np.array(measured) / (noise + channel_error)).reshape(
            3, len(groups), -1
        )
    return ratios[np.argmax(ratios[:2].mean(axis=(1, 2)))], ratios[2]


def _residual_ratios(layout: Layout, block: DataBlock) -> Real:
    """Return `[subcarrier]`, the error outside the span of H over its predicted variance.

    The result is 0 where it does not stand out from the other subcarriers.
    """
    count, spare = len(layout.subcarriers), block.spare_antennas
    if spare <= 0:
        return np.zeros(count)
    groups = np.arange(0, layout.groups, -(-layout.groups // _SAMPLED_GROUPS))
    ratios = np.zeros(count)
    for group in groups:
        y, H, noise, channel_error = block.model(group * count + np.arange(count))
        span = np.linalg.qr(H).Q
        outside = y - (span @ (span.conj().mT @ y[..., None]))[..., 0]
        ratios += energy(outside) / (noise + channel_error) / (spare * len(groups))
    # The root of a mean of n exponential values passes 1 + 2.6 / √n with a probability of 1e-6.
    limit = max(float(np.median(ratios)), 1) * (1 + 2.6 / (spare * len(groups)) ** 0.5) ** 2
    return np.where(ratios > limit, ratios, 0)


def variance_factors(layout: Layout, block: DataBlock) -> tuple[Real, list[Flag]]:
    """Return the factors `[group, subcarrier]` by which the variance must be raised, and flags."""
    ratios, largest = _check_ratios(layout, block)
    means, found = ratios.mean(axis=1), []
    # One bad check may be due to its subcarrier, so each group is judged without its worst one.
    others = np.sort(ratios, axis=1)[:, :-1].mean(axis=1)
    disturbed = others > _DISTURBED_GROUP * max(np.sort(others)[(len(others) - 1) // 2], 1)
    if disturbed.any():
        found.append(flags.COLLIDED("part of the burst is hit by interference or a dropout"))
    # A mean that lies within one standard error of 1 is taken to be chance.
    calm = ratios[~disturbed]
    calm = np.minimum(calm, _BAD_CHECK * max(np.median(calm), 1))
    overall = max(float(calm.mean()) - calm.size**-0.5, 1)
    if overall > _WORSE_THAN_PREDICTED:
        loss = f"{to_db(overall):.0f} dB"
        found.append(flags.CHECKS(f"the check values are {loss} worse than predicted"))

    # The channel estimate may be worse on a few subcarriers, above all at the edges of the band.
    local = _residual_ratios(layout, block)
    bad = (largest > _BAD_CHECK * overall) & ~disturbed[:, None]
    np.maximum.at(local, layout.check_elements[bad] % len(local), largest[bad])
    windows = np.lib.stride_tricks.sliding_window_view(
        np.pad(local, _NEIGHBOURS), 2 * _NEIGHBOURS + 1
    )
    return np.maximum(np.where(disturbed, means, overall)[:, None], windows.max(axis=1)), found
