"""Put into words what is wrong with a burst, and decide whether its rows may go out."""

import numpy as np

from ..dsp import Array, to_db
from ..frame.layout import VERSION, Layout
from ..results import Flag, Measurement
from .compute import Sums

CUT = Flag("cut", "the burst is cut short by lost samples or the capture's end")
CLIPPED = Flag("clipped", "the receiver clipped: lower its gain")
SWAPPED = Flag("swapped", "I and Q are swapped in the capture; they were swapped back")
UNREADABLE = Flag("header", "a preamble was found, but what follows is too weak or collided")
OTHER_PROFILE = Flag("other_profile", "the burst was sent under another profile")
OTHER_VERSION = Flag("other_version", f"the burst's frame format is not version {VERSION}")
UNDEFINED = Flag("undefined", "the function has no value over the devices that were heard")
_STRAY = Flag(
    "collided", "data came from a transmitter without pilots: a collision, or two devices "
    "with one number",
)  # fmt: skip

_NEAR_LIMIT = 0.85
_STALE_DEG = 20
# An error this large leaves a result little better than a guess from the prior.
_USELESS_NMSE = 0.5


def _names(devices: Array) -> str:
    return "device " + ", ".join(map(str, np.flatnonzero(devices).tolist()))


def device_flags(layout: Layout, seen: Measurement) -> list[Flag]:
    """Devices that are missing, or that near the limits of delay and offset."""
    flags = []
    if not seen.heard.all():
        missing = np.isnan(seen.snr_db)
        if missing.any():
            flags.append(Flag("silent", f"{_names(missing)} not heard: silent or out of step"))
        if (muted := ~seen.heard & ~missing).any():
            flags.append(Flag("cut_off", f"{_names(muted)} is under the precoder's cut-off"))
    delays, offsets = seen.delay_samples[seen.heard], np.abs(seen.offset_hz)
    spread, limit = np.ptp(delays) if len(delays) else 0, layout.max_delay_spread_samples
    if spread > _NEAR_LIMIT * limit:
        message = f"the devices arrive {spread:.1f} samples apart; the limit is {limit:.1f}"
        flags.append(Flag("delay", message))
    if (far := offsets > _NEAR_LIMIT * layout.max_offset_hz).any():
        message = f"is {offsets[far].max():.0f} Hz off; the limit is {layout.max_offset_hz:.0f}"
        flags.append(Flag("offset", f"{_names(far)} {message}"))
    return flags


def sum_flags(sums: Sums, b: int) -> tuple[list[Flag], bool]:
    """The flags on burst b's sums, and whether to withhold them."""
    flags = []
    nmse, checks, prior = (max(x[b].tolist()) for x in (sums.nmse, sums.check_factor, sums.prior_factor))
    if stray := sums.stray[b] > 3:
        flags.append(_STRAY)
    elif any(sums.uneven[b].tolist()):
        flags.append(Flag("collided", "part of the burst is hit by interference or a dropout"))
    if checks > 4:
        message = f"the check values are {to_db(checks):.0f} dB worse than the pilots predict"
        flags.append(Flag("checks", message))
    if prior > 4:
        message = f"the readings are unlike the profile's prior, which costs {to_db(prior):.0f} dB"
        flags.append(Flag("prior", message))
    if sums.misalignment_deg[b] > _STALE_DEG:
        message = f"the devices arrive {sums.misalignment_deg[b]:.0f}° out of phase"
        flags.append(Flag("stale", f"the precoding weights are stale or not yet set: {message}"))
    if nmse > _USELESS_NMSE:
        flags.append(Flag("weak", f"the predicted NMSE is only {to_db(nmse):.1f} dB"))
    return flags, bool(stray or (checks > 4 and nmse > _USELESS_NMSE) or not np.isfinite(nmse))
