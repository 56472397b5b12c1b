"""Hand a received resource grid to a scheme's `receive` method, row by row."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from ..dsp import Complex, Integer, Real
from ..frame.layout import Layout
from ..results import STANDARD_OUTPUTS, Flag
from .calls import checked_receive
from .combining.data_block import data_block
from .received import Received, pieces
from .resource_grid import GridOutput, ReceivedGrid
from .row_checks import variance_factors


def _output(layout: Layout, received: Iterable[Received], found: list[Flag]) -> GridOutput:
    """Call the scheme. The standard columns that it does not give are filled with NaN."""
    extra = checked_receive(layout.scheme, received)
    rows, columns = len(next(iter(extra.values()), ())), {}
    for stream, exists in (("f", True), ("g", layout.profile.g is not None)):
        shape = extra[stream].shape if stream in extra else (rows,) if exists else (rows, 0)
        for name in (name for name in STANDARD_OUTPUTS if name[0] == stream):
            columns[name] = extra.pop(name) if name in extra else np.full(shape, np.nan)
    return GridOutput(columns | {"extra": extra}, (np.nan, np.nan), found)


def receive_with_pilots(received: ReceivedGrid) -> GridOutput:
    """Return the output of a coherent scheme for one burst.

    Where the real error is above the predicted one, for example through distortion, the excess
    is added to the variance of the channel error.
    """
    layout, header = received.layout, received.header
    if not header.rows:
        return _output(layout, (), [])
    block = data_block(received, 0, np.ones((1, layout.devices), np.complex64))
    factors, found = variance_factors(layout, block)
    all_elements = layout.value_elements.reshape(-1, layout.width)

    def channel(elements: Integer) -> Complex:
        return block.channel(elements.ravel()).reshape(*elements.shape, -1, layout.devices)

    def piece(rows: Integer) -> Received:
        elements = all_elements[rows]
        y = block.observations(elements.ravel()).reshape(*elements.shape, -1)
        noise, error = block.variances(elements)
        error = (noise + error) * factors.ravel()[elements] - noise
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
