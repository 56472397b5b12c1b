"""Apply another linear combiner than the MMSE one, and hand out the data's resource elements."""

import numpy as np

from ...dsp import Complex, Integer, Real, energy
from ...frame.codec import codec_of
from ...plugins import Hook, call_combiner
from ...results import Cells
from ...theory.combiners import misalignments
from ..dual_mmse import SMALLEST_NMSE, Combination
from ..resource_grid import DataBlock, ReceivedGrid
from .data_block import mean_gain

# The entries of H that a combiner gets in one call.
_MOST_ENTRIES = 2**20


def _normalised(block: DataBlock, elements: Integer, gain: float) -> tuple[Complex, Complex, Real]:
    """Return y, H and the noise variance, scaled so that the entries of H have unit power."""
    y, H, noise, channel_error = block.model(elements)
    return y / gain**0.5, H / gain**0.5, (noise + channel_error) / gain


def combine_with(
    combiner: Hook, block: DataBlock, c: Real, gain: float, mmse: Combination
) -> Combination:
    """Replace the MMSE combiner's sums and errors by those of `combiner`.

    The MMSE estimates of the symbols stay, because they describe the readings and not the combiner.
    """
    streams, groups, devices, subcarriers = mmse.misalignment.shape
    count = groups * subcarriers
    sums, noise = np.empty((2, streams, count), np.float32)
    misalignment = np.empty((streams, count, devices), np.complex64)
    step = 1 + _MOST_ENTRIES // (devices * (devices + block.spare_antennas) * len(block.terms[0]))
    both = c[[0, -1]]
    for first in range(0, count, step):
        elements = np.arange(first, min(first + step, count))
        y, H, variance = _normalised(block, elements, gain)
        u = call_combiner(combiner, H, variance, both)
        e = misalignments(u, H, both).reshape(len(elements), 2, 2, devices)
        sums[:, elements] = np.vecdot(u, y[:, None]).real.T[:streams]
        noise[:, elements] = (variance[:, None] / 2 * energy(u)).T[:streams]
        misalignment[:, elements] = (e[:, :, 0] + 1j * e[:, :, 1]).swapaxes(0, 1)[:streams]
    by_group = misalignment.reshape(streams, groups, subcarriers, devices).mT.copy()
    shape, noise = mmse.sums.shape, np.maximum(noise, SMALLEST_NMSE)
    return Combination(
        sums.reshape(shape), noise.reshape(shape), by_group, mmse.symbols, mmse.residual
    )


def cells_of(received: ReceivedGrid, blocks: list[DataBlock]) -> Cells:
    """Return the resource elements that hold readings, for a user's own detector."""
    layout, header = received.layout, received.header
    codec = codec_of(layout.profile)
    elements = layout.value_elements[: layout.pairs(header.rows) * layout.width]
    systems = [_normalised(block, elements, mean_gain(received)) for block in blocks]
    y, H, noise_variance = map(np.concatenate, zip(*systems, strict=True))
    return Cells(
        y=y,
        H=H,
        noise_variance=noise_variance,
        centres=np.stack([codec.scalings[i].centre for i in (0, -1)]) * header.active,
        scales=codec.spreads / header.gains * header.active / layout.scheme.amplitudes[:, None],
    )
