"""qotac bench"""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from . import options
from .console import fail, number, print_json, print_table, table

if TYPE_CHECKING:
    from ..link.bench.run import BenchRun

_HEADINGS = (
    "device",
    "state",
    "SNR dB",
    "delay error",
    "offset error Hz",
    "crystal ppm",
    "bursts",
    "locks",
)


def _device_rows(summary: dict[str, Any]) -> list[list[object]]:
    return [
        [
            k,
            device["state"],
            number(device["snr_db"]),
            number(device["delay_samples"], "+.2f"),
            number(device["offset_hz"], "+.0f"),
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
    return (
        f"{summary['bursts_received']} of {summary['bursts_sent']} bursts. "
        f"NMSE: f {f_db} dB, g {g_db} dB; the receiver predicts {predicted} dB."
    )


@contextmanager
def _live_display() -> "Iterator[Callable[[BenchRun], None] | None]":
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console, Group
    from rich.live import Live

    def update(run: "BenchRun") -> None:
        summary = run.summary()
        live.update(Group(table(_HEADINGS, _device_rows(summary)), _outcome(summary)))

    with Live(console=Console(stderr=True), transient=True, redirect_stdout=False) as live:
        yield update


def command(
    bench: Annotated[Path, Argument(metavar="BENCH.toml", help="The file that lists the radios.")],
    bursts: Annotated[
        int | None, Option(help="At most this many; 200 of made-up readings if not given.")
    ] = None,
    out: options.Out = None,
    record: options.Record = None,
    reports: options.Reports = None,
    as_json: options.Json = False,
) -> None:
    """Lock a bench of radios and compute on it."""
    from ..files.output import check_outputs
    from ..files.recording import recording_paths
    from ..link.bench.config import load_bench, profile_path
    from ..link.bench.run import run_bench

    loaded = load_bench(bench)
    check_outputs([out, reports, *recording_paths(record)], [bench, profile_path(bench)])
    # Rows that went to no file would pile up in memory.
    with _live_display() as update:
        run = run_bench(
            loaded,
            bursts=bursts,
            out=out or os.devnull,
            reports=reports,
            record=record,
            on_update=update,
        )
    summary = run.summary()
    if as_json:
        print_json(summary)
    elif out != "-":
        print_table(_HEADINGS, _device_rows(summary))
        print(f"\n{_outcome(summary)}")
    if not run.reception.rows:
        fail(run.reception.describe())
