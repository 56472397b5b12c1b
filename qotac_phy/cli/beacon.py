"""The command `qotac beacon`, which sends the downlink alone."""

from pathlib import Path
from typing import Annotated

from typer import Option

from ..errors import require
from . import options
from .code import code_files, load_scheme
from .console import say

_RECORDING_S = 2.0


def command(
    profile: options.ProfileArgument,
    to: Annotated[str, Option(metavar="TARGET", help="NAME.sigmf-meta, pluto:URI or soapy:ARGS.")],
    seconds: Annotated[
        float | None,
        Option(help="How long to send. The default is 2 s for a file, and no end for a radio."),
    ] = None,
    duty: Annotated[
        float, Option(help="The fraction of the time in which the devices are to send bursts.")
    ] = 0.25,
    key_file: Annotated[Path | None, Option(help="The key that all devices share.")] = None,
    scheme: options.Scheme = None,
    gain: options.Gain = None,
    antenna: options.Antenna = None,
    clock_source: options.ClockSource = None,
    channel: options.TxChannel = 0,
) -> None:
    """Broadcast beacons that ask the devices for bursts 0, 1, 2, and so on."""
    from ..bench.beacon.downlink import send_beacons, write_beacons
    from ..bench.wire import read_key
    from ..files.output import check_outputs
    from ..files.profiles import load_profile
    from ..files.recordings.recording import recording_paths
    from ..radio.base import RadioSettings
    from ..radio.connect import is_radio
    from ..runs.interrupt import stop_requests
    from ..schemes import with_scheme

    link, key = with_scheme(load_profile(profile), load_scheme(scheme)), read_key(key_file)
    if is_radio(to):
        radio = RadioSettings(
            radio=to, gain_db=gain, antenna=antenna, clock_source=clock_source, channel=channel
        )
        with stop_requests() as stop:
            seconds = send_beacons(link, key, duty, seconds, radio, stop)
    else:
        require(
            to.endswith((".sigmf-meta", ".sigmf-data")),
            f"{to}: the target must be NAME.sigmf-meta, pluto:URI or soapy:ARGS",
        )
        check_outputs(recording_paths(to), [profile, key_file, *code_files(scheme)])
        seconds = _RECORDING_S if seconds is None else seconds
        write_beacons(link, key, duty, seconds, to)
    say(f"{seconds:g} s of beacons sent to {to}")
