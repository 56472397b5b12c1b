"""The null resource elements of a burst, in which the devices send nothing.

A spur is easy to see there, whatever the channels and the readings are. There are two kinds:

- The unused subcarriers of the signature, of the header symbols and of the pilot symbols.
- The null space of each pilot comb. A channel whose delays fit in the cyclic prefix spans only a
  subspace of the comb, so a projection removes the pilots without any knowledge of the channel.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...dsp import Complex, Integer, Real, phasor
from ...frame import training
from ...frame.layout import COMBS, Layout
from ...kernels.jit import kernel
from ...kernels.spurs import fill_responses, remove_pilots
from ..ofdm import Sync, demodulate

# An eigenvector of the channel's covariance counts as null if its eigenvalue is below this. The
# mean eigenvalue is 1. This is empirical: see test_multipath_does_not_disturb_the_cancellation.
_NULL_EIGENVALUE = 0.002
# This share of the signal's power is expected in the null resource elements, and it counts as
# noise. This is empirical: see test_a_burst_without_noise_has_no_spur.
_DISTORTION = 2e-5


class NullGrid(NamedTuple):
    """Where the null resource elements of a layout are.

    In this folder, a *window* is the FFT window of one symbol, and not that of a whole burst.
    """

    #: `[window]`, the nominal starts of the pilot symbols, the header symbols and the signature.
    starts: Real
    #: The time from the earliest window to the latest, in samples.
    span: float
    #: `[window, subcarrier]`, 0 where the header or the signature may be sent, and 1 elsewhere.
    #: It is 1 on the pilots too, because the projection removes those.
    mask: Real
    #: `[comb, vector, pilot]`, an orthonormal basis of the null space of each comb.
    null_basis: Real
    #: The number of null resource elements, in total and for each subcarrier. A pilot counts as
    #: the fraction of it that lies in the null space.
    total_count: int
    count_per_subcarrier: Real
    #: `[device, block, pilot]`, the window of each pilot.
    pilot_windows: Integer
    #: `[device, block, pilot]`, each pilot's flat index into `[window, subcarrier]`.
    pilot_indices: Integer
    #: `[device, block, pilot]`, each pilot's flat index into `rotation[device, symbol]`.
    rotation_indices: Integer
    #: `[device, 1, pilot]`, the frequency of each pilot, in cycles per sample.
    pilot_frequencies: Real
    #: `[device, 1, pilot]`, the unit phasor that undoes the phase with which each pilot is sent.
    pilot_conjugates: Complex


@lru_cache(maxsize=64)
def null_grid(layout: Layout) -> NullGrid:
    """Find the null resource elements of a layout."""
    subcarriers, combs = layout.subcarriers, layout.device_combs
    pilot_mask = np.ones((layout.pilot_symbols.size, len(subcarriers)))
    word_mask = np.ones((layout.word_symbols, len(subcarriers)))
    word_mask[layout.hops(layout.word_symbols), combs] = 0
    if layout.fft_size > 128 and layout.devices < COMBS:
        # The transmitter clips the peaks of a long header symbol, and the distortion falls on the
        # rest of the device's comb. So only the combs without a device are used, if there are any.
        word_mask[:, combs] = 0
    signature_mask = training.announcement(layout, 0)[1] == 0
    mask = np.vstack([pilot_mask, *[word_mask] * layout.words, signature_mask])
    symbols = np.append(layout.pilot_symbols, layout.header_symbols)
    starts = np.append(layout.symbol_starts(symbols), layout.body_start - layout.fft_size)
    has_nulls = mask.any(axis=1)
    starts, mask = starts[has_nulls].astype(float), mask[has_nulls].astype(np.float32)

    devices, blocks = np.arange(layout.devices), np.arange(len(layout.pilot_symbols))
    windows = layout.block_symbols * blocks[:, None] + layout.hops(layout.block_symbols)[:, None]
    indices = windows * len(subcarriers) + combs[:, None]
    pilots = training.pilots(layout)[combs][:, None]
    null_basis = _null_basis(layout)
    fractions = mask.copy()
    fractions.reshape(-1)[indices] = np.square(null_basis).sum(axis=1)[devices % COMBS, None]
    return NullGrid(
        starts=starts,
        span=float(np.ptp(starts)),
        mask=mask,
        null_basis=null_basis,
        total_count=round(fractions.sum()),
        count_per_subcarrier=fractions.sum(axis=0),
        pilot_windows=windows,
        pilot_indices=np.ascontiguousarray(indices),
        rotation_indices=layout.symbols * devices[:, None, None] + symbols[windows],
        pilot_frequencies=subcarriers[combs][:, None] / layout.fft_size,
        pilot_conjugates=pilots.conj() / np.abs(pilots),
    )


def _null_basis(layout: Layout) -> Real:
    """Return the weakest eigenvectors of a channel with uniform delays over the cyclic prefix."""
    combs = layout.subcarriers[layout.combs[: layout.devices]]
    distance = combs[:, :, None] - combs[:, None, :]
    values, vectors = np.linalg.eigh(np.sinc(distance * layout.cyclic_prefix / layout.fft_size))
    count = (values <= _NULL_EIGENVALUE).sum(axis=1).min()
    return vectors[..., :count].mT.astype(np.float32, order="C")


class SpurModel(NamedTuple):
    """All that a spur's response in one burst depends on. See `fill_spur_rows`."""

    #: As in `NullElements`.
    centres: Real
    #: As in `Layout`.
    subcarriers: Integer
    fft_size: int
    #: As in `NullGrid`.
    mask: Real
    pilot_indices: Integer
    #: `[device, block, pilot]`, the unit phasor that undoes all known phases of each pilot.
    pilot_phasors: Complex
    #: As in `NullGrid`.
    null_basis: Real


