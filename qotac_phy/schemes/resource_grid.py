"""What the receiver hands to a scheme, and what the scheme gives back.

The receiver ends with a resource grid, a channel estimate and the header. Both the grid and the
channel are whitened, so the noise on each antenna is independent and has unit variance.
"""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..dsp import Boolean, Complex, Integer, Real
from ..frame.layout import Layout
from ..plugins import Hook
from ..results import Cells, Flag


@dataclass(slots=True)
class ChannelEstimate:
    """The paper's H, on every subcarrier and in every payload symbol.

    Device k's channel in symbol t is Σ_j time_basis[k, t, j] · terms[k, j]. A static channel has
    one term, and its time basis is only the phase that the device's CFO causes.
    """

    #: `[device, term, antenna, subcarrier]`
    terms: Complex
    #: `[device, payload symbol, term]`
    time_basis: Complex
    #: `[device]`, the channel's power gain over the noise, averaged over antennas and subcarriers.
    snr: Real
    #: `[device, term, subcarrier]`, the part of `snr` that a term explains where its basis is 1.
    #: What the terms leave unexplained is the variance of the estimate's error.
    explained: Real
    #: `[device]`, by how many standard deviations the pilots' energy exceeds that of the noise.
    significance: Real
    #: `[device]`, the most likely maximum Doppler shift, which is 0 for a static channel.
    doppler_hz: Real
    #: Whether the channel fades faster than the pilots can follow.
    too_fast: bool
    #: `[subcarrier]`, the noise variance: 1, plus what is left of any spurs.
    noise_variance: Real
    #: `[subcarrier]`, by how much the noise variance may be higher without the pilots showing it.
    noise_margin: Real


@dataclass(slots=True)
class Header:
    """What the devices said about their burst, and which of them took part."""

    number: int
    #: How many rows of the burst hold readings. The others are padding.
    rows: int
    #: `[device]`, true for the devices whose pilots and header were received.
    heard: Boolean
    #: `[device]`, true for those of them that sent data. A precoder may mute a device.
    active: Boolean
    #: `[stream, device]`, the gains by which the devices have multiplied their values.
    gains: Real
    #: `[device]`, the precoding weights in use, and 0 for a device that was not heard.
    weights: Complex


@dataclass(slots=True)
class ReceivedGrid:
    """One burst, ready for a scheme. Payload symbols are all symbols that are not pilots."""

    layout: Layout
    #: `[antenna, payload symbol, subcarrier]`
    grid: Complex
    channel: ChannelEstimate
    header: Header
    #: A combiner to use in place of the MMSE combiner.
    combiner: Hook | None = None
    #: Whether the user has asked for the data's resource elements.
    keep_cells: bool = False


@dataclass(slots=True)
class GridOutput:
    """A scheme's results for one burst."""

    #: The columns of `Results`, each with one entry for each row that holds readings.
    columns: dict[str, Any]
    #: The predicted NMSE of f and g, or NaN if the scheme does not predict it.
    nmse: tuple[float, float]
    #: What the data show to be wrong with the burst.
    flags: list[Flag] = field(default_factory=list)
    #: True if no error bar could describe the results, so that they must be withheld.
    unusable: bool = False
    centred_sums: Real | None = None
    cells: Cells | None = None


class ElementModel(NamedTuple):
    """The model y = H s + w of some resource elements. Repeats count as further antennas."""

    #: `[element, N]` and `[element, N, K]`
    y: Complex
    H: Complex
    #: `[element]`
    noise_variance: Real
    #: `[element]`, what the error of H adds to the noise variance, for symbols of unit power.
    channel_error_variance: Real


class DataBlock(NamedTuple):
    """A burst's data symbols with their channel.

    A group is one OFDM symbol's worth of data. With spreading, it is sent in several repeats.
    """

    #: `[antenna, payload symbol, subcarrier]`
    grid: Complex
    #: `[group, repeat]`, the payload symbols that hold the data.
    symbols: Integer
    #: `[group, repeat, subcarrier]`, the scrambling sequence.
    signs: Real
    #: As in `ChannelEstimate`.
    terms: Complex
    #: `[device, group, repeat, term]`, including the spreading codes and the precoding weights.
    time_basis: Complex
    #: `[subcarrier]`
    noise_variance: Real
    #: `[group, subcarrier]`. A static channel has one row, which holds for all groups.
    channel_error_variance: Real

    @property
    def spare_antennas(self) -> int:
        """How many more antennas than devices there are, where repeats count as antennas."""
        return self.symbols.shape[1] * len(self.grid) - len(self.terms)

    def model(self, elements: Integer) -> ElementModel:
        """Return the model of the elements with these flat `[group, subcarrier]` indices."""
        y, H = self.observations(elements), self.channel(elements)
        return ElementModel(y, H, *self.variances(elements))

    def observations(self, elements: Integer) -> Complex:
        """Return only y of `model`."""
        group, subcarrier = np.divmod(elements, self.grid.shape[-1])
        antennas = self.symbols.shape[1] * len(self.grid)
        y = (
            self.grid[:, self.symbols[group], subcarrier[:, None]]
            * self.signs[group, :, subcarrier]
        )
        return y.transpose(1, 2, 0).reshape(len(elements), antennas)

    def channel(self, elements: Integer) -> Complex:
        """Return only H of `model`."""
        group, subcarrier = np.divmod(elements, self.grid.shape[-1])
        antennas = self.symbols.shape[1] * len(self.grid)
        terms = np.moveaxis(self.terms[..., subcarrier], -1, 0)
        H = self.time_basis[:, group].swapaxes(0, 1) @ terms
        return H.reshape(len(elements), len(self.terms), antennas).mT

    def variances(self, elements: Integer) -> tuple[Real, Real]:
        """Return only the two variances of `model`."""
        group, subcarrier = np.divmod(elements, self.grid.shape[-1])
        errors = self.channel_error_variance
        return self.noise_variance[subcarrier], errors[group % len(errors), subcarrier]


@lru_cache(maxsize=64)
def payload_symbols(layout: Layout) -> Integer:
    """Return the body symbols that are not pilots: first the header's, and then the data's."""
    return np.append(layout.header_symbols, layout.data_symbols)
