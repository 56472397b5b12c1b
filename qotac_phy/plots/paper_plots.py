"""Draw the paper's figures, with solid lines for the ideal model and dashed ones for the chain."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .figures import MODEL_STYLES, NAMES, colour, label, marker, save

Rows = list[dict[str, Any]]

_VIEWS = {
    "equal_power": "Per stream, at equal power",
    "paper": "The paper's accounting: unit power per stream,\nerror per computation",
}


def _curves(axes: Axes, rows: Rows, group: str, x: str, y: str) -> None:
    """Draw a curve for each group and model, with staggered markers in case they coincide."""
    for i, name in enumerate(dict.fromkeys(row[group] for row in rows)):
        for j, model in enumerate(("ideal", "chain")):
            own = [r for r in rows if (r[group], r["model"]) == (name, model) and r[y] is not None]
            line, fill = MODEL_STYLES[model]
            if own:
                axes.plot(
                    [row[x] for row in own],
                    [row[y] for row in own],
                    linestyle=line,
                    color=colour(i),
                    linewidth=(2.6, 1.1)[i] if group == "function" else 1.2,
                    marker=marker(i),
                    markevery=(10 + 20 * i + 5 * j, 40) if len(own) > 40 else 1,
                    markersize=5,
                    fillstyle=fill,
                    label=f"{NAMES.get(name, name).replace('_', ' ')}, {NAMES[model]}",
                )


def _legend(axes: Axes) -> None:
    axes.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2, fontsize=7.5, frameon=False
    )


def _page(title: str) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(8.6, 4.2), layout="constrained")
    figure.suptitle(f"N = K = 20, Rayleigh fading{title}", fontsize=10)
    return figure, list(figure.subplots(1, 2, sharex=True, sharey=True))


def _save(figure: Figure, stem: Path) -> None:
    for suffix in (".png", ".pdf"):
        save(figure, stem.with_suffix(suffix))


def _distributions(rows: Rows, stem: Path, panel: str, group: str) -> None:
    figure, panels = _page(", SNR 15 dB")
    for axes, name in zip(panels, dict.fromkeys(row[panel] for row in rows), strict=True):
        _curves(axes, [row for row in rows if row[panel] == name], group, "nmse_db", "cdf")
        axes.set_ylim(0, 1)
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        label(
            axes,
            "NMSE (dB)",
            "cumulative probability",
            _VIEWS.get(name, name.capitalize()),
            legend=False,
        )
        _legend(axes)
    _save(figure, stem)


def _means(rows: Rows, stem: Path) -> None:
    figure, panels = _page("")
    for axes, title, y in zip(panels, _VIEWS.values(), ("nmse_db", "paper_nmse_db"), strict=True):
        _curves(axes, rows, "scheme", "snr_db", y)
        label(axes, "SNR (dB)", "mean NMSE (dB)", title, legend=False)
        _legend(axes)
    _save(figure, stem)


PLOTS: dict[str, Callable[[Rows, Path], None]] = {
    "figure2": lambda rows, stem: _distributions(rows, stem, "pair", "function"),
    "figure3a": lambda rows, stem: _distributions(rows, stem, "accounting", "scheme"),
    "figure3b": _means,
}
