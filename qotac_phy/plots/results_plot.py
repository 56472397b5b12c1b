"""Plot a run's results and their intervals, together with the true values."""

from typing import Any

import matplotlib.dates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..dsp import Real
from ..files.text import StrPath
from ..results import Results, flat_columns, output_of
from ..runs.simulate import Simulation
from .figures import colour, label, legend_below, save

# With more rows, thinner lines are used, and are drawn as pixels so that a PDF opens quickly.
_MANY = 1000
_OTHER_COLUMNS = 4


def _abscissa(axes: Axes, rows: Results) -> tuple[Any, str]:
    """Return the values and the label of the x axis: the rows' times if known, or their indices."""
    if rows.time is None or rows.time.dtype.kind != "U":
        return (rows.index, "row") if rows.time is None else (rows.time, "time")
    dated, zoned = "T" in rows.time[0], rows.time[0].endswith("Z")
    dates: Any = matplotlib.dates
    locator = dates.AutoDateLocator()
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=dated))
    stamps = [("" if dated else "1970-01-01T") + text.rstrip("Z") for text in rows.time.tolist()]
    return np.array(stamps, "M8[us]"), "time" + " (UTC)" * zoned


def _curve(axes: Axes, x: Any, rows: Results, stream: str, truth: Real | None) -> None:
    value, *band = (getattr(rows, stream + end) for end in ("", "_low", "_high"))
    many, flagged = len(x) > _MANY, rows.flagged > 0
    if np.isfinite(band).any():
        axes.fill_between(x, band[0], band[1], color=colour(0), alpha=0.2, lw=0, rasterized=many)
        axes.plot([], [], color=colour(0), alpha=0.2, lw=7, label="interval")
    axes.plot(
        x, value, ".", color=colour(0), ms=1 if many else 3.5, label="over the air", rasterized=many
    )
    if truth is not None:
        axes.plot(x, truth, color="k", lw=0.2 if many else 1, label="true", rasterized=many)
    if flagged.any():
        axes.plot(
            x[flagged], value[flagged], "x", color=colour(1), ms=4, label="flagged", rasterized=many
        )


def _histogram(axes: Axes, rows: Results, stream: str, truth: Real | None) -> None:
    value, low, high = (getattr(rows, stream + end) for end in ("", "_low", "_high"))
    bins = np.arange(value.shape[1])
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.vlines(bins, low.mean(axis=0), high.mean(axis=0), color=colour(0), alpha=0.2, lw=7)
    axes.plot([], [], color=colour(0), alpha=0.2, lw=7, label="interval")
    axes.plot(value.mean(axis=0), "o", color=colour(0), label="over the air")
    if truth is not None:
        axes.plot(truth.mean(axis=0), drawstyle="steps-mid", color="k", lw=1, label="true")


def draw_function(axes: Axes, rows: Results, stream: str, truth: Real | None, name: str) -> None:
    """Draw f or g, with its interval, and with the truth of these rows if it is known."""
    if getattr(rows, stream).ndim > 1:
        _histogram(axes, rows, stream, truth)
        label(axes, "bin", f"{name},\nmean count", legend=False)
    else:
        x, x_name = _abscissa(axes, rows)
        _curve(axes, x, rows, stream, truth)
        label(axes, x_name, name, legend=False)
    axes.yaxis.label.set_parse_math(False)


def draw_column(axes: Axes, rows: Results, name: str, values: Real) -> None:
    """Draw one of the columns that a scheme gives besides f and g."""
    (x, x_name), many = _abscissa(axes, rows), len(rows) > _MANY
    size = 1 if many else 3.5
    axes.plot(x, values, ".", color=colour(0), ms=size, label="over the air", rasterized=many)
    label(axes, x_name, name, legend=False)


def plot_results(
    run: Simulation, functions: list[str], columns: list[str], title: str, path: StrPath
) -> None:
    """Draw one panel for each function. `columns` are the names of the readings, if any.

    If the scheme gives neither f nor g, its first other columns are drawn instead.
    """
    rows = run.results
    given = [i for i in range(len(functions)) if "fg"[i] in (output_of(rows) or ())]
    others = [] if given else list(flat_columns(output_of(rows) or {}).items())[:_OTHER_COLUMNS]
    count = max(len(given) + len(others), 1)
    figure = Figure(figsize=(8, 0.9 + 2.4 * count), layout="constrained")
    figure.suptitle(title, fontsize=10)
    panels = figure.subplots(count, squeeze=False)[:, 0]
    for axes, (name, values) in zip(panels, others, strict=False):
        draw_column(axes, rows, name, values)
    for axes, i in zip(panels, given, strict=False):
        stream, function = "fg"[i], functions[i]
        truth = getattr(run, f"true_{stream}")[rows.index]
        column = columns[min(i, len(columns) - 1)] if columns else stream
        name = f"{function.replace('_', ' ')} of {column}"
        draw_function(axes, rows, stream, truth, name)
    legend_below(figure, max(panels, key=lambda axes: len(axes.lines)), columns=4)
    save(figure, path)
