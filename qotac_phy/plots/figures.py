"""Colours, labels and saving for all plots. Matplotlib's global settings are never changed."""

import re
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.text import Text

from ..errors import require
from ..files.output import replacing
from ..files.text import StrPath

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_UNNAMED = ("_child", "_nolegend_")
MARKERS = "os^DvP<X>*h"
#: Each model's line, and how its markers are filled.
MODEL_STYLES: dict[str, tuple[str, Any]] = {
    "ideal": ("-", "full"),
    "true_channel": (":", "left"),
    "chain": ("--", "none"),
}
NAMES = {
    "qotac": "Q-OTAC",
    "tdma": "time division",
    "mmse": "MMSE",
    "zero_forcing": "zero forcing",
    "matched": "matched filter",
    "uniform_forcing": "uniform forcing",
    "optimal_power": "optimal power",
    "rayleigh": "Rayleigh fading",
    "rician": "Rician fading",
    "ideal": "ideal model",
    "true_channel": "chain with the true channel",
    "chain": "waveform chain",
}


def marker(i: int) -> str:
    return MARKERS[i % len(MARKERS)]


def colour(i: int) -> str:
    return COLOURS[i % len(COLOURS)]


def plot_format(path: StrPath) -> str:
    """Return the image format that the file's suffix names."""
    kind = Path(path).suffix[1:].lower()
    require(
        kind in FigureCanvasBase.get_supported_filetypes(), f"{path}: a plot is .png, .pdf or .svg"
    )
    return kind


def label(axes: Axes, x: str, y: str, title: str = "", legend: bool = True) -> None:
    """Give a panel its axis labels, its title, a grid and a legend."""
    axes.set(xlabel=x, ylabel=y)
    axes.set_title(title, fontsize=10, parse_math=False)
    axes.grid(alpha=0.3, linewidth=0.6)
    axes.spines[["top", "right"]].set_visible(False)
    if legend and 0 < len(axes.get_legend_handles_labels()[0]) <= 16:
        axes.legend(fontsize=8, framealpha=0.8, edgecolor="none")


def legend_below(figure: Figure, axes: Axes, columns: int) -> None:
    """Put one panel's legend under the whole figure, and enlarge the figure to make room for it."""
    lines = [line for line in axes.get_lines() if not str(line.get_label()).startswith(_UNNAMED)]
    legend = figure.legend(
        lines,
        ["."] * len(lines),
        loc="outside lower center",
        ncols=columns,
        fontsize=8,
        frameon=False,
        handlelength=3.5,
    )
    for text, line in zip(legend.get_texts(), lines, strict=True):
        text.set(text=line.get_label(), parse_math=False)
    figure.set_figheight(figure.get_figheight() + 0.18 * -(-len(lines) // columns))


def save(figure: Figure, path: StrPath) -> None:
    import matplotlib

    # A user's text may hold control characters, which XML and therefore SVG cannot.
    for text in figure.findobj(Text):
        text.set_text(_CONTROL.sub(lambda found: ascii(found[0])[1:-1], text.get_text()))
    # Journals refuse the Type 3 fonts that Matplotlib embeds by default.
    with replacing(path) as scratch, matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(scratch, format=plot_format(path), dpi=200)
