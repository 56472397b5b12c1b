"""Flags for what the pilots and the header show. The table of all flags is in `flags.py`."""

from collections.abc import Iterator

import numpy as np

from .. import flags
from ..dsp import Boolean, energy
from ..frame.layout import Layout
from ..results import Flag, Measurement
from ..schemes.resource_grid import ChannelEstimate, Header
from .noise import Noise

# A delay or a CFO is flagged from this share of its limit on.
_NEAR_LIMIT = 0.85
# Fading also changes a device's phase. So a CFO counts only if it is this many times the device's
# Doppler shift. The value is empirical, and `test_a_cfo_is_told_from_fading` checks it.
_CFO_OVER_DOPPLER = 3
# Noise matters if it is less than 17 dB under the received data.
_STRONG_NOISE = 0.02
# The noise has risen during the burst if the pilots show 7 dB more than the signature did. The
# signature has 48 samples of it for each antenna, so chance does not explain that.
_SUDDEN_RISE = 5
# Noise comes from one direction if its correlation matrix has an eigenvalue under this.
_DIRECTIONAL = 0.1


def _names(devices: Boolean) -> str:
    return "device " + ", ".join(map(str, np.flatnonzero(devices).tolist()))


def motion_flags(layout: Layout, channel: ChannelEstimate) -> Iterator[Flag]:
    """Flag fading that is too fast for the pilots."""
    if channel.too_fast:
        shift, limit = channel.snr @ channel.doppler_hz / channel.snr.sum(), layout.max_doppler_hz
        message = f"a Doppler shift of about {shift:.0f} Hz; the limit is {limit:.0f}"
        yield flags.MOTION(f"the channel fades too fast to follow: {message}")


def noise_flags(noise: Noise, early_noise: float, measured: Measurement) -> Iterator[Flag]:
    """Flag noise that is strong enough to matter and is not thermal.

    `early_noise` is its level in the signature.
    """
    sudden = noise.level > _SUDDEN_RISE * early_noise
    if not (sudden or noise.coloured):
        return
    signal = energy(measured.channel).sum() / measured.channel.shape[2]
    if measured.noise_covariance.trace().real <= _STRONG_NOISE * signal:
        return
    if sudden:
        causes = "a collision, lost samples, a device out of step, and too long a delay spread"
        yield flags.COLLIDED(f"the pilots are disturbed. The likely causes are {causes}")
        return
    # Unequal antennas colour the noise too, but they leave it uncorrelated.
    levels = noise.shape.diagonal().real
    if np.linalg.eigvalsh(noise.shape / np.sqrt(np.outer(levels, levels)))[0] < _DIRECTIONAL:
        message = "another transmitter, a spur, or a device out of step"
        yield flags.INTERFERENCE(f"noise comes from one direction: {message}")


def device_flags(layout: Layout, header: Header, measured: Measurement) -> Iterator[Flag]:
    """Flag devices that are missing, or whose delay or CFO is near its limit."""
    delays, cfos_hz = measured.delay_samples.tolist(), measured.offset_hz.tolist()
    if not all(header.active.tolist()):
        delays = measured.delay_samples[header.heard].tolist()
        cfos_hz = measured.offset_hz[header.heard].tolist()
        if not header.heard.all():
            yield flags.SILENT(f"{_names(~header.heard)} not heard: silent or out of step")
        if (muted := header.heard & ~header.active).any():
            yield flags.CUT_OFF(f"{_names(muted)} is under the precoder's cut-off")

    spread, limit = max(delays) - min(delays), layout.max_delay_spread_samples
    if spread > _NEAR_LIMIT * limit:
        yield flags.DELAY(
            f"the devices arrive {spread:.1f} samples apart; the limit is {limit:.1f}"
        )

    limit = layout.max_offset_hz
    if max(map(abs, cfos_hz)) > _NEAR_LIMIT * limit:
        sizes = np.abs(measured.offset_hz)
        far = sizes > np.maximum(_NEAR_LIMIT * limit, _CFO_OVER_DOPPLER * measured.doppler_hz)
        if far.any():
            message = f"is {sizes[far].max():.0f} Hz off; the limit is {limit:.0f}"
            yield flags.OFFSET(f"{_names(far)} {message}")
