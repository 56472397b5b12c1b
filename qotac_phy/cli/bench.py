"""The command `qotac bench`, which runs a bench of radios."""

import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from . import options
from .code import code_files, load_hook, load_scheme
from .console import fail, number, output_scores, plain, print_json, print_table, table
from .reading_flags import NO_FLAGS, ReadingFlags, with_reading_flags
from .views import Monitor, Plot, Views, open_views

if TYPE_CHECKING:
    from ..bench.run import BenchRun
    from ..results import Burst, Results

_REDRAW_S = 0.25
_HEADINGS = ("device", "state", "SNR dB", "delay", "CFO Hz", "ppm", "bursts", "locks")


def _device_rows(summary: dict[str, Any]) -> list[list[object]]:
    return [
        [
            k,
            device["state"],
            number(device["snr_db"]),
            number(device["delay_samples"], "+z.2f"),
            number(device["offset_hz"], "+z.0f"),
            number(device["crystal_ppm"], "+.2f"),
            device["bursts_heard"],
            device["locks"],
        ]
        for k, device in enumerate(summary["devices"])
    ]


def _outcome(summary: dict[str, Any]) -> str:
    f_db, g_db, predicted = (
        number(summary[key]) for key in ("nmse_f_db", "nmse_g_db", "predicted_db")
    )
    notes = [f"{summary[f'bursts_{what}']} {what}" for what in ("whole", "flagged", "resent")]
    counts = f"{summary['bursts_received']} of {summary['bursts_sent']} bursts: {', '.join(notes)}."
    if summary["predicted_db"] is None:  # Only the linear schemes predict their NMSE.
        return f"{counts}\n{output_scores(summary)}".rstrip()
    return f"{counts}\nNMSE: f {f_db} dB, g {g_db} dB; the receiver predicts {predicted} dB."


def _latest(rows: "Results | None") -> str:
    """Describe f and g in the newest row. Of a histogram, the first bins are shown."""
    if rows is None:
        return "No rows yet."
    parts = []
    for name in "fg":
        values, std = getattr(rows, name)[-1].reshape(-1), getattr(rows, f"{name}_std")[-1]
        if values.size and not math.isnan(values[0]):
            text = " ".join(f"{x:z.6g}" for x in values[:8]) + " ..." * (values.size > 8)
            parts.append(f"{name} = {text}" + (f" ± {std:.2g}" if not std.ndim and std > 0 else ""))
    flagged = " (flagged)" * bool(rows.flagged[-1])
    return plain(f"Row {rows.index[-1]}{flagged}: {', '.join(parts) or 'received'}")


@contextmanager
def _live_display(views: Views) -> "Iterator[Callable[[BenchRun], None] | None]":
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console, Group
    from rich.live import Live

    drawn, latest = 0.0, None

    def keep_rows(burst: "Burst") -> None:
        nonlocal latest
        latest = burst.results if len(burst.results) else latest

    views.listeners.append(keep_rows)

    def update(run: "BenchRun") -> None:
        nonlocal drawn
        if time.monotonic() - drawn > _REDRAW_S:
            summary, drawn = run.summary(), time.monotonic()
            view = Group(
                table(_HEADINGS, _device_rows(summary)), _latest(latest), _outcome(summary)
            )
            live.update(view, refresh=True)

    console = Console(stderr=True, highlight=False)
    with Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False) as live:
        yield update


@with_reading_flags
def command(
    bench: Annotated[Path, Argument(metavar="BENCH.toml", help="The file that lists the radios.")],
    bursts: Annotated[
        int | None, Option(help="Send at most this many; with random readings, 200.")
    ] = None,
    reading: ReadingFlags = NO_FLAGS,
    scheme: options.Scheme = None,
    combiner: options.Combiner = None,
    precoder: options.Precoder = None,
    out: options.Out = None,
    record: options.Record = None,
    reports: options.Reports = None,
    plot: Plot = None,
    monitor: Monitor = None,
    as_json: options.Json = False,
) -> None:
    """Synchronise a bench of radios, and compute the functions over the air."""
    from ..bench.config import load_bench, profile_path
    from ..bench.run import run_bench
    from ..files.output import check_outputs
    from ..files.recordings.recording import recording_paths
    from ..plugins import with_precoder
    from ..runs.collect import has_usable_rows
    from ..schemes import with_scheme

    loaded = replace(load_bench(bench), **reading)
    if "columns" in reading:  # The flag also overrides each device's own key.
        loaded = replace(loaded, devices=tuple(replace(d, columns=None) for d in loaded.devices))
    inputs = [bench, profile_path(bench), *code_files(scheme, combiner, precoder)]
    check_outputs([out, reports, *recording_paths(record)], inputs)
    check_outputs([plot], [*inputs, *loaded.inputs, out, reports, *recording_paths(record)])
    chosen, hook = load_scheme(scheme), load_hook(combiner)
    link = with_precoder(with_scheme(loaded.profile, chosen), weights := load_hook(precoder))
    title = "Emulated radios" if os.environ.get("QOTAC_EMULATED") else f"The bench {bench.name}"
    # Without a file, the rows would collect in memory, so they go to the null device.
    with open_views(link, title, plot, monitor, hook) as views, _live_display(views) as draw:

        def update(run: "BenchRun") -> None:
            if views.monitor:
                views.monitor.devices = run.devices
            if draw:
                draw(run)

        run = run_bench(
            loaded,
            bursts=bursts,
            out=out or os.devnull,
            reports=reports,
            record=record,
            scheme=chosen,
            combiner=hook,
            precoder=weights,
            on_update=update,
            on_burst=views.on_burst,
            on_block=views.on_block,
        )
    summary = run.summary()
    if as_json:
        print_json(summary)
    elif out != "-":
        print_table(_HEADINGS, _device_rows(summary))
        print(f"\n{_outcome(summary)}")
    if not (has_usable_rows(run.reception) and run.bursts_whole):
        fail("nothing usable arrived: " * bool(run.reception.rows) + run.reception.describe())
    lost = [k for k, d in enumerate(summary["devices"]) if d["locks"] > 1 or d["state"] != "locked"]
    if lost and 2 * run.bursts_whole < run.reception.bursts_received:
        fail(
            f"device {lost[0]} lost its lock, and most bursts are incomplete. "
            "With resend = true in the bench file, the other devices would wait for it"
        )
