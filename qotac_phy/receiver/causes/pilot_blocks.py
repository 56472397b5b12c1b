"""A burst's pilot blocks, taken one by one, for the tests that compare them with each other."""

import numpy as np

from ...dsp import Complex, Real, power
from ...frame.layout import COMBS, Layout
from ..delay_basis import delay_basis
from ..ofdm import Sync, demodulate
from ..pilot_gains import pilot_places


class PilotBlocks:
    """The pilot gains of one burst, with only the preamble's timing and CFO corrected.

    The fine synchronisation is left out, because it assumes that nothing changes abruptly.
    """

    def __init__(self, samples: Complex, layout: Layout, sync: Sync) -> None:
        self.samples, self.layout, self.sync = samples, layout, sync
        #: `[block]`, the nominal sample at which each block begins, after its cyclic prefix.
        self.starts = layout.symbol_starts(layout.pilot_symbols[:, 0]).astype(float)
        #: `[device, pilot]`, the frequency of each pilot in cycles per sample.
        self.frequencies = layout.subcarriers[layout.device_combs] / layout.fft_size
        basis = delay_basis(layout)
        #: `[device, vector, pilot]`, the vectors that no delay inside the cyclic prefix reaches.
        self.weak_vectors = basis.vectors.mT[np.arange(layout.devices) % COMBS, basis.strong + 1 :]
        #: `[block, device, pilot, antenna]`
        self.gains = self.gains_at(self.starts)
        #: `[block]`, the mean power in each block that no channel explains.
        self.misfit = self.misfit_of(self.gains)

    def grids_at(self, starts: Real) -> Complex:
        """Demodulate a block at each of the starts, as `[start, antenna, symbol, subcarrier]`."""
        layout = self.layout
        symbols = starts[:, None] + layout.symbol_samples * np.arange(layout.block_symbols)
        grid = demodulate(self.samples, layout, self.sync, symbols.ravel(), layout.cyclic_prefix)
        return grid.reshape(len(grid), *symbols.shape, -1).swapaxes(0, 1)

    def gains_at(self, starts: Real) -> Complex:
        """Return the gains `[start, device, pilot, antenna]` of a block at each of the starts."""
        places, grids = pilot_places(self.layout), self.grids_at(starts)
        pilots = grids.reshape(*grids.shape[:2], -1)[..., places.elements[:, 0]]
        return np.moveaxis(pilots * places.inverse, 1, -1)

    def waveform(self, gains: Complex) -> Complex:
        """Return the FFT windows `[antenna, symbol, time]` that one block's gains stand for."""
        layout, places = self.layout, pilot_places(self.layout)
        grid = np.zeros((gains.shape[-1], layout.block_symbols, len(layout.subcarriers)), complex)
        pilots = np.moveaxis(gains, -1, 0) / places.inverse
        grid.reshape(len(grid), -1)[:, places.elements[:, 0]] = pilots
        return self.to_time(grid)

    def to_time(self, grid: Complex) -> Complex:
        """Turn a grid `[..., subcarrier]` back into the samples of its FFT windows."""
        layout = self.layout
        spectrum = np.zeros((*grid.shape[:-1], layout.fft_size), complex)
        spectrum[..., layout.subcarriers] = grid
        # An FFT window begins in the middle of the cyclic prefix.
        return np.roll(np.fft.ifft(spectrum), layout.cyclic_prefix // 2, axis=-1)

    def advanced(self, gains: Complex, delays: Real | float) -> Complex:
        """Remove a delay in samples from gains. It is one number, or one for each device."""
        slopes = np.reshape(delays, (-1, 1)) * self.frequencies
        return gains * np.exp(2j * np.pi * slopes)[..., None]

    def outside_cyclic_prefix(self, gains: Complex) -> Complex:
        """Return the gains' coefficients on the weak vectors of the delay basis."""
        return self.weak_vectors @ gains

    def misfit_of(self, gains: Complex) -> Real:
        """Return the mean power of those coefficients, over devices and antennas."""
        return power(self.outside_cyclic_prefix(gains)).mean(axis=(-3, -2, -1))


def phase_aligned(reference: Complex, gains: Complex) -> Complex:
    """Turn each device's `reference[device, pilot, antenna]` to the phase that it has in `gains`.

    A device's own CFO changes its phase from block to block, which is no fault.
    """
    products = (reference.conj() * gains).sum(axis=(-2, -1), keepdims=True)
    return reference * np.exp(1j * np.angle(products))


def difference(reference: Complex, gains: Complex) -> float:
    """Return the mean squared difference between two blocks, apart from each device's phase."""
    return float(power(gains - phase_aligned(reference, gains)).mean())
