"""Analyse a burst's pilots: synchronisation, the channel's coefficients, noise and impairments."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from ..dsp import Complex, Integer, Real
from ..frame import training
from ..frame.layout import Layout
from ..kernels.jit import kernel
from ..kernels.pilots import mix_antennas, multiply_by_comb, split_off_channel
from ..kernels.synchronisation import gather_pilots, interpolate_phases, remove_phases
from .delay_basis import DelayBasis, delay_basis
from .doppler import at_block_middles, interpolators, is_moving
from .impairments.dc_and_iq import DcAndIq, fit_dc_and_iq, significant_dc_and_iq
from .impairments.spur_detection import detect_spurs
from .impairments.spurs import SpurResidual
from .noise import WHITE, Noise, coloured_noise, sample_covariance, white_limit, white_noise
from .ofdm import Sync
from .pilot_gains import PilotPlaces, demodulate_pilots, pilot_places
from .synchronise import step_shares, straighten, synchronise

# Single precision cannot use a noise variance that is further below the channel's power than this.
_NOISE_FLOOR = 2e-7


@dataclass(slots=True)
class PilotAnalysis:
    """All that the pilots show."""

    sync: Sync
    #: `[device, symbol]`, each device's own phase, in cycles and as a unit phasor.
    phases: Real
    rotation: Complex
    #: Whether the channel fades within the burst.
    moving: bool
    #: `[device, block, antenna, vector]`, the gains in the delay basis, without the rotation. For
    #: a static channel there is one block, which is the mean of all.
    coefficients: Complex
    noise: Noise
    #: `[subcarrier]`, the power of spurs over that of the noise, or None if none stands out.
    spur_power: Real | None
    #: The receiving radio's DC offset and IQ imbalance, or None if neither is significant.
    dc_and_iq: DcAndIq | None
    #: What is left of the spurs that were cancelled before this analysis, if any.
    spur_residual: SpurResidual | None = None

    @property
    def may_have_spurs(self) -> bool:
        """Whether spurs are worth a search. A strong one may show only as coloured noise."""
        return self.spur_power is not None or self.noise.coloured

    @property
    def has_dc_or_iq_imbalance(self) -> bool:
        """Whether the receiving radio's DC offset or IQ imbalance is worth correcting."""
        return self.dc_and_iq is not None


def analyse_pilots(
    samples: Complex, layout: Layout, coarse: Sync, known_noise: Noise | None = None
) -> PilotAnalysis:
    """Synchronise on the pilots, and split them into the channel and the rest.

    Parameters:
        samples: `[antenna, time]`, the window that holds the burst.
        layout: The burst's layout.
        coarse: The synchronisation so far.
        known_noise: The noise from an earlier analysis. If it is coloured, it is whitened first,
            so that an interferer does not disturb the synchronisation.
    """
    whitener = WHITE if known_noise is None else known_noise.whitener
    sync = synchronise(samples, layout, coarse, whitener)
    grid = demodulate_pilots(samples, layout, sync, regressors=True)
    tables = _tables(layout, len(samples))
    fit = static = _fit_channel(grid, whitener, False, *tables)
    if static.fading_found:
        fit = _fit_channel(grid, whitener, True, *tables)

    # What the channel does not explain gives the noise and the impairments.
    pilot_power, floor = training.pilot_amplitude(layout) ** 2, _NOISE_FLOOR * static.power + 1e-20
    if fit.covariance is None:
        noise = white_noise(max(fit.variance * pilot_power, floor), len(samples))
    else:
        noise = coloured_noise(fit.covariance, fit.freedom, pilot_power, floor)
    spur_power = detect_spurs(layout, grid, static.weak, noise)
    dc_and_iq = None if fit.dc_and_iq is None else significant_dc_and_iq(fit.dc_and_iq, fit.freedom)
    moving = static.fading_found
    return PilotAnalysis(
        sync, fit.phases, fit.rotation, moving, fit.channel, noise, spur_power, dc_and_iq
    )


class _Fit(NamedTuple):
    #: As in `PilotAnalysis`, where `channel` is called `coefficients`.
    phases: Real
    rotation: Complex
    channel: Complex
    #: The channel's power gain, summed over the devices.
    power: float
    #: Whether the channel changes between the pilot blocks by more than the noise explains.
    fading_found: bool
    #: `[device, block, antenna, pilot]`, the part of the gains on the weak vectors of the delay
    #: basis. A channel has almost no power there, so this shows spurs.
    weak: Complex
    #: The residual's degrees of freedom, and results of `sample_covariance` and `fit_dc_and_iq`.
    freedom: int
    variance: float
    covariance: Complex | None
    dc_and_iq: Complex | None


@lru_cache(maxsize=64)
def _tables(
    layout: Layout, antennas: int
) -> tuple[float, PilotPlaces, DelayBasis, Real, Real, Integer]:
    """Return the arguments of `_fit_channel` that are the same for every burst."""
    places, basis, shares = pilot_places(layout), delay_basis(layout), step_shares(layout)
    return white_limit(antennas), places, basis, shares, *interpolators(layout)


@kernel
def _fit_channel(
    grid: Complex,
    whitener: Complex,
    allow_fading: bool,
    limit: float,
    places: PilotPlaces,
    basis: DelayBasis,
    shares: Real,
    filters: Real,
    hops: Integer,
) -> _Fit:
    """Split the pilot gains into a channel and a residual.

    Parameters:
        grid: `[row, symbol, subcarrier]`, the pilot symbols. Its 2N + 1 rows are the N antennas,
            their N conjugates, and a constant. The last N + 1 go through the same steps as the
            antennas, and so they show what IQ imbalance and a DC offset would leave behind.
        whitener: `[antenna, antenna]`, or an empty matrix for white noise.
        allow_fading: If false, the channel is taken to be the same in all pilot blocks.
        limit: The limit of the test for white noise, from `white_limit`.
        places: Where the pilots are.
        basis: The delay basis.
        shares: How phases are interpolated between the blocks, from `step_shares`.
        filters: How fading gains are interpolated within a block, from `interpolators`.
        hops: The symbol of its block in which each pilot is sent, from `interpolators`.
    """
    gains, antennas = gather_pilots(grid, places.elements, places.inverse), len(grid) // 2
    devices, blocks, rows, pilots = gains.shape

    # A static channel is the same in every pilot block, once each device's phase is removed.
    whitened = mix_antennas(gains, whitener, 1.0) if len(whitener) else gains
    phases = interpolate_phases(whitened, antennas, shares)
    if allow_fading:
        straighten(phases)
    rotation = remove_phases(gains, phases, places.symbols)
    if allow_fading and len(filters) > 1:
        gains = at_block_middles(gains, filters, hops)

    # The channel lies in the first vectors of the delay basis. If it fades, the coefficients of the
    # strong vectors may differ from block to block.
    coefficients = multiply_by_comb(gains, rows, 0, basis.vectors)
    weak = multiply_by_comb(coefficients, antennas, basis.strong, basis.weak_to_pilots)
    changing = basis.strong if allow_fading else 0
    channel, rest, energy = split_off_channel(coefficients, basis.used_mask, antennas, changing)
    residual = coefficients  # The channel has been subtracted from them in place.
    fading = is_moving(rest, basis, blocks, devices * antennas)

    freedom = devices * (blocks * pilots - basis.used - changing * (blocks - 1))
    variance, covariance = sample_covariance(residual, antennas, freedom, limit)
    dc_and_iq, power = fit_dc_and_iq(residual, freedom), energy / (antennas * pilots)
    return _Fit(
        phases, rotation, channel, power, fading, weak, freedom, variance, covariance, dc_and_iq
    )
