"""The command `qotac transmit`, which sends one device's readings."""

from typing import Annotated

from typer import Option

from . import options
from .code import load_scheme
from .console import say
from .reading_flags import NO_FLAGS, ReadingFlags, only_value, with_reading_flags


@with_reading_flags
def command(
    profile: options.ProfileArgument,
    device: options.Device,
    values: Annotated[
        list[str],
        Option(metavar="FILE", help="Readings as CSV, .xlsx or .npy, or - for standard input."),
    ],
    to: Annotated[
        str,
        Option(
            metavar="TARGET",
            help="NAME.sigmf-meta, pluto:URI, soapy:ARGS or zmq:tcp://HOST:PORT. "
            "NAME.cf32, a named pipe and - get raw complex64 samples.",
        ),
    ],
    scheme: options.Scheme = None,
    reading: ReadingFlags = NO_FLAGS,
    gain: options.Gain = None,
    antenna: options.Antenna = None,
    clock_source: options.ClockSource = None,
    time_source: options.TimeSource = None,
    channel: options.TxChannel = 0,
    at: Annotated[
        float | None, Option(metavar="SECONDS", help="Start at this hardware time.")
    ] = None,
) -> None:
    """Send one device's readings to a file, a pipe or a radio."""
    from ..files.output import check_outputs
    from ..files.profiles import load_profile
    from ..files.readings.load import stream_readings
    from ..files.readings.reading_options import ReadingOptions
    from ..files.recordings.raw_output import is_raw_target
    from ..files.recordings.recording import recording_paths
    from ..radio.base import RadioSettings
    from ..radio.connect import is_radio
    from ..runs.transmit import transmit_batches
    from ..settings import located
    from ..transmitter.device import Transmitter

    source = only_value("--values", values)
    link, chosen = load_profile(profile), load_scheme(scheme)
    with located(profile):
        transmitter = Transmitter(link, device, scheme=chosen)
    target: str | RadioSettings = to
    if is_radio(to):
        target = RadioSettings(
            radio=to,
            gain_db=gain,
            antenna=antenna,
            clock_source=clock_source,
            time_source=time_source,
            channel=channel,
        )
    elif to != "-":
        check_outputs([to] if is_raw_target(to) else recording_paths(to), [profile, source])
    batches = stream_readings(source, transmitter.profile, ReadingOptions(**reading), device)
    count = transmit_batches(transmitter, batches, target, at)
    say(f"device {device}: {count} burst(s) sent to {'standard output' if to == '-' else to}")
