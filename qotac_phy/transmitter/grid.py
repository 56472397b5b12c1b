"""Fill the resource grid of one burst with the preamble, signature, pilots, header and data."""

from functools import lru_cache

import numpy as np

from ..dsp import Complex, Integer
from ..frame import training
from ..frame.energy_header import energy_header
from ..frame.header import encode_word
from ..frame.layout import Layout

#: The grid has this many symbols before those of the body: the preamble and the signature.
LEADING_SYMBOLS = 2


def _comb_elements(layout: Layout, device: int, blocks: Integer) -> Integer:
    """Return a device's resource elements in the blocks of symbols `[block, symbol]`.

    The result is `[block, pilot]`, and holds flat indices into the grid.
    """
    symbols = LEADING_SYMBOLS + blocks[:, layout.hops(blocks.shape[1])[device]]
    return symbols * len(layout.subcarriers) + layout.device_combs[device]


@lru_cache(maxsize=256)
def _training_elements(layout: Layout, device: int) -> tuple[Integer, Complex]:
    """Return the flat indices and the values of what is the same in all bursts of a device."""
    values = training.announcement(layout, device).ravel()
    indices = np.arange(len(values))
    if layout.coherent:
        pilots = training.pilots(layout)[layout.device_combs[device]]
        values = np.append(values, np.tile(pilots, len(layout.pilot_symbols)))
        indices = np.append(indices, _comb_elements(layout, device, layout.pilot_symbols))
    return indices, values.astype(np.complex64)


@lru_cache(maxsize=256)
def _header_elements(layout: Layout, device: int) -> tuple[Integer, float]:
    """Return the flat indices `[word, element]` of a device's header, and its level on I and Q."""
    per_symbol = -(-layout.device_combs.shape[1] // layout.word_symbols)
    occupancy = per_symbol / len(layout.subcarriers)
    level = training.element_amplitude(training.HEADER_DBFS, occupancy) / 2**0.5
    return _comb_elements(layout, device, layout.header_symbols), level


def burst_grid(layout: Layout, device: int, data: Complex, payloads: list[int]) -> Complex:
    """Return the resource grid `[symbol, subcarrier]` of one burst of a device.

    `data` is the scheme's output, `[part, group, repeat, subcarrier]`, before scrambling.
    `payloads` has the payload of each word of the header.
    """
    grid = np.zeros((LEADING_SYMBOLS + layout.symbols, len(layout.subcarriers)), np.complex64)
    grid.put(*_training_elements(layout, device))
    words = [encode_word(layout, payload) for payload in payloads]
    if layout.coherent:
        indices, level = _header_elements(layout, device)
        for own, word in zip(indices, words, strict=True):
            qpsk = (level * (1 - 2.0 * word)).view(complex)
            grid.put(own, qpsk)  # If the comb is longer than the word, `put` repeats the word.
    else:
        grid[LEADING_SYMBOLS + layout.header_symbols[0]] = energy_header(layout, device, words[0])
    grid[LEADING_SYMBOLS + layout.data_symbols] = data * training.scrambling_sequence(layout)
    return grid
