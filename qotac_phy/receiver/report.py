"""Write the report on one burst: its measurements, its flags and its rows."""

from functools import lru_cache

import numpy as np

from .. import flags
from ..dsp import Complex, Real
from ..frame.layout import COMBS, Layout
from ..frame.training import sample_scale
from ..kernels.synchronisation import measure_devices
from ..results import Burst, Flag, Measurement, Results
from ..schemes.resource_grid import ChannelEstimate, GridOutput, Header
from .acquire import Preamble, Signature
from .diagnose import device_flags, motion_flags, noise_flags
from .exact import flag_failures
from .ofdm import Sync
from .pilots import PilotAnalysis
from .thermal_noise import may_hold_distortion, thermal_snr
from .windows import Window

# Noise gives a preamble fit near 0.5. Without a header, only a better fit tells a lost burst from
# a false alarm. `test_noise_spurs_and_other_ofdm_give_nothing` checks the value.
_LIKELY_FIT = 0.6

_CUT = flags.CUT("the burst is cut short by lost samples or the capture's end")
_CLIPPED = flags.CLIPPED("the receiver clipped: lower its gain")
_FOREIGN = flags.OTHER_PROFILE.code, flags.OTHER_VERSION.code


def _extent(window: Window, layout: Layout, sync: Sync) -> tuple[float, bool]:
    """Return where the burst starts in the stream, and whether its end is missing."""
    slip = sync.sfo * layout.burst_samples / 2
    end = sync.timing + slip + layout.burst_samples
    return window.start + sync.timing - slip, end - layout.cyclic_prefix > window.valid_samples


def _sample_flags(window: Window, preamble: Preamble) -> list[Flag]:
    found = [_CLIPPED] * window.clipped
    if preamble.swapped:
        names = "on antenna " + ", ".join(map(str, preamble.swapped))
        where = "in the capture" if len(preamble.swapped) == len(window.samples) else names
        found.append(flags.SWAPPED(f"I and Q are swapped {where}; they were swapped back"))
    return found


def rejected(
    window: Window,
    layout: Layout,
    preamble: Preamble,
    sync: Sync,
    reason: Flag,
    fit_needed: float = _LIKELY_FIT,
) -> Burst | None:
    """Report a burst whose signature or header failed. Return None if it may be only noise."""
    if preamble.fit <= fit_needed:
        return None
    position, cut = _extent(window, layout, sync)
    reason = _CUT if cut and reason.code not in _FOREIGN else reason
    found = (reason, *_sample_flags(window, preamble))
    return Burst(position=position, offset_hz=sync.cfo * layout.profile.sample_rate, flags=found)


def report(
    window: Window,
    layout: Layout,
    preamble: Preamble,
    signature: Signature,
    pilots: PilotAnalysis,
    channel: ChannelEstimate,
    header: Header,
    output: GridOutput,
) -> Burst:
    """Report a burst that went through every stage."""
    position, cut = _extent(window, layout, pilots.sync)
    H = _channel_in_mid_burst(pilots, channel)
    snr = channel.snr
    if may_hold_distortion(pilots.noise, signature.noise):
        snr = thermal_snr(preamble.samples, layout, pilots, H, snr)
    measurement = _measurement(window, layout, pilots, channel, header, H, snr)
    signal = float(np.vdot(H, H).real) / H[0].size
    found = (
        *[_CUT] * cut,
        *motion_flags(layout, channel),
        *(() if cut else output.flags),
        *_sample_flags(window, preamble),
        *noise_flags(pilots.noise, signature.noise, signal),
        *device_flags(layout, header, measurement),
    )
    severity = flags.severity_of(found)
    delivered = severity < flags.Severity.WITHHELD and not output.unusable
    labels = header.number, sum(header.active.tolist()), severity >= flags.Severity.FLAGGED
    burst = Burst(
        position=position,
        offset_hz=pilots.sync.cfo * layout.profile.sample_rate,
        number=header.number,
        flags=found,
        measurement=measurement,
        results=_rows(layout, labels, header.rows, output) if delivered else Results(),
        nmse=output.nmse if delivered else None,
        cells=output.cells,
        centred_sums=output.centred_sums if delivered else None,
    )
    return flag_failures(layout.profile, burst)


def report_without_pilots(
    window: Window,
    layout: Layout,
    preamble: Preamble,
    sync: Sync,
    number: int,
    rows: int,
    output: GridOutput,
) -> Burst:
    """Report a non-coherent burst. It has no measurement, and its number of devices is unknown."""
    position, cut = _extent(window, layout, sync)
    found = (*([_CUT] if cut else output.flags), *_sample_flags(window, preamble))
    severity = flags.severity_of(found)
    delivered = severity < flags.Severity.WITHHELD
    labels = number, 0, severity >= flags.Severity.FLAGGED
    return Burst(
        position=position,
        offset_hz=sync.cfo * layout.profile.sample_rate,
        number=number,
        flags=found,
        results=_rows(layout, labels, rows, output) if delivered else Results(),
        nmse=output.nmse if delivered else None,
    )


def _rows(layout: Layout, labels: tuple[int, int, bool], rows: int, output: GridOutput) -> Results:
    """Return the rows. `labels` has their burst number, their number of devices and `flagged`."""
    first = labels[0] * layout.profile.rows_per_burst
    constant = np.array(labels).repeat(rows)
    burst, devices, marks = constant[:rows], constant[rows : 2 * rows], constant[2 * rows :]
    index = np.arange(first, first + rows)
    return Results(index=index, burst=burst, devices=devices, flagged=marks, **output.columns)


def _channel_in_mid_burst(pilots: PilotAnalysis, channel: ChannelEstimate) -> Complex:
    """Return H `[device, antenna, subcarrier]` without the whitening and the devices' phases."""
    H = channel.terms[:, 0]
    if pilots.moving:
        middle = channel.time_basis[:, channel.time_basis.shape[1] // 2]
        # The first term of the time basis is positive, so its phase is the device's own.
        weights = middle * np.exp(-1j * np.angle(middle[:, :1]))
        H = (weights[:, None] @ channel.terms.reshape(*middle.shape, -1)).reshape(H.shape)
    if pilots.noise.colourer is None:
        return H * pilots.noise.level**0.5
    return pilots.noise.colourer @ H


@lru_cache(maxsize=64)
def _units(layout: Layout) -> tuple[Real, float]:
    """Return the factors for `measure_devices`, and the FFT's gain for a unit resource element."""
    duration = (layout.symbols - 1) * layout.symbol_samples / layout.profile.sample_rate
    # The SNR counts the energy of the cyclic prefix too.
    factors = np.array([-layout.segment, 1 / duration, layout.symbol_samples / layout.fft_size])
    return factors, layout.fft_size * sample_scale(layout)


def _measurement(
    window: Window,
    layout: Layout,
    pilots: PilotAnalysis,
    channel: ChannelEstimate,
    header: Header,
    H: Complex,
    snr: Real,
) -> Measurement:
    halves = np.ascontiguousarray(channel.terms[:, 0]).reshape(len(H), -1, H.shape[-1] // 2)
    units, sample_gain = _units(layout)
    by_device = measure_devices(
        halves, pilots.phases, snr, channel.doppler_hz, header.heard, COMBS, units
    )
    scale = window.rms / sample_gain
    return Measurement(
        heard=header.active,
        delay_samples=by_device[0],
        offset_hz=by_device[1],
        snr_db=by_device[2],
        doppler_hz=by_device[3],
        channel=(H * scale).swapaxes(0, 1),
        noise_covariance=pilots.noise.covariance * scale**2,
        clock_ppm=pilots.sync.sfo * 1e6,
    )
