"""The command `qotac join`, which runs a device on another host."""

from pathlib import Path
from typing import Annotated

from typer import Option

from . import options
from .code import load_scheme
from .reading_flags import NO_FLAGS, ReadingFlags, only_value, refuse_unused, with_reading_flags


@with_reading_flags
def command(
    profile: options.ProfileArgument,
    bench: Annotated[str, Option(metavar="HOST:PORT", help="Where the bench listens.")],
    device: options.Device,
    to: Annotated[str, Option(metavar="RADIO", help="pluto:URI or soapy:ARGS.")],
    values: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="Readings as CSV, .xlsx or .npy. The default is random."),
    ] = None,
    key_file: Annotated[Path | None, Option(help="The key that both hosts share.")] = None,
    scheme: options.Scheme = None,
    reading: ReadingFlags = NO_FLAGS,
    gain: options.Gain = None,
    antenna: options.Antenna = None,
    clock_source: options.ClockSource = None,
    time_source: options.TimeSource = None,
    channel: options.TxChannel = 0,
) -> None:
    """Run one device of a bench that is on another host."""
    from ..bench.remote import join
    from ..files.profiles import load_profile
    from ..files.readings.load import load_readings
    from ..radio.base import RadioSettings
    from ..schemes import inputs_of, with_scheme

    link, inputs = with_scheme(load_profile(profile), load_scheme(scheme)), None
    if values:
        loaded = load_readings(only_value("--values", values), link, device=device, **reading)
        inputs = inputs_of(link).named(loaded)
    else:
        refuse_unused(reading)
    radio = RadioSettings(
        radio=to,
        gain_db=gain,
        antenna=antenna,
        clock_source=clock_source,
        time_source=time_source,
        channel=channel,
    )
    join(bench, link, device, radio, key_file=key_file, inputs=inputs)
