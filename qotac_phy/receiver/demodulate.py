"""From samples to the grid of cells, with timing, carrier offset and clock error taken out."""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from ..dsp import Array, phasor
from ..frame.layout import Layout


@dataclass(frozen=True)
class Sync:
    """What all devices share, each `[burst]`."""

    #: The sample at which the burst would start if it had no clock error about its middle.
    timing: Array
    #: Turns per sample.
    offset: Array
    #: The burst's length in received samples over its nominal length, less one.
    clock: Array

    def locate(self, layout: Layout, nominal: Array) -> Array:
        """Where samples of the burst, counted from its start, lie in the window: `[burst, n]`."""
        slip = self.clock[:, None] * (nominal - layout.burst_samples / 2)
        return self.timing[:, None] + nominal + slip


def cut_windows(samples: Array, firsts: Array, length: int) -> Array:
    """`[burst, antenna, window, length]` from samples `[burst, antenna, time]`."""
    bursts, antennas, time = samples.shape
    firsts = np.clip(firsts, 0, time - length).astype(np.intp)
    view = sliding_window_view(samples, length, axis=-1)
    return view[np.arange(bursts)[:, None, None], np.arange(antennas)[:, None], firsts[:, None]]


def window_starts(layout: Layout, sync: Sync, starts: Array, prefix: int) -> tuple[Array, Array]:
    """Each FFT window's first sample, half a prefix early, and how early exactly."""
    ideal = sync.locate(layout, starts)
    firsts = np.rint(ideal - prefix / 2)
    return firsts, ideal - firsts


def to_cells(layout: Layout, windows: Array, sync: Sync, firsts: Array, lead: Array) -> Array:
    """The cells `[burst, antenna, symbol, carrier]` of FFT windows, which are overwritten."""
    size, edge = layout.size, len(layout.carriers) // 2
    offset = sync.offset[:, None]
    windows *= phasor(-offset * np.arange(size))[:, None, None]
    spectra = scipy.fft.fft(windows, overwrite_x=True)
    common = (-offset * firsts % 1).astype(np.float32)[..., None]
    slope = (lead / size).astype(np.float32)[..., None]
    cells = np.concatenate([spectra[..., -edge:], spectra[..., 1 : edge + 1]], axis=-1)
    cells *= phasor(common + slope * layout.carriers.astype(np.float32))[:, None]
    return cells


def demodulate(layout: Layout, samples: Array, sync: Sync, symbols: Array) -> Array:
    """The cells `[burst, antenna, symbol, carrier]` of some body symbols."""
    firsts, lead = window_starts(layout, sync, layout.symbol_starts(symbols.ravel()), layout.prefix)
    return to_cells(layout, cut_windows(samples, firsts, layout.size), sync, firsts, lead)


def comb_cells(layout: Layout, cells: Array, blocks: int) -> Array:
    """Sort whole pilot or header blocks into `[burst, antenna, block, device, tone]`."""
    bursts, antennas, symbols, carriers = cells.shape
    index = layout.hops(symbols // blocks) * carriers + layout.tones
    return cells.reshape(bursts, antennas, blocks, -1).take(index, axis=-1)


def on_combs(layout: Layout, channel: Array) -> Array:
    """Each device's own tones `[burst, antenna, device, tone]` of `[..., device, carrier]`."""
    index = np.arange(layout.devices)[:, None] * len(layout.carriers) + layout.tones
    return channel.reshape(*channel.shape[:2], -1).take(index, axis=-1)
