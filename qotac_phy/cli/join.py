"""qotac join"""

from pathlib import Path
from typing import Annotated

from typer import Option

from . import options
from .code import load_scheme


def command(
    profile: options.ProfileArgument,
    bench: Annotated[str, Option(metavar="HOST:PORT", help="Where the bench listens.")],
    device: options.Device,
    to: Annotated[str, Option(metavar="RADIO", help="pluto:URI or soapy:ARGS.")],
    values: Annotated[
        Path | None, Option(help="Readings as CSV, .xlsx or .npy; made-up ones if not given.")
    ] = None,
    key_file: Annotated[Path | None, Option(help="The shared key; needed off loopback.")] = None,
    scheme: options.Scheme = None,
    columns: options.Columns = "f,g",
    decimal: options.Decimal = None,
    time: options.Time = None,
    date_order: options.DateOrder = None,
    missing: options.Missing = "refuse",
    outside: options.Outside = "refuse",
    gain: options.Gain = None,
    antenna: options.Antenna = None,
    clock_source: options.ClockSource = None,
    time_source: options.TimeSource = None,
    channel: options.TxChannel = 0,
) -> None:
    """Bring a radio on this host into a bench on another."""
    from ..bench.remote import join
    from ..files.profiles import load_profile
    from ..files.readings.load import load_readings
    from ..radio.base import RadioSettings
    from ..schemes import inputs_of, with_scheme

    link, inputs = with_scheme(load_profile(profile), load_scheme(scheme)), None
    if values is not None:
        loaded = load_readings(values, link, **options.reading(locals()))
        inputs = inputs_of(link).named(loaded)
    radio = RadioSettings(
        radio=to,
        gain_db=gain,
        antenna=antenna,
        clock_source=clock_source,
        time_source=time_source,
        channel=channel,
    )
    join(bench, link, device, radio, key_file=key_file, inputs=inputs)
