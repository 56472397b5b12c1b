"""qotac simulate"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ..errors import require
from . import options
from .code import load_hook
from .console import fail, output_scores, print_json, print_table, progress_bar

if TYPE_CHECKING:
    from ..profile import Profile
    from ..runs.simulate import Simulation

_ROWS_SHOWN = 6


def _cell(value: Any, digits: int, std: Any = None) -> str:
    if value.ndim:  # A histogram, or another column with several numbers in each row.
        return " ".join(f"{x:z.{digits}g}" for x in value)
    return (
        f"{value:.{digits}g} ± {std:.2g}" if std is not None and std > 0 else f"{value:.{digits}g}"
    )


def _print(run: "Simulation", link: "Profile") -> None:
    import numpy as np

    rows, figures, names = run.results, run.summary(), link.streams
    columns: list[Any] = [(rows.index if rows.time is None else rows.time)[:_ROWS_SHOWN]]
    headings = ["row" if rows.time is None else "time"]
    for stream, own in zip("fg", names, strict=False):
        values, stds = (getattr(rows, name)[:_ROWS_SHOWN] for name in (stream, f"{stream}_std"))
        if np.isnan(values).all():  # The scheme does not give this column.
            continue
        truth = getattr(run, f"true_{stream}")[rows.index[:_ROWS_SHOWN]]
        digits = 15 if own.exact else 4
        columns += [
            [_cell(x, digits, std) for x, std in zip(values, stds, strict=True)],
            [_cell(x, digits) for x in truth],
        ]
        headings += [f"{stream}: {own.name}", "true"]
    for name, values in rows.extra.items():
        columns.append([_cell(x, 4) for x in values[:_ROWS_SHOWN]])
        headings.append(name)
    print_table(headings, zip(*columns, strict=True))
    print(
        f"\n{len(rows)} {'pairs' if len(names) > 1 else 'rows'} in "
        "{bursts_received} of {bursts_sent} bursts.".format(**figures)
    )
    if figures["bound_db"] is not None:
        errors = ", ".join(f"{s} {figures[f'nmse_{s}_db']:.1f} dB" for s in "fg"[: len(names)])
        print(
            f"NMSE: {errors}.", "Bound: {bound_db:.1f} dB. Gap: {gap_db:.1f} dB.".format(**figures)
        )
    if scores := output_scores(figures):
        print(scores)


def command(
    profile: options.OptionalProfile = None,
    values: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="A device's readings; once for each. Else they are made up."),
    ] = None,
    plot: Annotated[Path | None, Option(help="Draw the results, as .png, .pdf or .svg.")] = None,
    devices: Annotated[int | None, Option(help="K, in place of the profile's.")] = None,
    antennas: Annotated[int | None, Option(help="N; 8, or K if that is more.")] = None,
    snr: Annotated[
        float | None, Option(metavar="DB", help="Per device and antenna; 20 if not given.")
    ] = None,
    bursts: Annotated[int, Option(help="How many bursts of made-up readings.")] = 20,
    seed: options.Seed = 0,
    scheme: options.Scheme = None,
    columns: options.Columns = "f,g",
    decimal: options.Decimal = None,
    time: options.Time = None,
    date_order: options.DateOrder = None,
    missing: options.Missing = "refuse",
    outside: options.Outside = "refuse",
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
    check_outputs([out, plot, *recording_paths(record)], [profile, matrices, *(values or [])])
    require(profile or not values, "--values needs a profile; qotac init writes one")
    if plot is not None:
        from ..plots.figures import plot_format
        from ..plots.results_plot import plot_results

        plot_format(plot)
    own = line_up(values, link, **options.reading(locals())) if values else None
    given: dict[str, Any] = {}
    if own:
        given = {"f": own.f, "g": own.g, "time": own.time}
    with collecting(out, None) as collector, progress_bar("simulating") as progress:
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
        if plot is not None and len(run.results):
            plot_results(run, names, own.titles if own else [], setting, plot)
        collector.add(run.bursts)
    if as_json:
        print_json(run.summary())
    elif len(run.results) and out != "-":
        print(f"{setting}.\n")
        _print(run, link)
    if not len(run.results):
        fail(collector.reception.describe())
