"""A sweep's rows as a figure for a paper."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..files.text import StrPath
from .figures import MODEL_STYLES, NAMES, colour, label, legend_below, marker, save

Rows = list[dict[str, Any]]
_QUANTITIES = {
    "snr_db": "SNR (dB)",
    "antennas": "antennas, N",
    "devices": "devices, K",
    "doppler_hz": "largest Doppler shift (Hz)",
    "sample_rate": "sample rate (S/s)",
    "center_frequency": "centre frequency (Hz)",
    "rician_k_db": "Rician factor (dB)",
    "iq_imbalance": "IQ imbalance (gain error, and rad)",
    "bits": "converter resolution (bits)",
}
_UNITS = {"db": "dB", "hz": "Hz", "us": "µs", "ppm": "ppm", "deg": "°", "bursts": "bursts"}
# Their values speak for themselves in a legend.
_NAMED = ("combiner", "precoder", "precoding", "scheme", "model", "fading")
# These leave the bound as it is.
_RECEIVERS = ("combiner", "model")
_AGREE_DB = 0.3


def _quantity(name: str) -> tuple[str, str]:
    """A setting in words, and its unit."""
    stem, _, suffix = name.rpartition("_")
    if name in _QUANTITIES:
        words, _, unit = _QUANTITIES[name].removesuffix(")").partition(" (")
        return words, unit
    return (
        (stem.replace("_", " "), _UNITS[suffix])
        if suffix in _UNITS
        else (name.replace("_", " "), "")
    )


def _value(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else NAMES.get(str(value), str(value))


def _caption(row: dict[str, Any], names: list[str]) -> str:
    def one(name: str) -> str:
        words, unit = _quantity(name)
        value = _value(row[name])
        return value if name in _NAMED else f"{words.split(', ')[-1]} = {value} {unit}".strip()

    return ", ".join(map(one, names))


def _grouped(rows: Rows, names: list[str]) -> dict[str, Rows]:
    groups: dict[str, Rows] = {}
    for row in rows:
        groups.setdefault(_caption(row, names), []).append(row)
    return groups


def _is_numeric(rows: Rows, name: str) -> bool:
    return all(type(row[name]) in (int, float) for row in rows)


def _draw(axes: Axes, rows: Rows, x_name: str, others: list[str]) -> None:
    """Each choice has a colour and a marker, and each model a line and a fill."""
    numeric = _is_numeric(rows, x_name)
    rows = sorted(rows, key=lambda row: row[x_name]) if numeric else rows

    def column(own: Rows, name: str) -> list[Any]:
        return [row[name] if numeric or name != x_name else _value(row[name]) for row in own]

    for i, own in enumerate(_grouped(rows, [n for n in others if n not in _RECEIVERS]).values()):
        own = next(iter(_grouped(own, others).values()))
        shape = (
            {"lw": 5} if numeric and len(own) > 1 else {"ls": "", "marker": "_", "ms": 30, "mew": 5}
        )
        x, y = column(own, x_name), column(own, "bound_db")
        axes.plot(x, y, color="0.8", zorder=1, label=None if i else "bound", **shape)
    choices = _grouped(rows, [name for name in others if name != "model"])
    for i, chosen in enumerate(choices.values()):
        for name, own in _grouped(chosen, others).items():
            line, fill = MODEL_STYLES[own[0]["model"] if "model" in others else "ideal"]
            y, low, high = np.array(
                [column(own, k) for k in ("nmse_db", "ci_low_db", "ci_high_db")]
            )
            x, style = column(own, x_name), {"color": colour(i), "lw": 1.1}
            axes.errorbar(x, y, np.abs([y - low, high - y]), ls="", alpha=0.6, capsize=2, **style)  # type: ignore[arg-type]
            axes.plot(
                x,
                y,
                linestyle=line if numeric else "",
                marker=marker(i),
                markersize=5,
                fillstyle=fill,
                label=name or _caption(own[0], ["model"]),
                **style,  # type: ignore[arg-type]
            )
    if numeric and all(type(row[x_name]) is int for row in rows):
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    if not numeric:
        axes.margins(x=0.15)
        for tick in axes.get_xticklabels():
            tick.set(parse_math=False, rotation=20, horizontalalignment="right")


def plot_sweep(rows: Rows, varied: list[str], path: StrPath) -> None:
    """The first varied number runs along x. Where f and g agree, one panel shows their mean."""
    x_name = next((name for name in varied if _is_numeric(rows, name)), [*varied, "scheme"][0])
    others = [name for name in varied if name != x_name]
    f, g = ([row for row in rows if row["stream"] == name] for name in "fg")
    panels = {"f": f, "g": g} if g else {"f": f}
    if g and all(abs(a["nmse_db"] - b["nmse_db"]) <= _AGREE_DB for a, b in zip(f, g, strict=True)):
        levels = ("nmse_db", "ci_low_db", "ci_high_db", "bound_db")
        mean = [a | {k: (a[k] + b[k]) / 2 for k in levels} for a, b in zip(f, g, strict=True)]
        panels = {"f and g": mean}
    figure = Figure(figsize=(2.4 + 3.2 * len(panels), 3.8), layout="constrained")
    fixed = [name for name in ("antennas", "devices", "snr_db", "fading") if name not in varied]
    words, unit = _quantity(x_name)
    grid = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (streams, own) in zip(grid, panels.items(), strict=True):
        _draw(axes, own, x_name, others)
        y_label = f"NMSE of {streams} (dB), with 95 % interval"
        label(
            axes,
            f"{words} ({unit})" if unit else words,
            y_label,
            _caption(rows[0], fixed),
            legend=False,
        )
    legend_below(figure, grid[0], columns=1 + len(panels))
    save(figure, path)
