"""Plot the rows of a sweep as a figure that is ready for a paper."""

import re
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
    "doppler_hz": "maximum Doppler shift (Hz)",
    "sample_rate": "sample rate (S/s)",
    "center_frequency": "centre frequency (Hz)",
    "rician_k_db": "Rician factor (dB)",
    "iq_imbalance": "IQ imbalance (gain error, and rad)",
    "bits": "ADC resolution (bits)",
    "offset_hz": "CFO (Hz)",
    "echo_us": "longest path delay (µs)",
    "leak_db": "LO leakage (dB)",
    "tone_db": "spur level (dB)",
}
_UNITS = {"db": "dB", "hz": "Hz", "us": "µs", "ppm": "ppm", "deg": "°", "bursts": "bursts"}
# A legend shows only the value of these settings, without their name.
_NAMED = ("combiner", "precoder", "precoding", "scheme", "model", "fading")
# These settings do not change the bound.
_RECEIVERS = ("combiner", "model")
_AGREE_DB = 0.3
_PANELS_ACROSS = 3
# The column of each score, and the columns of the ends of its confidence interval.
_NMSE = ("nmse_db", "ci_low_db", "ci_high_db")
_ERROR_RATE = ("error_rate", "error_rate_low", "error_rate_high")


def _quantity(name: str) -> tuple[str, str]:
    """Return a setting's name in words, and its unit."""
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


def _average(rows: Rows) -> dict[str, Any]:
    """Return the first row, with each score replaced by its mean over all the rows."""
    known = [k for k in (*_NMSE, *_ERROR_RATE, "bound_db") if _all_have(rows, k)]
    return rows[0] | {name: float(np.mean([row[name] for row in rows])) for name in known}


def _all_have(rows: Rows, name: str) -> bool:
    return all(row.get(name) is not None for row in rows)


def _scores_of(rows: Rows) -> tuple[str, str, str]:
    """Return the names of the score that a panel shows, and of the ends of its interval."""
    return _ERROR_RATE if _all_have(rows, "error_rate") else _NMSE


def _agree(f: Rows, g: Rows) -> bool:
    """Return True if the curves of two panels are so close that one panel can show both."""
    if len(f) != len(g) or _scores_of(f) != _scores_of(g):
        return False
    pairs = list(zip(f, g, strict=True))
    if _scores_of(f) == _NMSE:
        return all(abs(a["nmse_db"] - b["nmse_db"]) <= _AGREE_DB for a, b in pairs)
    return all(a["error_rate_low"] <= b["error_rate"] <= a["error_rate_high"] for a, b in pairs)


def _panels(rows: Rows, varied: list[str]) -> dict[str, Rows]:
    """Return the rows of each panel. Columns such as `data_0` and `data_1` share a panel."""
    by_name: dict[str, Rows] = {}
    for row in rows:
        by_name.setdefault(re.sub(r"_\d+$", "", row["stream"]), []).append(row)
    panels = {
        name: list(map(_average, _grouped(x, varied).values())) for name, x in by_name.items()
    }
    if "f" in panels and "g" in panels and _agree(panels["f"], panels["g"]):
        pairs = zip(panels.pop("f"), panels.pop("g"), strict=True)
        panels = {"f and g": [_average(list(pair)) for pair in pairs], **panels}
    return panels


def _draw(axes: Axes, rows: Rows, x_name: str, others: list[str], choices: list[str]) -> None:
    """Draw one panel. Each of the `choices` has its own colour, and each model its own line."""
    numeric, scores = _is_numeric(rows, x_name), _scores_of(rows)
    rows = sorted(rows, key=lambda row: row[x_name]) if numeric else rows

    def column(own: Rows, name: str) -> list[Any]:
        return [row[name] if numeric or name != x_name else _value(row[name]) for row in own]

    bounded = [row for row in rows if row["bound_db"] is not None and scores == _NMSE]
    for i, own in enumerate(_grouped(bounded, [n for n in others if n not in _RECEIVERS]).values()):
        own = next(iter(_grouped(own, others).values()))
        shape = (
            {"lw": 5} if numeric and len(own) > 1 else {"ls": "", "marker": "_", "ms": 30, "mew": 5}
        )
        x, y = column(own, x_name), column(own, "bound_db")
        title = "bound" if len(bounded) == len(rows) else "bound of the linear scheme"
        axes.plot(x, y, color="0.8", zorder=1, label=None if i else title, **shape)
    for choice, chosen in _grouped(rows, [name for name in others if name != "model"]).items():
        i = choices.index(choice)
        for name, own in _grouped(chosen, others).items():
            line, fill = MODEL_STYLES[own[0]["model"] if "model" in others else "ideal"]
            y, low, high = np.array([column(own, k) for k in scores])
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
    if scores == _ERROR_RATE:
        _scale_for_error_rates(axes, column(rows, "error_rate"))
    if numeric and all(type(row[x_name]) is int for row in rows):
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    if not numeric:
        axes.margins(x=0.15)
        for tick in axes.get_xticklabels():
            tick.set(parse_math=False, rotation=20, horizontalalignment="right")


def _scale_for_error_rates(axes: Axes, rates: list[float]) -> None:
    """Use a logarithmic axis for a wide range. It turns linear at the bottom to show zeros."""
    positive = [rate for rate in rates if rate > 0]
    if positive and max(positive) > 20 * min(positive):
        threshold = 10 ** np.floor(np.log10(min(positive)))
        axes.set_yscale("symlog", linthresh=threshold, linscale=0.5)
        axes.set_ylim(-0.2 * threshold if 0 in rates else threshold, 1)
    else:
        top = 1.15 * max(rates) or 1
        axes.set_ylim(-0.03 * top, max(top, axes.get_ylim()[1]))


def plot_sweep(rows: Rows, varied: list[str], path: StrPath) -> None:
    """Draw each output column in a panel, against the first varied setting that is a number.

    A panel shows the error rate if all its rows have one, and otherwise the NMSE.
    """
    x_name = next((name for name in varied if _is_numeric(rows, name)), [*varied, "scheme"][0])
    others = [name for name in varied if name != x_name]
    choices = list(_grouped(rows, [name for name in others if name != "model"]))
    panels = _panels(rows, varied)
    across = min(len(panels), _PANELS_ACROSS)
    down = -(-len(panels) // across)
    figure = Figure(figsize=(2.4 + 3.2 * across, 3.8 * down), layout="constrained")
    fixed = [name for name in ("antennas", "devices", "snr_db", "fading") if name not in varied]
    words, unit = _quantity(x_name)
    first_nmse = None
    for i, (name, own) in enumerate(panels.items(), start=1):
        is_nmse = _scores_of(own) == _NMSE
        axes = figure.add_subplot(down, across, i, sharey=first_nmse if is_nmse else None)
        first_nmse = first_nmse or (axes if is_nmse else None)
        _draw(axes, own, x_name, others, choices)
        score = f"NMSE of {name} (dB)" if is_nmse else f"error rate of {name}"
        label(
            axes,
            f"{words} ({unit})" if unit else words,
            f"{score}, with 95 % interval",
            _caption(rows[0], fixed),
            legend=False,
        )
    fullest = max(figure.axes, key=lambda axes: len(axes.lines))
    legend_below(figure, fullest, columns=1 + across)
    save(figure, path)
