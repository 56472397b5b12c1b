"""From a grid of cells to samples, at any fractional time, clock rate and carrier offset."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..dsp import Block, Complex, Integer, Real, phasor, tone
from ..frame import training
from ..frame.layout import Layout
from .grid import HEAD_ROWS

# Just inside full scale, so that rounding to single precision cannot pass it.
_PEAK = 0.9999


@dataclass(frozen=True)
class Placement:
    """Where a burst goes in a device's stream, to make up for that device's errors."""

    #: Its start, in samples.
    at: float = 0.0
    #: The stream's samples per sample of the burst.
    stretch: float = 1.0
    #: Turns per sample by which to shift the carrier.
    shift: float = 0.0


@dataclass(frozen=True)
class _Rows:
    """Each row of the grid is a periodic wave, of which a span of the burst shows a piece."""

    #: `[row + 1]`, the samples at which the spans begin and the last one ends.
    edges: Integer
    #: `[row]`, the sample at which the wave's period begins, after its prefix.
    origins: Integer
    #: `[row]`, the middle of the samples that the receiver uses.
    centres: Real
    #: The rows that hold only bits.
    of_bits: Integer


@lru_cache(maxsize=64)
def _rows(layout: Layout) -> _Rows:
    body = layout.body_start + np.arange(layout.symbols + 1) * layout.symbol_samples
    edges = np.append([0, layout.preamble_samples], body)
    origins = np.append(0, edges[2:] - layout.fft_size)
    of_bits = np.append(np.arange(HEAD_ROWS), HEAD_ROWS + layout.header_symbols)
    return _Rows(edges, origins, (origins + edges[1:]) / 2, of_bits)


def _waves(layout: Layout, cells: Complex) -> Complex:
    """One period `[row, time]` of each row, inside full scale."""
    edge, scale = len(layout.subcarriers) // 2, training.sample_scale(layout) * layout.fft_size
    spectrum = np.zeros((len(cells), layout.fft_size), np.complex64)
    np.multiply(cells[:, :edge], scale, out=spectrum[:, -edge:])
    np.multiply(cells[:, edge:], scale, out=spectrum[:, 1 : edge + 1])
    waves = np.fft.ifft(spectrum)
    if (size := np.abs(waves)).max() > _PEAK:
        # Bits survive a clipped peak. Values do not, so there the whole body backs off.
        of_bits = _rows(layout).of_bits
        waves[of_bits] /= np.maximum(1, size[of_bits] / _PEAK)
        size[of_bits] = 0
        if (peak := size.max()) > 1 - 1e-6:
            waves[HEAD_ROWS:] *= _PEAK / peak
    return waves


def _unroll(layout: Layout, delays: Integer) -> Integer:
    """The flat index into the waves of each sample, with each row late by whole samples."""
    rows = _rows(layout)
    edges = rows.edges + np.append(delays, delays[-1])
    lengths = np.diff(edges)
    phases = np.arange(edges[0], edges[-1]) - (rows.origins + delays).repeat(lengths)
    return (layout.fft_size * np.arange(len(delays))).repeat(lengths) + (
        phases & (layout.fft_size - 1)
    )


@lru_cache(maxsize=64)
def _unroll_evenly(layout: Layout) -> Integer:
    return _unroll(layout, np.zeros(HEAD_ROWS + layout.symbols, np.intp))


def modulate(layout: Layout, cells: Complex, placement: Placement | None = None) -> Block:
    """The samples `[time]` of a grid `[row, carrier]`, and where in the stream they begin.

    Within one symbol a crystal's stretch is only a delay, and the fraction of a delay is a phase
    slope across the carriers. So nothing is interpolated.
    """
    index, first = _unroll_evenly(layout), 0
    if placement is not None:
        first = round(placement.at)
        delays = placement.at - first + (placement.stretch - 1) * _rows(layout).centres
        whole = np.rint(delays - delays[0]).astype(np.intp)
        slopes = ((whole - delays) / layout.fft_size).astype(np.float32)
        cells = cells * phasor(slopes[:, None] * layout.subcarriers.astype(np.float32))
        index = _unroll(layout, whole) if whole[-1] else index
    samples = _waves(layout, cells).take(index)
    preamble = samples[: layout.preamble_samples].reshape(-1, layout.segment)
    preamble *= training.PREAMBLE_SIGNS[:, None]
    if placement is not None and placement.shift:
        samples *= tone(placement.shift, first - placement.at, len(samples))
    return Block(samples, first)
