"""The command `qotac beacon`, which sends the downlink alone."""

from pathlib import Path
from typing import Annotated

from typer import Option

from . import options
from .code import code_files, load_scheme
from .console import say

_DEFAULT_RECORDING_S = 2.0
_LONGEST_RECORDING_S = 3600


def command(
    profile: options.ProfileArgument,
    to: Annotated[
        str,
        Option(
            metavar="TARGET",
            help="NAME.sigmf-meta, NAME.cf32, pluto:URI, soapy:ARGS or zmq:tcp://HOST:PORT.",
        ),
    ],
    seconds: Annotated[
        float | None,
        Option(help="How long to send. The default is 2 s for a file, and no end for a radio."),
    ] = None,
    duty: Annotated[
        float, Option(help="The fraction of the time in which the devices should send bursts.")
    ] = 0.25,
    key_file: Annotated[
        Path | None, Option(help="A file with the key that all devices share.")
    ] = None,
    scheme: options.Scheme = None,
    gain: options.Gain = None,
    antenna: options.Antenna = None,
    clock_source: options.ClockSource = None,
    channel: options.TxChannel = 0,
) -> None:
    """Broadcast beacons that ask the devices for bursts 0, 1, 2, and so on."""
    from ..bench.beacon.downlink import send_beacons
    from ..bench.beacon.output import output_paths
    from ..bench.wire import read_key
    from ..files.output import check_outputs
    from ..files.profiles import load_profile
    from ..radio.base import RadioSettings
    from ..radio.connect import is_radio
    from ..runs.interrupt import stop_requests
    from ..schemes import with_scheme
    from ..settings import require_within

    link, key = with_scheme(load_profile(profile), load_scheme(scheme)), read_key(key_file)
    if is_radio(to):
        radio = RadioSettings(
            radio=to, gain_db=gain, antenna=antenna, clock_source=clock_source, channel=channel
        )
        with stop_requests() as stop:
            seconds = send_beacons(link, radio, key=key, duty=duty, seconds=seconds, stop=stop)
    else:
        seconds = _DEFAULT_RECORDING_S if seconds is None else seconds
        require_within("seconds", seconds, 0.02, _LONGEST_RECORDING_S)
        check_outputs(output_paths(to), [profile, key_file, *code_files(scheme)])
        send_beacons(link, to, key=key, duty=duty, seconds=seconds)
    say(f"{seconds:g} s of beacons sent to {to}")
