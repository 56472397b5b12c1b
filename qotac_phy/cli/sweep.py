"""The command `qotac sweep`, which measures a link over a grid of settings."""

import math
import re
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ..errors import require
from . import options
from .code import code_files, load_hook, load_scheme
from .console import progress_bar, say

_NUMBER = r"([+-]?\d*\.?\d+(?:e[+-]?\d{1,2})?)"


def _values(text: str) -> list[Any]:
    """Parse a list such as `0,10,20` or `[0,1],[0,2]`, or `START:STOP:STEP`, including STOP."""
    from ..experiments.sweep import MAX_POINTS
    from ..files.text import parse_value

    if span := re.fullmatch(":".join([_NUMBER] * 3), text.strip()):
        start, stop, step = map(float, span.groups())
        require(
            step and 0 <= (stop - start) / step < MAX_POINTS,
            f"{text} is not a range of 1 to {MAX_POINTS} values",
        )
        values = (
            round(start + i * step, 12) for i in range(math.floor((stop - start) / step + 1e-9) + 1)
        )
        return [int(value) if value.is_integer() else value for value in values]
    listed = parse_value(f"[{text}]")
    return listed if isinstance(listed, list) else [parse_value(part) for part in text.split(",")]


def command(
    vary: Annotated[
        list[str],
        Option(
            metavar="KEY=VALUES",
            help="A setting and its values, such as snr_db=0:30:5 or scheme=qotac,conventional. "
            "Repeat it for a grid.",
        ),
    ],
    out: Annotated[Path, Option(help="The table, as CSV. Run the same command again to resume.")],
    profile: options.OptionalProfile = None,
    model: Annotated[
        str, Option(help="ideal (no waveforms), true_channel (no estimation) or chain.")
    ] = "chain",
    scheme: options.Scheme = None,
    combiner: options.Combiner = None,
    precoder: options.Precoder = None,
    trials: Annotated[int, Option(help="The number of channel draws at each point.")] = 100,
    plot: Annotated[
        Path | None, Option(help="The plot. The default is a .png beside the table.")
    ] = None,
    settings: options.Settings = None,
    matrices: options.Matrices = None,
    draws_last: options.DrawsLast = False,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    dask: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
    ] = None,
) -> None:
    """Vary profile or channel settings over a grid."""
    from ..experiments.sweep import sweep
    from ..files.output import check_outputs
    from ..plots.figures import plot_format
    from ..plots.sweep_plot import plot_sweep

    link, channel = options.simulated_link(profile, settings, matrices, draws_last, scheme=scheme)
    grid = {name: _values(text) for name, text in options.assignments(vary).items()}
    for name in {"combiner", "precoder"} & set(grid):
        grid[name] = list(map(load_hook, grid[name]))
    if "scheme" in grid:
        grid["scheme"] = list(map(load_scheme, grid["scheme"]))
    plot = plot or out.with_suffix(".png")
    check_outputs([out, plot], [profile, matrices, *code_files(scheme, combiner, precoder)])
    plot_format(plot)
    with progress_bar("sweeping") as progress:
        rows = sweep(
            link,
            channel,
            grid,
            model=model,
            combiner=load_hook(combiner),
            precoder=load_hook(precoder),
            trials=trials,
            seed=seed,
            out=out,
            workers=workers,
            dask=dask,
            progress=progress,
        )
    plot_sweep(rows, list(grid), plot)
    say(f"wrote {out} and {plot}")
