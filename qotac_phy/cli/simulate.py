"""The command `qotac simulate`, which runs the whole chain over a simulated channel."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ..errors import require
from . import options
from .code import code_files, load_hook
from .console import fail, output_scores, print_json, print_table, progress_bar
from .reading_flags import NO_FLAGS, ReadingFlags, refuse_unused, with_reading_flags

if TYPE_CHECKING:
    from ..profile import Profile, Stream
    from ..runs.simulate import Simulation

_ROWS_SHOWN = 5


def _text(value: Any, digits: int) -> str:
    """Format a number, or the several numbers of a histogram's row."""
    return " ".join(f"{x:z.{digits}g}" for x in value.reshape(-1))


def _interval(low: Any, high: Any, digits: int) -> str:
    """Format an interval, with its ends rounded outwards."""
    down, up = (Context(prec=digits, rounding=way) for way in (ROUND_FLOOR, ROUND_CEILING))
    ends = [
        [f"{float(way.create_decimal(repr(x))):z.{digits}g}" for x in end.reshape(-1).tolist()]
        for way, end in ((down, low), (up, high))
    ]
    return ", ".join(a if a == b else f"{a} to {b}" for a, b in zip(*ends, strict=True))


def _function_columns(run: "Simulation", name: str, stream: "Stream") -> dict[str, list[str]]:
    """Return the first rows of f or of g as text: the result, its interval and the truth."""
    import numpy as np

    values, stds, lows, highs = (
        getattr(run.results, name + end)[:_ROWS_SHOWN] for end in ("", "_std", "_low", "_high")
    )
    if np.isnan(values).all():  # The scheme does not give this column.
        return {}
    # Show four digits, or as many more as it takes to see the error.
    size, error = np.abs(values).max(), stds.max()
    needed = np.ceil(np.log10(size / error)) + 1 if 0 < error < size < np.inf else 0
    digits = 15 if stream.exact else int(np.clip(needed, 4, 15))
    columns = {
        f"{name}: {stream.name}": [
            _text(x, digits) + (f" ± {std:.2g}" if not std.ndim and std > 0 else "")
            for x, std in zip(values, stds, strict=True)
        ]
    }
    if not np.isnan(lows).all():
        columns["interval"] = [_interval(*ends, digits) for ends in zip(lows, highs, strict=True)]
    truth = getattr(run, f"true_{name}")[run.results.index[:_ROWS_SHOWN]]
    return columns | {"true": [_text(x, digits) for x in truth]}


def _print(run: "Simulation", link: "Profile") -> None:
    """Print a table of the first rows for each function, and then the run's figures."""
    from ..runs.simulate import rms_error

    rows, figures, names = run.results, run.summary(), link.streams
    heading, labels = ("row", rows.index) if rows.time is None else ("time", rows.time)
    tables = [_function_columns(run, *named) for named in zip("fg", names, strict=False)]
    tables.append({name: [_text(x, 4) for x in y[:_ROWS_SHOWN]] for name, y in rows.extra.items()})
    for columns in filter(None, tables):
        print_table([heading, *columns], zip(labels[:_ROWS_SHOWN], *columns.values(), strict=True))
        print()
    print(
        f"{len(rows)} {'pairs' if len(names) > 1 else 'rows'} in "
        "{bursts_received} of {bursts_sent} bursts.".format(**figures)
    )
    if figures["bound_db"] is not None:
        errors = ", ".join(f"{s} {figures[f'nmse_{s}_db']:.1f} dB" for s in "fg"[: len(names)])
        print(
            f"NMSE: {errors}.", "Bound: {bound_db:.1f} dB. Gap: {gap_db:.1f} dB.".format(**figures)
        )
        errors = ", ".join(f"{s} {rms_error(run, s):.3g}" for s in "fg"[: len(names)])
        print(f"RMS error in the functions' own units: {errors}.")
    if scores := output_scores(figures):
        print(scores)


@with_reading_flags
def command(
    profile: options.OptionalProfile = None,
    values: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE",
            help="A file of readings, given once for each device or once for all. "
            "The default is random readings.",
        ),
    ] = None,
    plot: Annotated[Path | None, Option(help="Plot the results to a .png, .pdf or .svg.")] = None,
    devices: Annotated[
        int | None, Option(help="The number of devices K, in place of the profile's.")
    ] = None,
    antennas: Annotated[
        int | None, Option(help="The number of antennas N. The default is 8, or K if that is more.")
    ] = None,
    snr: Annotated[
        float | None,
        Option(metavar="DB", help="The SNR of one device at one antenna. The default is 20."),
    ] = None,
    bursts: Annotated[int, Option(help="How many bursts of random readings to send.")] = 20,
    seed: options.Seed = 0,
    scheme: options.Scheme = None,
    reading: ReadingFlags = NO_FLAGS,
    combiner: options.Combiner = None,
    precoder: options.Precoder = None,
    true_channel: Annotated[
        bool, Option("--true-channel", help="Combine with the true channel, not its estimate.")
    ] = False,
    settings: options.Settings = None,
    matrices: options.Matrices = None,
    draws_last: options.DrawsLast = False,
    out: options.Out = None,
    record: options.Record = None,
    as_json: options.Json = False,
) -> None:
    """Run the whole chain over a simulated channel."""
    from ..files.output import check_outputs
    from ..files.readings.load import line_up
    from ..files.recordings.recording import recording_paths
    from ..runs.collect import collecting
    from ..runs.interrupt import StopEarlyError, deferred_interrupt
    from ..runs.simulate import simulate

    link, channel = options.simulated_link(
        profile,
        settings,
        matrices,
        draws_last,
        devices=devices,
        antennas=antennas,
        snr_db=snr,
        scheme=scheme,
    )
    inputs = [profile, matrices, *(values or []), *code_files(scheme, combiner, precoder)]
    check_outputs([out, plot, *recording_paths(record)], inputs)
    require(profile or not values, "--values needs a profile; qotac init writes one")
    if plot is not None:
        from ..plots.figures import plot_format
        from ..plots.results_plot import plot_results

        plot_format(plot)
    if not values:
        refuse_unused(reading)
    own = line_up(values, link, **reading) if values else None
    given: dict[str, Any] = {}
    if own:
        given = {"f": own.f, "g": own.g, "inputs": own.inputs, "time": own.time}
    with (
        collecting(out, None) as collector,
        deferred_interrupt() as stop,
        progress_bar("simulating") as draw,
    ):

        def progress(done: int, total: int) -> None:
            if stop.is_set():
                raise StopEarlyError
            if draw:
                draw(done, total)

        run = simulate(
            link,
            channel,
            bursts=bursts,
            seed=seed,
            combiner=load_hook(combiner),
            precoder=load_hook(precoder),
            true_channel=true_channel,
            record=record,
            progress=progress,
            **given,
        )
        names = [stream.name for stream in link.streams]
        setting = (
            f"Simulated: {link.devices} devices send at once "
            f"to {channel.antennas} antennas, at {channel.snr_db:g} dB"
        )
        collector.add(run.bursts)
        if stop.is_set() and out is None and len(run.results) and not as_json:
            print(f"Interrupted. {setting}.\n")
            _print(run, link)
        if plot is not None and len(run.results) and not stop.is_set():
            plot_results(run, names, own.titles if own else [], setting, plot)
    if as_json:
        print_json(run.summary())
    elif len(run.results) and out != "-":
        print(f"{setting}.\n")
        _print(run, link)
    if not len(run.results):
        fail(collector.reception.describe())
