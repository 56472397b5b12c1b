"""Analyse a burst's pilots: synchronisation, the channel's coefficients, noise and impairments."""

from dataclasses import dataclass

import numpy as np

from ..dsp import Complex, Real
from ..frame import training
from ..frame.layout import Layout
from ..kernels.pilots import multiply_by_comb, subtract_block_mean
from ..kernels.synchronisation import remove_phases
from .delay_basis import delay_basis
from .doppler import at_block_middles, is_moving
from .impairments.dc_and_iq import DcAndIq, estimate_dc_and_iq
from .impairments.spur_detection import detect_spurs
from .impairments.spurs import SpurResidual
from .noise import Noise, estimate_noise
from .ofdm import Sync
from .pilot_gains import pilot_gains, pilot_places
from .synchronise import constant_cfo_phases, device_phases, synchronise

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
    #: `[device, vector, block, antenna]`, the gains in the delay basis, without the rotation. For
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
    def has_spurs(self) -> bool:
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
    antennas, basis, symbols = len(samples), delay_basis(layout), pilot_places(layout).symbols

    def whitened(gains: Complex) -> Complex:
        if known_noise is None or known_noise.whitener is None:
            return gains
        return known_noise.whiten(gains[..., :antennas], axis=-1)

    sync = synchronise(layout, coarse, whitened(pilot_gains(samples, layout, coarse)[1]))
    grid, gains = pilot_gains(samples, layout, sync, regressors=True)

    # A static channel is the same in every pilot block, once each device's phase is removed.
    phases = device_phases(layout, whitened(gains), antennas)
    aligned, rotation = remove_phases(gains, phases, symbols)
    coefficients = multiply_by_comb(basis.vectors, aligned, 0)
    channel, residual, residual_energy, energy = subtract_block_mean(
        coefficients, basis.used, antennas
    )
    floor = energy * _NOISE_FLOOR / (antennas * gains.shape[1])
    explained = basis.used

    if moving := is_moving(layout, residual_energy, antennas):
        phases = constant_cfo_phases(layout, phases)
        aligned, rotation = remove_phases(gains, phases, symbols)
        by_block = multiply_by_comb(basis.vectors, at_block_middles(layout, aligned), 0)
        channel = np.ascontiguousarray(by_block[:, : basis.used, :, :antennas])
        residual = subtract_block_mean(by_block, basis.used, antennas)[1][:, basis.strong :]
        explained += basis.strong * (gains.shape[2] - 1)

    # What the channel does not explain gives the noise and the impairments.
    residual = np.ascontiguousarray(residual).reshape(-1, residual.shape[-1])
    freedom = layout.devices * (gains.shape[1] * gains.shape[2] - explained)
    pilot_power = training.pilot_amplitude(layout) ** 2
    noise = estimate_noise(residual, antennas, freedom, pilot_power, floor + 1e-20)
    spur_power = detect_spurs(layout, grid[:antennas], coefficients, noise)
    dc_and_iq = estimate_dc_and_iq(residual, freedom)
    return PilotAnalysis(sync, phases, rotation, moving, channel, noise, spur_power, dc_and_iq)
