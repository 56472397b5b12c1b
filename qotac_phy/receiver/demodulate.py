"""From samples to the grid of cells, with timing, carrier offset and clock error taken out."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft

from ..dsp import Complex, Integer, Real
from ..frame import training
from ..frame.layout import Layout
from ..kernels.ofdm import cut_windows, pick_carriers, pick_combs


@dataclass(frozen=True)
class Sync:
    """What all devices share, each `[burst]`."""

    #: The sample at which the burst would start if it had no clock error about its middle.
    timing: Real
    #: Turns per sample.
    offset: Real
    #: The burst's length in received samples over its nominal length, less one.
    clock: Real

    def locate(self, layout: Layout, nominal: Real) -> Real:
        """Where samples of the burst, counted from its start, lie in the window: `[burst, n]`."""
        slip = self.clock[:, None] * (nominal - layout.burst_samples / 2)
        return self.timing[:, None] + nominal + slip


def cells_at(
    layout: Layout, samples: Complex, sync: Sync, starts: Real, prefix: int, probes: bool = False
) -> Complex:
    """The cells `[burst, antenna, symbol, carrier]` of the symbols that begin at `starts`.

    Each FFT window begins half a prefix early. With `probes`, the N antennas are followed by
    their conjugates and a constant, as 2N + 1 antennas. One burst's samples may serve for all.
    """
    bursts, antennas = len(sync.timing), samples.shape[1]
    shape = bursts, 2 * antennas + 1 if probes else antennas, len(starts)
    ideal, scratch = sync.locate(layout, starts), np.empty(layout.fft_size, np.complex64)
    windows = np.empty((*shape, layout.fft_size), np.complex64)
    cut_windows(samples, ideal, prefix / 2, sync.offset, scratch, windows)
    spectra = scipy.fft.fft(windows, overwrite_x=True)
    cells = np.empty((*shape, len(layout.subcarriers)), np.complex64)
    pick_carriers(spectra, ideal, prefix / 2, sync.offset, scratch, cells)
    return cells


@dataclass(frozen=True)
class Places:
    """Where a layout's cells lie, as the stages look them up."""

    pilot_starts: Real
    #: `[device, block, tone]`: each pilot's symbol, and its flat index into the pilots' cells.
    pilot_symbols: Integer
    pilot_cells: Integer
    #: `[device, tone]`, one over what is sent.
    pilot_inverse: Complex
    #: The symbols that are not pilots. Those below count along this list.
    payload: Integer
    payload_starts: Real
    #: `[device, word, tone]`
    header_symbols: Integer
    #: `[part, group, repeat]`
    data_symbols: Integer


@lru_cache(maxsize=64)
def places(layout: Layout) -> Places:
    def by_device(blocks: Integer) -> Integer:
        return np.ascontiguousarray(blocks[:, layout.hops(blocks.shape[1])].swapaxes(0, 1))

    pilots, payload = layout.pilot_symbols, np.append(layout.header_symbols, layout.data_symbols)
    rows = by_device(np.arange(pilots.size).reshape(pilots.shape))
    return Places(
        pilot_starts=layout.symbol_starts(pilots.ravel()).astype(float),
        pilot_symbols=by_device(pilots),
        pilot_cells=rows * len(layout.subcarriers) + layout.device_combs[:, None],
        pilot_inverse=np.reciprocal(training.pilots(layout)[layout.device_combs]),
        payload=payload,
        payload_starts=layout.symbol_starts(payload).astype(float),
        header_symbols=by_device(np.searchsorted(payload, layout.header_symbols)),
        data_symbols=np.searchsorted(payload, layout.data_symbols),
    )


def pilot_cells(layout: Layout, samples: Complex, sync: Sync, probes: bool = False) -> Complex:
    """The cells of the pilots' symbols."""
    return cells_at(
        layout, samples, sync, places(layout).pilot_starts, layout.cyclic_prefix, probes
    )


def payload_cells(layout: Layout, samples: Complex, sync: Sync) -> Complex:
    """The cells of the header's symbols and then the data's."""
    return cells_at(layout, samples, sync, places(layout).payload_starts, layout.cyclic_prefix)


def pilot_gains(layout: Layout, cells: Complex) -> Complex:
    """Each pilot over what was sent, `[burst, device, antenna, block, tone]`."""
    (bursts, rows), at = cells.shape[:2], places(layout)
    gains = np.empty((bursts, layout.devices, rows, *at.pilot_cells.shape[1:]), np.complex64)
    pick_combs(cells.reshape(bursts, rows, -1), at.pilot_cells, at.pilot_inverse, gains)
    return gains
