"""The command `qotac receive`, which computes the functions live from a radio."""

from typing import Annotated

from typer import Option

from . import options
from .code import code_files, load_hook, load_scheme
from .console import fail, say
from .views import Monitor, Plot, open_views


def command(
    profile: options.ProfileArgument,
    radio: Annotated[
        str, Option("--from", metavar="RADIO", help="pluto:URI, soapy:ARGS or zmq:tcp://HOST:PORT.")
    ],
    out: Annotated[
        str,
        Option(
            metavar="FILE",
            help="Write the results to a .csv, .jsonl, .npy or .mat file. - is stdout.",
        ),
    ] = "-",
    record: options.Record = None,
    reports: options.Reports = None,
    bursts: Annotated[int | None, Option(help="Stop after this many bursts with rows.")] = None,
    seconds: Annotated[float | None, Option(help="Stop after this much air time.")] = None,
    antennas: Annotated[
        int | None,
        Option(
            help="How many of the radio's receive channels to use. The default is all. "
            "For zmq:, the number of interleaved antennas, which is 1 by default."
        ),
    ] = None,
    scheme: options.Scheme = None,
    combiner: options.Combiner = None,
    gain: options.Gain = None,
    antenna: options.Antenna = None,
    clock_source: options.ClockSource = None,
    time_source: options.TimeSource = None,
    plot: Plot = None,
    monitor: Monitor = None,
) -> None:
    """Compute the functions live from a radio, until Ctrl-C."""
    from ..files.output import check_outputs
    from ..files.profiles import load_profile
    from ..files.recordings.recording import recording_paths
    from ..radio.base import RadioSettings
    from ..runs.collect import has_usable_rows
    from ..runs.receive import receive
    from ..schemes import with_scheme

    link = load_profile(profile)
    check_outputs(
        [out, reports, plot, *recording_paths(record)], [profile, *code_files(scheme, combiner)]
    )
    settings = RadioSettings(
        radio=radio,
        gain_db=gain,
        antenna=antenna,
        clock_source=clock_source,
        time_source=time_source,
        antennas=antennas,
    )
    link, hook = with_scheme(link, load_scheme(scheme)), load_hook(combiner)
    with open_views(link, f"Received from {radio}", plot, monitor, hook) as views:
        reception = receive(
            link,
            settings,
            bursts=bursts,
            seconds=seconds,
            out=out,
            reports=reports,
            record=record,
            combiner=hook,
            on_burst=views.on_burst,
            on_block=views.on_block,
        )
    (say if has_usable_rows(reception) else fail)(reception.describe())
