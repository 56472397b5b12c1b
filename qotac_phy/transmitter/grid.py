"""Fill one burst's grid of cells: announcement, pilots, header and data."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..dsp import Complex, Integer, Real
from ..frame import training
from ..frame.header import encode_word
from ..frame.layout import Layout

#: The rows of a grid before the body's symbols: the preamble and the signature.
HEAD_ROWS = 2


@dataclass(frozen=True)
class _Own:
    """What is the same in all bursts of a device. Places are flat indices into the grid."""

    fixed_places: Integer
    fixed_cells: Complex
    #: `[word, tone]`
    header_places: Integer
    header_amplitude: float
    #: `[stream, cell]`: the check values, and zeros where the readings go.
    checks: Real
    #: `[part, stream]`, what a unit value adds to a cell.
    rails: Complex
    #: `[repeat, 1]`
    code: Complex


@lru_cache(maxsize=256)
def _own(layout: Layout, device: int) -> _Own:
    tones, carriers = layout.device_combs[device], len(layout.subcarriers)

    def places(blocks: Integer) -> Integer:
        return (HEAD_ROWS + blocks[:, layout.hops(blocks.shape[1])[device]]) * carriers + tones

    head = training.announcement(layout, device).ravel()
    pilots = np.tile(training.pilots(layout)[tones], len(layout.pilot_symbols))
    checks = np.zeros((2, layout.groups * carriers), np.float32)
    checks[:, layout.check_elements] = training.check_values(layout)[:, device]
    occupancy = -(-len(tones) // layout.word_symbols) / carriers
    rails = np.zeros((len(layout.scheme.parts), 2), np.complex64)
    for row, streams in zip(rails, map(list, layout.scheme.parts), strict=True):
        row[streams] = layout.scheme.amplitudes[streams] * [1, 1j][: len(streams)]
    return _Own(
        fixed_places=np.append(np.arange(len(head)), places(layout.pilot_symbols)),
        fixed_cells=np.append(head, pilots).astype(np.complex64),
        header_places=places(layout.header_symbols),
        header_amplitude=training.element_amplitude(training.HEADER_DBFS, occupancy) / 2**0.5,
        checks=checks,
        rails=rails,
        code=layout.scheme.codes[:, device, None].astype(np.complex64),
    )


def _data_cells(layout: Layout, own: _Own, values: Real, weight: complex) -> Complex:
    """Each stream on its rail, `[part, group, repeat, carrier]`."""
    grid = own.checks.copy()
    for row, stream in zip(grid, values, strict=True):
        row[layout.value_elements[: len(stream)]] = stream
    cells = own.rails[:, :1] * grid[0] + own.rails[:, 1:] * grid[1]
    cells = cells.reshape(len(cells), layout.groups, 1, -1)
    return cells * (own.code * complex(weight)) * training.scrambling_sequence(layout)


def burst_grid(
    layout: Layout, device: int, values: Real, words: list[int], weight: complex
) -> Complex:
    """The grid `[row, carrier]` for unit-variance values `[stream, cell]` and header words."""
    own = _own(layout, device)
    cells = np.zeros((HEAD_ROWS + layout.symbols, len(layout.subcarriers)), np.complex64)
    cells.put(own.fixed_places, own.fixed_cells)
    for places, payload in zip(own.header_places, words, strict=True):
        levels = own.header_amplitude * (1 - 2.0 * encode_word(layout, payload))
        cells.put(places, levels.view(complex))  # `put` repeats a word over further tones
    cells[HEAD_ROWS + layout.data_symbols] = _data_cells(layout, own, values, weight)
    return cells
