"""Draw the paper's figures from their rows: the ideal model solid, the chain dashed."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .figures import colour, label, save

Rows = list[dict[str, Any]]

_NAMES = {"qotac": "Q-OTAC", "ideal": "ideal model", "chain": "waveform chain"}
_VIEWS = {
    "equal_power": "Per stream, at equal power",
    "paper": "The paper's accounting: unit power per stream,\nerror per computation",
}


def _curves(axes: Axes, rows: Rows, group: str, x: str, y: str, marker: str = "") -> None:
    for i, name in enumerate(dict.fromkeys(row[group] for row in rows)):
        for model, line in (("ideal", "-"), ("chain", "--")):
            own = [r for r in rows if (r[group], r["model"]) == (name, model) and r[y] is not None]
            if own:
                axes.plot(
                    [row[x] for row in own],
                    [row[y] for row in own],
                    line + marker * (model == "chain"),
                    color=colour(i),
                    linewidth=1.3,
                    markersize=4,
                    label=f"{_NAMES.get(name, name).replace('_', ' ')}, {_NAMES[model]}",
                )


def _page(title: str) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(8.6, 3.7), layout="constrained")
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
        label(axes, "NMSE (dB)", "cumulative probability", _VIEWS.get(name, name.capitalize()))
    _save(figure, stem)


def _means(rows: Rows, stem: Path) -> None:
    figure, panels = _page("")
    for axes, title, y in zip(panels, _VIEWS.values(), ("nmse_db", "paper_nmse_db"), strict=True):
        _curves(axes, rows, "scheme", "snr_db", y, marker="o")
        label(axes, "SNR (dB)", "mean NMSE (dB)", title)
    _save(figure, stem)


PLOTS: dict[str, Callable[[Rows, Path], None]] = {
    "figure2": lambda rows, stem: _distributions(rows, stem, "pair", "function"),
    "figure3a": lambda rows, stem: _distributions(rows, stem, "accounting", "scheme"),
    "figure3b": _means,
}
