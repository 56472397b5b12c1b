"""The OFDM modulator. It can also correct a device's timing offset, SFO and CFO in advance."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..dsp import Block, Complex, Integer, Real, phasor, tone
from ..frame import training
from ..frame.layout import Layout
from .grid import LEADING_SYMBOLS

# The largest sample is slightly below full scale, so that rounding cannot take it above.
_PEAK = 0.9999


@dataclass(frozen=True)
class Placement:
    """How a device must send a burst, so that it arrives on time and on the right frequency."""

    #: The position of the burst's start in the device's stream of samples. It may be fractional.
    at: float = 0.0
    #: The number of the device's samples for each nominal sample. This corrects the SFO.
    stretch: float = 1.0
    #: The frequency shift in cycles per sample. This corrects the CFO.
    shift: float = 0.0


@dataclass(frozen=True)
class _SymbolTimes:
    """Where each symbol of the grid lies in the burst, in samples.

    A symbol with its cyclic prefix is a piece of a periodic signal, and so is the preamble.
    """

    #: `[symbol + 1]`, the first sample of each symbol, and then the end of the last symbol.
    edges: Integer
    #: `[symbol]`, the sample at which the period begins, which is after the cyclic prefix.
    origins: Integer
    #: `[symbol]`, the middle of the samples that the receiver uses.
    centres: Real
    #: The symbols that carry only bits: the preamble, the signature and the header.
    digital: Integer


@lru_cache(maxsize=64)
def _symbol_times(layout: Layout) -> _SymbolTimes:
    body = layout.body_start + np.arange(layout.symbols + 1) * layout.symbol_samples
    edges = np.append([0, layout.preamble_samples], body)
    origins = np.append(0, edges[2:] - layout.fft_size)
    digital = np.append(np.arange(LEADING_SYMBOLS), LEADING_SYMBOLS + layout.header_symbols)
    return _SymbolTimes(edges, origins, (origins + edges[1:]) / 2, digital)


def _inverse_fft(layout: Layout, grid: Complex) -> Complex:
    """Return one period of each symbol, `[symbol, time]`, with no sample above full scale."""
    edge, scale = len(layout.subcarriers) // 2, training.sample_scale(layout) * layout.fft_size
    spectrum = np.zeros((len(grid), layout.fft_size), np.complex64)
    np.multiply(grid[:, :edge], scale, out=spectrum[:, -edge:])
    np.multiply(grid[:, edge:], scale, out=spectrum[:, 1 : edge + 1])
    periods = np.fft.ifft(spectrum)
    if (magnitude := np.abs(periods)).max() > _PEAK:
        # Clipping does little harm to bits, but it would distort analogue values. If a peak of
        # the data is too high, the whole body is scaled down. That includes the pilots, so the
        # receiver sees only a slightly weaker channel.
        digital = _symbol_times(layout).digital
        periods[digital] /= np.maximum(1, magnitude[digital] / _PEAK)
        magnitude[digital] = 0
        if (peak := magnitude.max()) > 1 - 1e-6:
            periods[LEADING_SYMBOLS:] *= _PEAK / peak
    return periods


def _sample_indices(layout: Layout, delays: Integer) -> Integer:
    """Return the flat index into `[symbol, time]` of each sample of the burst.

    Reading the periods at these indices adds the cyclic prefixes, and delays each symbol by
    its entry of `delays`.
    """
    times = _symbol_times(layout)
    edges = times.edges + np.append(delays, delays[-1])
    lengths = np.diff(edges)
    after_origin = np.arange(edges[0], edges[-1]) - (times.origins + delays).repeat(lengths)
    in_period = after_origin & (layout.fft_size - 1)
    return (layout.fft_size * np.arange(len(delays))).repeat(lengths) + in_period


@lru_cache(maxsize=64)
def _undelayed_indices(layout: Layout) -> Integer:
    return _sample_indices(layout, np.zeros(LEADING_SYMBOLS + layout.symbols, np.intp))


def modulate(layout: Layout, grid: Complex, placement: Placement | None = None) -> Block:
    """Return the samples `[time]` of a grid `[symbol, subcarrier]`, and their stream position.

    Within one symbol, an SFO acts like a constant delay. The whole samples of that delay move
    the symbol, and the remaining fraction becomes a linear phase across the subcarriers. The
    samples therefore never need to be interpolated.
    """
    indices, first = _undelayed_indices(layout), 0
    if placement is not None:
        first = round(placement.at)
        delays = placement.at - first + (placement.stretch - 1) * _symbol_times(layout).centres
        whole = np.rint(delays - delays[0]).astype(np.intp)
        slopes = ((whole - delays) / layout.fft_size).astype(np.float32)
        grid = grid * phasor(slopes[:, None] * layout.subcarriers.astype(np.float32))
        indices = _sample_indices(layout, whole) if whole[-1] else indices
    samples = _inverse_fft(layout, grid).take(indices)
    preamble = samples[: layout.preamble_samples].reshape(-1, layout.segment)
    preamble *= training.PREAMBLE_SIGNS[:, None]
    if placement is not None and placement.shift:
        samples *= tone(placement.shift, first - placement.at, len(samples))
    return Block(samples, first)
