"""Try the downlink of a bench, with all radios receiving and transmitting at once."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing

from ...profile import Profile
from ...radio.base import RadioSettings
from ...radio.connect import open_source
from .downlink import Broadcaster, Downlink
from .follower import Follower
from .message import Beacon
from .pool import FollowerThread
from .settings import check_duplex, is_pluto

# Below this SNR, a noticeable share of the beacons fails the CRC.
_LOW_SNR_DB = 8.0
# The devices get this long to open their radios and to hear the beacon.
_START_S = 3.0
_DUPLEX_ADVICE = "Lower sample_rate or the number of channels, and use a USB port without a hub"

Finding = tuple[str, str, str]


def _duplex(name: str, overflows: int, underflows: int) -> Finding:
    text = f"{overflows} overflow(s) and {underflows} underflow(s) with both directions open"
    if overflows or underflows:
        return f"{name} duplex", "fault", f"{text}. {_DUPLEX_ADVICE}"
    return f"{name} duplex", "ok", text


def _device_findings(name: str, follower: Follower, error: Exception | None) -> Iterator[Finding]:
    status, subject = follower.status, f"{name} downlink"
    if error is not None:
        yield subject, "fault", str(error).removeprefix(f"{name}: ")
    elif status.snr_db is None:
        yield subject, "fault", "hears no beacon. Check its receive port and downlink_gain_db"
    else:
        text = f"hears the beacon at {status.snr_db:.0f} dB; crystal {status.crystal_ppm:+.2f} ppm"
        weak = status.snr_db < _LOW_SNR_DB
        yield subject, "note" if weak else "ok", text + ". Raise downlink_gain_db" * weak
        yield _duplex(name, status.overflows, status.underflows)


def check_downlink(
    profile: Profile, access_point: RadioSettings, devices: Sequence[RadioSettings], seconds: float
) -> list[Finding]:
    """Send beacons that grant nothing. Return each finding's subject, outcome and text."""
    followers = [Follower(profile, 0, None, timed=not is_pluto(radio)) for radio in devices]
    downlink = Downlink(profile, b"", lambda number, run_id: Beacon(run_id=run_id, number=number))
    with ExitStack() as stack:
        threads = [
            stack.enter_context(closing(FollowerThread(follower, radio)))
            for follower, radio in zip(followers, devices, strict=True)
        ]
        source = stack.enter_context(open_source(access_point, profile))
        check_duplex(access_point, source)
        broadcaster = Broadcaster(profile, access_point, source, downlink)
        stack.callback(broadcaster.close)
        began, heard_at = time.monotonic(), None
        while True:
            now_s = source.read().end / profile.sample_rate
            broadcaster.keep_running()
            pairs = zip(followers, threads, strict=True)
            ready = broadcaster.on_air and all(f.status.beacons or t.error for f, t in pairs)
            if heard_at is None and (ready or min(now_s, time.monotonic() - began) > _START_S):
                heard_at = now_s
            if heard_at is not None and now_s - heard_at > seconds:
                break
        findings = [_duplex(access_point.radio, source.overflows, broadcaster.underflows)]
        for radio, follower, thread in zip(devices, followers, threads, strict=True):
            findings += _device_findings(radio.radio, follower, thread.error)
    return findings
