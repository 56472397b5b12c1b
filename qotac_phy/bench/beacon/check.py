"""Try the downlink of a bench, with all radios receiving and transmitting at once."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing

from ...profile import Profile
from ...radio.base import RadioSettings
from ...radio.connect import open_source
from ..findings import THROUGHPUT_ADVICE, Check
from .downlink import Broadcaster, Downlink
from .follower import Follower, FollowerStatus
from .message import Beacon
from .pool import FollowerThread
from .settings import check_duplex, is_pluto

# Below this SNR, a noticeable share of the beacons fails the CRC.
_LOW_SNR_DB = 8.0
# A device that has received for this long without a valid beacon does not hear it.
_LISTENING_S = 0.3
# The radios get at most this long to open both directions.
_LONGEST_START_S = 30.0


def _duplex(name: str, overflows: int, underflows: int) -> Check:
    text = f"{overflows} overflow(s) and {underflows} underflow(s) with both directions open"
    if overflows or underflows:
        return Check(f"{name} duplex", "fault", f"{text}. {THROUGHPUT_ADVICE}")
    return Check(f"{name} duplex", "ok", text)


def _device_checks(name: str, status: FollowerStatus, error: Exception | None) -> Iterator[Check]:
    subject = f"{name} downlink"
    if error is not None:
        yield Check(subject, "fault", str(error).removeprefix(f"{name}: "))
    elif status.snr_db is None:
        advice = "Check its receive port and downlink_gain_db"
        yield Check(subject, "fault", f"hears no beacon. {advice}")
    else:
        text = f"hears the beacon at {status.snr_db:.0f} dB; crystal {status.crystal_ppm:+.2f} ppm"
        if status.snr_db < _LOW_SNR_DB:
            yield Check(subject, "note", f"{text}. Raise downlink_gain_db")
        else:
            yield Check(subject, "ok", text)
        yield _duplex(name, status.overflows, status.underflows)


def _has_started(follower: Follower, thread: FollowerThread) -> bool:
    """Return True if the device uses both directions, has failed, or hears no beacon."""
    has_listened = follower.position > _LISTENING_S * follower.profile.sample_rate
    hears_nothing = has_listened and not follower.status.hears_beacon
    return thread.device.is_transmitting or thread.error is not None or hears_nothing


def check_downlink(
    profile: Profile, access_point: RadioSettings, devices: Sequence[RadioSettings], seconds: float
) -> list[Check]:
    """Send beacons that ask for no bursts, and check how each device hears them.

    Once all radios have started, they run for another `seconds`, to show any lost samples.
    """
    followers = [
        Follower(profile, 0, None, has_timestamps=not is_pluto(radio)) for radio in devices
    ]
    downlink = Downlink(profile, b"", lambda number, run_id: Beacon(run_id=run_id, number=number))
    with ExitStack() as stack:
        source = stack.enter_context(open_source(access_point, profile))
        check_duplex(access_point, source)
        broadcaster = Broadcaster(profile, access_point, source, downlink)
        stack.callback(broadcaster.close)

        def receive() -> float:
            """Read one block, and return the duration of all blocks so far."""
            broadcaster.keep_running()
            return source.read().end / profile.sample_rate

        while broadcaster.transmit_time is None:
            receive()
        threads = [
            stack.enter_context(closing(FollowerThread(follower, radio)))
            for follower, radio in zip(followers, devices, strict=True)
        ]
        # Emulated radios may run faster or slower than the host's clock, so both must agree.
        began = time.monotonic()
        while min(started_s := receive(), time.monotonic() - began) < _LONGEST_START_S:
            if all(map(_has_started, followers, threads)):
                break
        while receive() < started_s + seconds:
            pass
        checks = [_duplex(access_point.radio, source.overflows, broadcaster.underflows)]
        for radio, follower, thread in zip(devices, followers, threads, strict=True):
            checks += _device_checks(radio.radio, follower.status, thread.error)
        # An emulated radio in lockstep can stop only while the access point is being read.
        for thread in threads:
            thread.stop()
        while any(thread.is_running for thread in threads):
            receive()
    return checks