@kernel
def fill_spur_rows(model: SpurModel, frequencies: Real, out: Complex, derivatives: Complex) -> None:
    """Fill `out` with `NullElements.responses`, and `derivatives` with their derivatives."""
    fill_responses(
        frequencies, model.centres, model.subcarriers, model.fft_size, model.mask, out, derivatives
    )
    for rows in out, derivatives:
        remove_pilots(rows, model.pilot_indices, model.pilot_phasors, model.null_basis)


class NullElements:
    """The null resource elements of one burst.

    An `element` axis is `[window, subcarrier]`, flattened. It holds 0 where the mask is 0.
    """

    def __init__(self, samples: Complex, layout: Layout, sync: Sync, rotation: Complex) -> None:
        grid, size = null_grid(layout), layout.fft_size
        self.layout, self.grid = layout, grid
        # Each window begins in the middle of the cyclic prefix, and lies inside the samples.
        starts = sync.locate(layout, grid.starts)
        first = np.rint(starts - layout.cyclic_prefix / 2)
        #: `[window]`, the time of each window's centre, counted from the first of the samples.
        self.centres = np.minimum(np.maximum(first, 0), samples.shape[1] - size) + (size - 1) / 2

        # The phases are measured at the centre of each window, and not at the start of the symbol,
        # because a spur's response is simplest there. The pilots then have a known phase slope.
        # `demodulate` begins each window half a cyclic prefix before the given time. So a prefix of
        # one sample less than the FFT size centres the window on that time.
        elements = demodulate(samples, layout, Sync(0.0, sync.cfo, 0.0), self.centres, size - 1)
        slope = phasor((starts - self.centres).take(grid.pilot_windows) * grid.pilot_frequencies)
        phases = grid.pilot_conjugates * slope * rotation.take(grid.rotation_indices).conj()
        pilots = grid.pilot_indices, phases, grid.null_basis
        self.model = SpurModel(self.centres, layout.subcarriers, size, grid.mask, *pilots)

        signal = elements.reshape(len(samples), -1)
        share = _DISTORTION * grid.total_count / grid.mask.size
        #: `[antenna, antenna]`, the covariance of the distortion, summed over the null elements.
        self.distortion = signal @ signal.conj().T * share
        #: `[antenna, element]`, what was received.
        self.observed = signal * grid.mask.ravel()
        remove_pilots(self.observed, *pilots)

    def responses(self, frequencies: Real) -> Complex:
        """Return what spurs of unit amplitude would give, `[spur, element]`.

        The frequencies are in cycles per sample, and relative to the burst's CFO.
        """
        out = np.empty((len(frequencies), self.grid.mask.size), np.complex64)
        fill_spur_rows(self.model, frequencies, out, out[:0])
        return out
