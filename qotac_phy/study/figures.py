"""What all plots share. Matplotlib's global state is left alone."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from ..errors import require
from ..files.output import replacing
from ..files.text import StrPath

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


def colour(i: int) -> str:
    return COLOURS[i % len(COLOURS)]


def plot_format(path: StrPath) -> str:
    kind = Path(path).suffix[1:].lower()
    require(
        kind in FigureCanvasBase.get_supported_filetypes(), f"{path}: a plot is .png, .pdf or .svg"
    )
    return kind


def label(axes: Axes, x: str, y: str, title: str = "") -> None:
    axes.set(xlabel=x, ylabel=y)
    axes.set_title(title, fontsize=10, parse_math=False)
    axes.grid(alpha=0.3, linewidth=0.6)
    axes.spines[["top", "right"]].set_visible(False)
    if 0 < len(axes.get_legend_handles_labels()[0]) <= 16:
        axes.legend(fontsize=8, framealpha=0.8, edgecolor="none")


def save(figure: Figure, path: StrPath) -> None:
    import matplotlib

    # Journals refuse the Type 3 fonts that Matplotlib embeds by default.
    with replacing(path) as scratch, matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(scratch, format=plot_format(path), dpi=200)
