"""The command `qotac transmit`, which sends one device's readings."""

from typing import Annotated

from typer import Option

from . import options
from .code import load_scheme
from .console import say


def command(
    profile: options.ProfileArgument,
    device: options.Device,
    values: Annotated[
        str, Option(metavar="FILE", help="Readings as CSV, .xlsx or .npy, or - for standard input.")
    ],
    to: Annotated[str, Option(metavar="TARGET", help="NAME.sigmf-meta, pluto:URI or soapy:ARGS.")],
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
    at: Annotated[
        float | None, Option(metavar="SECONDS", help="Start at this hardware time.")
    ] = None,
) -> None:
    """Send one device's readings to a file or a radio."""
    import itertools

    from ..files.output import check_outputs
    from ..files.profiles import load_profile
    from ..files.readings.load import Reading, stream_readings
    from ..files.recordings.recording import recording_paths
    from ..radio.base import RadioSettings
    from ..radio.connect import is_radio
    from ..runs.transmit import transmit_batches
    from ..settings import located
    from ..transmitter.device import Transmitter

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
    else:
        check_outputs(recording_paths(to), [profile, values])
    batches = stream_readings(values, transmitter.profile, Reading(**options.reading(locals())))
    first = next(batches)  # Refuse a bad file before the radio is opened.
    count = transmit_batches(transmitter, itertools.chain([first], batches), target, at)
    say(f"device {device}: {count} burst(s) sent to {to}")
