"""Build one burst's samples from its values and header words."""

from functools import lru_cache

import numpy as np

from ..dsp import Array
from ..frame import training
from ..frame.header import WORD_BITS, encode_word
from ..frame.layout import Layout
from ..theory.combiners import spreading_codes

# Just inside full scale, so that rounding to single precision cannot pass it.
_PEAK = 0.9999


def _modulate(layout: Layout, cells: Array, prefix: int) -> Array:
    """OFDM symbols `[symbol, time]` with their cyclic prefix, from `[symbol, carrier]`."""
    spectrum = np.zeros((len(cells), layout.size), np.complex64)
    spectrum[:, layout.carriers] = cells * sample_scale(layout)
    symbols = np.fft.ifft(spectrum, norm="forward")
    return np.concatenate([symbols[:, -prefix:], symbols], axis=1)


def sample_scale(layout: Layout) -> float:
    """The amplitude, in the samples, of the tone that a unit cell becomes."""
    return float(np.sqrt(10 ** (training.DATA_DBFS / 10) / len(layout.carriers)))


def limit(samples: Array) -> Array:
    """Clip the samples' magnitude at full scale."""
    return samples / np.maximum(1, np.abs(samples) / _PEAK)


@lru_cache(maxsize=256)
def _head(layout: Layout, device: int) -> Array:
    preamble, signature = _modulate(layout, training.announcement(layout, device), layout.segment)
    segments = np.outer(training.PREAMBLE_SIGNS, preamble[: layout.segment])
    return limit(np.concatenate([segments.ravel(), signature]))


def _data_cells(layout: Layout, device: int, values: Array) -> Array:
    """f on I and g on Q, `[part, group, repeat, carrier]`. The conventional scheme takes turns."""
    grid = np.zeros((2, layout.groups * len(layout.carriers)))
    grid[:, layout.value_cells[: values.shape[1]]] = values
    grid[:, layout.check_cells] = training.check_values(layout)[:, device]
    grid *= training.stream_amplitudes(layout)[:, None]
    cells = grid if layout.parts == 2 else grid[0] + 1j * grid[1]
    code = spreading_codes(layout.profile.spreading, device + 1)[:, device, None]
    return cells.reshape(layout.parts, layout.groups, 1, -1) * code * training.cover(layout)


def _header_cells(layout: Layout, payload: int) -> Array:
    levels = 1 - 2.0 * encode_word(layout, payload).reshape(WORD_BITS // 2, 2)
    tones = layout.tones.shape[1]
    occupancy = -(-tones // layout.word_symbols) / len(layout.carriers)
    amplitude = training.cell_amplitude(training.HEADER_DBFS, occupancy)
    return np.resize(levels @ [1, 1j], tones) * amplitude / np.sqrt(2)


def build_burst(
    layout: Layout, device: int, values: Array, words: list[int], weight: complex
) -> Array:
    """The samples that carry unit-variance values `[stream, cell]`, the data times `weight`."""
    tones = layout.tones[device]
    cells = np.zeros((layout.symbols, len(layout.carriers)), complex)
    pilot_hops = layout.hops(layout.block_symbols)[device]
    cells[layout.pilot_symbols[:, pilot_hops], tones] = training.pilots(layout)[tones]
    header_hops = layout.hops(layout.word_symbols)[device]
    for symbols, payload in zip(layout.header_symbols, words, strict=True):
        cells[symbols[header_hops], tones] = _header_cells(layout, payload)
    cells[layout.data_symbols] = weight * _data_cells(layout, device, values)
    body = _modulate(layout, cells, layout.prefix)
    # Bits survive a clipped peak. Values do not, so there the whole body backs off, pilots too.
    body[layout.header_symbols] = limit(body[layout.header_symbols])
    peak = np.abs(body).max()
    if peak > 1 - 1e-6:
        body *= _PEAK / peak
    return np.concatenate([_head(layout, device), body.ravel()]).astype(np.complex64)
