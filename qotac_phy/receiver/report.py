"""Write the report on one burst: its measurements, its flags and its rows."""

from .. import flags
from ..frame.layout import Layout
from ..kernels.arrays import label_rows
from ..results import Burst, Flag, Results
from ..schemes.resource_grid import ChannelEstimate, GridOutput, Header
from .acquire import Preamble, Signature
from .diagnose import device_flags, motion_flags, noise_flags
from .exact import flag_failures
from .measurement import measure
from .ofdm import Sync
from .pilots import PilotAnalysis
from .windows import Window

# Noise gives a preamble fit near 0.5. Without a header, only a better fit tells a lost burst from
# a false alarm. `test_noise_spurs_and_other_ofdm_give_nothing` checks the value.
_LIKELY_FIT = 0.6

_CUT = flags.CUT("the burst is cut short by lost samples or the capture's end")
_CLIPPED = flags.CLIPPED("the receiver clipped: lower its gain")
_FOREIGN = flags.OTHER_PROFILE.code, flags.OTHER_VERSION.code


def _extent(window: Window, layout: Layout, sync: Sync) -> tuple[float, bool]:
    """Return where the burst starts in the stream, and whether its end is missing."""
    start = sync.start(layout)
    end = start + (1 + sync.sfo) * layout.burst_samples
    return window.start + start, end - layout.cyclic_prefix > window.valid_samples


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
    measurement = measure(
        preamble.samples, window.rms, layout, signature.noise, pilots, channel, header
    )
    found = (
        *([_CUT] if cut else ()),
        *motion_flags(layout, channel),
        *(() if cut else output.flags),
        *_sample_flags(window, preamble),
        *noise_flags(pilots.noise, signature.noise, measurement),
        *device_flags(layout, header, measurement),
    )
    severity = flags.severity_of(found)
    delivered = severity < flags.Severity.WITHHELD and not output.unusable
    labels = header.number, sum(header.active.tolist()), int(severity >= flags.Severity.FLAGGED)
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
    labels = number, 0, int(severity >= flags.Severity.FLAGGED)
    return Burst(
        position=position,
        offset_hz=sync.cfo * layout.profile.sample_rate,
        number=number,
        flags=found,
        results=_rows(layout, labels, rows, output) if delivered else Results(),
        nmse=output.nmse if delivered else None,
    )


def _rows(layout: Layout, labels: tuple[int, int, int], rows: int, output: GridOutput) -> Results:
    """Return the rows. `labels` has their burst number, their number of devices and `flagged`."""
    own = label_rows(rows, labels[0] * layout.profile.rows_per_burst, labels)
    return Results(index=own[0], burst=own[1], devices=own[2], flagged=own[3], **output.columns)
