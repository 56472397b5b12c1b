"""The command `qotac follow`, which runs a device that has no network."""

import sys
import time
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from ..errors import require
from . import options
from .code import code_files, load_scheme
from .console import fail, print_json, say
from .reading_flags import NO_FLAGS, ReadingFlags, only_value, with_reading_flags

if TYPE_CHECKING:
    from ..bench.beacon.follower import Follower
    from ..files.text import StrPath

_REPORT_S = 2.0


def _describe(follower: "Follower") -> str:
    status = follower.status
    if not status.beacons:
        ignored = f"; one was ignored, because {status.ignored}" if status.ignored else ""
        return f"device {follower.device}: no beacon was heard{ignored}"
    state = "hears the beacon" if status.hears_beacon else "has lost the beacon. It last heard it"
    waiting = status.hears_beacon and not (status.aligned or follower.finished)
    return (
        f"device {follower.device} {state} at an SNR of {status.snr_db:.1f} dB. "
        f"Its crystal is {status.crystal_ppm:+.2f} ppm off. {status.bursts_sent} burst(s) sent."
    ) + (" It waits for a timing advance from a bench." if waiting else "")


def _reporter(follower: "Follower") -> Callable[[], None]:
    """Return a function that prints the device's state, at most every two seconds."""
    printed = time.monotonic()

    def report() -> None:
        nonlocal printed
        if time.monotonic() - printed > _REPORT_S:
            printed = time.monotonic()
            say(_describe(follower))

    return report


def _follow_without_radio(
    follower: "Follower", source: str, to: str, inputs: "list[StrPath | None]"
) -> None:
    """Follow a recording or a ZeroMQ stream. The output may not replace any of the `inputs`."""
    from ..bench.beacon.on_samples import follow_samples, recorded_downlink, streamed_downlink
    from ..bench.beacon.output import output_paths
    from ..files.output import check_outputs
    from ..files.recordings.opening import open_capture
    from ..radio.base import RadioSettings
    from ..radio.connect import is_radio, is_stream
    from ..runs.interrupt import stop_requests

    for name in (source, to):
        require(is_stream(name) or not is_radio(name), f"{name}: give a radio with --radio")
    capture = None if is_stream(source) else open_capture(source)
    if not is_stream(to):
        check_outputs(output_paths(to), [*inputs, *(capture.paths if capture else [])])
    target = RadioSettings(radio=to) if is_stream(to) else to
    if capture is not None:
        follow_samples(follower, recorded_downlink(follower.profile, capture), target)
        return
    with stop_requests() as stop:
        downlink = streamed_downlink(follower, source, stop)
        follow_samples(follower, downlink, target, stop, _reporter(follower))


@with_reading_flags
def command(
    profile: options.ProfileArgument,
    device: options.Device,
    values: Annotated[list[Path], Option(metavar="FILE", help="Readings as CSV, .xlsx or .npy.")],
    radio: Annotated[
        str | None, Option("--radio", metavar="RADIO", help="pluto:ip:HOST or soapy:ARGS.")
    ] = None,
    source: Annotated[
        str | None,
        Option(
            "--from",
            metavar="SOURCE",
            help="In place of a radio: the downlink, as a recording or zmq:tcp://HOST:PORT.",
        ),
    ] = None,
    to: Annotated[
        str | None,
        Option(
            metavar="TARGET",
            help="With --from: the uplink, as NAME.sigmf-meta, NAME.cf32 or zmq:tcp://HOST:PORT.",
        ),
    ] = None,
    key_file: Annotated[
        Path | None, Option(help="A file with the same key as the access point's.")
    ] = None,
    max_duty: Annotated[
        float, Option(help="The largest fraction of the time in which this device transmits.")
    ] = 0.9,
    latency_us: Annotated[
        float, Option(help="Send this much earlier, if the radio is slower than the others.")
    ] = 0.0,
    scheme: options.Scheme = None,
    reading: ReadingFlags = NO_FLAGS,
    gain: Annotated[float | None, Option(metavar="DB", help="The transmit gain.")] = None,
    antenna: Annotated[str | None, Option(metavar="PORT", help="The transmit port.")] = None,
    downlink_gain: Annotated[float | None, Option(metavar="DB", help="The receive gain.")] = None,
    downlink_antenna: Annotated[
        str | None, Option(metavar="PORT", help="The receive port.")
    ] = None,
    clock_source: options.ClockSource = None,
    channel: options.TxChannel = 0,
    as_json: options.Json = False,
) -> None:
    """Send one device's readings when the access point's beacon asks for them."""
    from ..bench.beacon.follower import Follower
    from ..bench.beacon.on_radio import FollowingRadio
    from ..bench.beacon.settings import is_pluto
    from ..bench.wire import read_key
    from ..files.profiles import load_profile
    from ..files.readings.load import load_readings
    from ..processes import short_garbage_collections
    from ..radio.base import RadioSettings
    from ..runs.interrupt import stop_requests
    from ..schemes import with_scheme

    require(
        (radio is None) == (source is not None) == (to is not None),
        "give either --radio, or both --from and --to",
    )
    require(not (as_json and to == "-"), "--json and --to - cannot share the standard output")
    settings = RadioSettings(
        radio=radio or "",
        gain_db=gain,
        antenna=antenna,
        downlink_gain_db=downlink_gain,
        downlink_antenna=downlink_antenna,
        clock_source=clock_source,
        channel=channel,
    )
    link = with_scheme(load_profile(profile), load_scheme(scheme))
    path = only_value("--values", values)
    follower = Follower(
        link,
        device,
        load_readings(path, link, device=device, **reading),
        has_timestamps=not is_pluto(settings),
        key=read_key(key_file),
        max_duty=max_duty,
        latency_us=latency_us,
    )
    if source is not None and to is not None:
        _follow_without_radio(follower, source, to, [profile, path, key_file, *code_files(scheme)])
    else:
        sys.setswitchinterval(0.001)  # Neither of the radio's two threads may wait for long.
        with stop_requests() as stop, short_garbage_collections():
            FollowingRadio(follower, settings, stop, on_block=_reporter(follower)).run()
    if as_json:
        print_json(asdict(follower.status))
    if not follower.status.beacons:
        fail(_describe(follower))
    say(_describe(follower))
