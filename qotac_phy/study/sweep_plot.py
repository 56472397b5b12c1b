"""A sweep's rows as curves with their confidence intervals."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..files.text import StrPath
from .figures import colour, label, save


def plot_sweep(rows: list[dict[str, Any]], varied: list[str], path: StrPath) -> None:
    """The first varied setting runs along x, and each combination of the others is a curve."""
    x_name, *others = varied or ["scheme"]
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for axes, stream in zip(figure.subplots(1, 2, sharey=True), "fg", strict=True):
        curves: dict[str, list[dict[str, Any]]] = {}
        for row in rows:
            if row["stream"] == stream:
                curves.setdefault(", ".join(f"{name} = {row[name]}" for name in others), []).append(
                    row
                )
        for i, (name, curve) in enumerate(curves.items()):
            x = [row[x_name] for row in curve]
            x = x if all(isinstance(value, int | float) for value in x) else list(map(str, x))
            y, low, high = np.array(
                [[row[k] for row in curve] for k in ("nmse_db", "ci_low_db", "ci_high_db")]
            )
            style = {"color": colour(i), "linestyle": ("-", "--", ":")[i // 7 % 3]}
            axes.errorbar(
                x,
                y,
                np.abs([y - low, high - y]),
                marker="o",
                ms=3,
                capsize=2,
                label=name or None,
                **style,
            )
        label(axes, x_name, "mean NMSE (dB), 95 % interval", f"stream {stream}")
    save(figure, path)
