"""Turn what the pilots showed into the `Measurement` of a report, in the user's units."""

import math
from functools import lru_cache

import numpy as np

from ..dsp import Boolean, Complex, Real
from ..frame.layout import COMBS, Layout
from ..frame.training import sample_scale
from ..kernels.fft import angle_in_cycles, unit_phasor
from ..kernels.jit import kernel
from ..kernels.pilots import mix_antennas
from ..kernels.simd import ZERO, slices
from ..kernels.synchronisation import correlate_neighbours
from ..results import Measurement
from ..schemes.resource_grid import ChannelEstimate, Header
from .pilots import PilotAnalysis
from .thermal_noise import may_hold_distortion, thermal_snr


def measure(
    samples: Complex,
    rms: float,
    layout: Layout,
    signature_noise: float,
    pilots: PilotAnalysis,
    channel: ChannelEstimate,
    header: Header,
) -> Measurement:
    """Return a burst's measurement. Its `samples` were divided by `rms` when they were received."""
    noise, (sample_gain, units) = pilots.noise, _units(layout)
    gain = rms / sample_gain
    H, covariance = _in_received_units(
        channel.terms, channel.time_basis, noise.colourer, noise.shape, gain * noise.level**0.5
    )
    snr = channel.snr
    if may_hold_distortion(noise, signature_noise):
        snr = thermal_snr(samples, layout, pilots, H / gain, snr)
    by_device = _by_device(
        channel.terms, pilots.phases, snr, channel.doppler_hz, header.heard, units
    )
    return Measurement(
        heard=header.active,
        delay_samples=by_device[0],
        offset_hz=by_device[1],
        snr_db=by_device[2],
        doppler_hz=by_device[3],
        channel=H.swapaxes(0, 1),
        noise_covariance=covariance,
        clock_ppm=pilots.sync.sfo * 1e6,
    )


@lru_cache(maxsize=64)
def _units(layout: Layout) -> tuple[float, tuple[float, float, float]]:
    """Return the FFT's gain for a unit resource element, and the factors for `_by_device`."""
    duration = (layout.symbols - 1) * layout.symbol_samples / layout.profile.sample_rate
    # The SNR counts the energy of the cyclic prefix too.
    factors = -float(layout.segment), 1 / duration, layout.symbol_samples / layout.fft_size
    return layout.fft_size * sample_scale(layout), factors


@kernel
def _in_received_units(
    terms: Complex, time_basis: Complex, colourer: Complex, shape: Complex, noise_rms: float
) -> tuple[Complex, Complex]:
    """Return H `[device, antenna, subcarrier]` in mid-burst, and the noise's covariance.

    The whitening and the devices' own phases are undone.
    """
    devices, count, antennas, subcarriers = terms.shape
    H = terms
    if count > 1:
        H = np.empty((devices, 1, antennas, subcarriers), np.complex64)
        for k in range(devices):
            # The first term of the time basis is positive, so its phase is the device's own.
            middle = time_basis[k, time_basis.shape[1] // 2]
            turn = unit_phasor(-angle_in_cycles(middle[0]))
            for n in range(antennas):
                for c in slices(subcarriers):
                    total = ZERO
                    for j in range(count):
                        total += middle[j] * terms[k, j, n, c]
                    H[k, 0, n, c] = turn * total
    covariance = np.empty(shape.shape, np.complex64)
    for m in range(antennas):
        for n in range(antennas):
            covariance[m, n] = noise_rms**2 * shape[m, n]
    return mix_antennas(H, colourer, noise_rms)[:, 0], covariance


@kernel
def _by_device(
    terms: Complex,
    phases: Real,
    snr: Real,
    doppler_hz: Real,
    heard: Boolean,
    units: tuple[float, float, float],
) -> Real:
    """Return each device's delay, CFO, SNR in dB and Doppler shift, or NaN if it was not heard.

    The first three are `units` times the phase step of H from pilot to pilot, the change of the
    device's own phase, and its SNR.
    """
    out = np.empty((4, len(terms)))
    for k in range(len(terms)):
        # The two halves of the band are taken apart, because of the gap at DC.
        correlation = correlate_neighbours(terms[k, 0].ravel(), terms.shape[3] // 2, COMBS)
        out[0, k] = units[0] * angle_in_cycles(correlation)
        out[1, k] = units[1] * (phases[k, -1] - phases[k, 0])
        out[2, k], out[3, k] = 10 * math.log10(units[2] * snr[k]), doppler_hz[k]
        if not heard[k]:
            for row in range(len(out)):
                out[row, k] = math.nan
    return out
