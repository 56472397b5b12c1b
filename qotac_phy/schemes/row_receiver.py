"""Hand a received resource grid to a scheme's `receive` method, row by row."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from .. import flags
from ..dsp import Complex, Integer, Real, energy, power, to_db
from ..frame.layout import Layout
from ..results import STANDARD_OUTPUTS, Flag
from .calls import checked_receive
from .combining.data_block import data_block
from .received import Received, pieces
from .resource_grid import DataBlock, GridOutput, ReceivedGrid
from .rows import check_symbols

# The error of a check element, over its predicted variance, is exponential at worst. The mean of
# a group's eight checks passes 5 times the median group's with a probability below 1e-6. A single
# check passes 25 times that level even more rarely.
_DISTURBED_GROUP, _DISTURBED_CHECK = 5, 25
# As for the linear schemes, an error that is 6 dB above the prediction gets a flag.
_WORSE_THAN_PREDICTED = 4


def _output(layout: Layout, received: Iterable[Received], found: list[Flag]) -> GridOutput:
    """Call the scheme. The standard columns that it does not give are filled with NaN."""
    extra = checked_receive(layout.scheme, received)
    rows, columns = len(next(iter(extra.values()), ())), {}
    for stream, exists in (("f", True), ("g", layout.profile.g is not None)):
        shape = extra[stream].shape if stream in extra else (rows,) if exists else (rows, 0)
        for name in (name for name in STANDARD_OUTPUTS if name[0] == stream):
            columns[name] = extra.pop(name) if name in extra else np.full(shape, np.nan)
    return GridOutput(columns | {"extra": extra}, (np.nan, np.nan), found)


def _check_ratios(layout: Layout, block: DataBlock) -> Real:
    """Return the real error of each check element over its predicted variance, `[group, check]`.

    The error is y − H s for the known check symbols s. Noise spreads evenly over the antennas, but
    a transmitter's distortion arrives from that transmitter's direction. So the error is measured
    over all antennas and in the directions of the devices, and the worse measurement counts.
    """
    ratios, symbols = np.zeros((2, *layout.check_elements.shape)), check_symbols(layout)
    entries = layout.check_elements.shape[1] * len(block.grid) * layout.devices
    for groups in pieces(layout.groups, entries):
        y, H, noise, channel_error = block.model(layout.check_elements[groups].ravel())
        s = symbols[:, groups].reshape(layout.devices, -1).T
        error = y - (H @ s[..., None])[..., 0]
        gains = power(H).sum(axis=1)
        towards = power((error.conj()[:, None] @ H)[:, 0]) / np.maximum(gains, 1e-30)
        heard = np.maximum(np.count_nonzero(gains, axis=1), 1)
        measured = np.array([energy(error) / y.shape[1], towards.sum(axis=1) / heard])
        ratios[:, groups] = (measured / (noise + channel_error)).reshape(2, len(groups), -1)
    return ratios[np.argmax(ratios.mean(axis=(1, 2)))]


def _variance_factors(ratios: Real) -> tuple[Real, list[Flag]]:
    """Return the factor by which each group's variance must be raised, and any flags."""
    means, found = ratios.mean(axis=1), []
    typical = max(float(np.sort(means)[(len(means) - 1) // 2]), 1)
    disturbed = (means > _DISTURBED_GROUP * typical) | (
        ratios.max(axis=1) > _DISTURBED_CHECK * typical
    )
    if disturbed.any():
        found.append(flags.COLLIDED("part of the burst is hit by interference or a dropout"))
    calm = ratios if disturbed.all() else ratios[~disturbed]
    # A mean that lies within one standard error of 1 is taken to be chance.
    factor = max(float(calm.mean()) - calm.size**-0.5, 1)
    if factor > _WORSE_THAN_PREDICTED:
        loss = f"{to_db(factor):.0f} dB"
        found.append(flags.CHECKS(f"the check values are {loss} worse than predicted"))
    return np.where(disturbed, means, factor), found


def receive_with_pilots(received: ReceivedGrid) -> GridOutput:
    """Return the output of a coherent scheme for one burst.

    The check values show whether the real error is above the predicted one. Any excess, such as
    distortion, is added to the variance of the channel error.
    """
    layout, header = received.layout, received.header
    if not header.rows:
        return _output(layout, (), [])
    block = data_block(received, 0, np.ones((1, layout.devices), np.complex64))
    factors, found = _variance_factors(_check_ratios(layout, block))
    all_elements = layout.value_elements.reshape(-1, layout.width)

    def channel(elements: Integer) -> Complex:
        return block.channel(elements.ravel()).reshape(*elements.shape, -1, layout.devices)

    def piece(rows: Integer) -> Received:
        elements = all_elements[rows]
        y = block.observations(elements.ravel()).reshape(*elements.shape, -1)
        noise, error = block.variances(elements)
        error = (noise + error) * factors[elements // len(layout.subcarriers)] - noise
        return Received(y, noise, error, rows, header.active, partial(channel, elements))

    entries = layout.width * len(received.grid) * layout.devices
    return _output(layout, map(piece, pieces(header.rows, entries)), found)


def receive_without_pilots(
    layout: Layout, data: Complex, noise_variance: Real, rows: int
) -> GridOutput:
    """Return the output of a non-coherent scheme for one burst.

    Parameters:
        layout: The layout of the burst.
        data: `[antenna, group, subcarrier]`, the data symbols without their scrambling.
        noise_variance: `[group]`, the variance of the noise.
        rows: The number of rows that the burst holds.
    """
    y, all_elements = data.reshape(len(data), -1).T, layout.value_elements.reshape(-1, layout.width)

    def piece(rows: Integer) -> Received:
        elements = all_elements[rows]
        return Received(y[elements], noise_variance[elements // data.shape[-1]], 0.0, rows)

    return _output(layout, map(piece, pieces(rows, layout.width * len(data))), [])
