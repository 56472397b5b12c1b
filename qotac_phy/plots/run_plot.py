"""Plot a run on radios or on a recording: its rows, the CDF of its NMSE, and NMSE against SNR."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..dsp import Real, from_db, to_db
from ..files.text import StrPath
from ..metrics.bound import measured_bound
from ..profile import Profile
from ..results import Burst, Results, flat_columns, output_of
from ..schemes import has_combiner
from .figures import colour, label, marker, plot_format, save
from .results_plot import draw_column, draw_function

# A longer run is thinned out evenly, so that the memory stays bounded.
_MOST_ROWS, _MOST_BURSTS = 2000, 2000


def _some_rows(rows: Results, chosen: Any) -> Results:
    arrays = {name: x[chosen] for name, x in vars(rows).items() if isinstance(x, np.ndarray)}
    return replace(rows, **arrays, extra={name: x[chosen] for name, x in rows.extra.items()})


def _draw_against_truth(axes: Axes, rows: Results, name: str, truth: Real) -> None:
    value, flagged = getattr(rows, name), rows.flagged > 0
    axes.plot(truth.ravel(), value.ravel(), ".", color=colour(0), ms=2, rasterized=True)
    axes.plot(truth[flagged].ravel(), value[flagged].ravel(), "x", color=colour(1), ms=4)
    middle = float(np.nanmean(truth))
    axes.axline((middle, middle), slope=1, color="k", lw=0.6)
    label(axes, f"true {name}", f"{name} over the air", legend=False)


class RunPlot:
    """Collects bursts with `add`, and draws them with `save`."""

    def __init__(self, profile: Profile, title: str, path: StrPath) -> None:
        plot_format(path)
        self._profile, self._title, self._path = profile, title, path
        self._rows: list[Results] = []
        self._bursts: list[Burst] = []
        self._row_count = self._burst_count = 0
        self._row_step = self._burst_step = 1

    def add(self, burst: Burst) -> None:
        """Take the next burst of the run."""
        count = len(burst.results)
        if not count:
            return
        if (first := -self._row_count % self._row_step) < count:
            self._rows.append(_some_rows(burst.results, np.arange(first, count, self._row_step)))
        self._row_count += count
        while self._row_count > _MOST_ROWS * self._row_step:
            self._rows = [_some_rows(Results.join(self._rows), slice(None, None, 2))]
            self._row_step *= 2

        if self._burst_count % self._burst_step == 0:
            self._bursts.append(replace(burst, results=Results(), cells=None, centred_sums=None))
        self._burst_count += 1
        if len(self._bursts) > _MOST_BURSTS:
            self._bursts, self._burst_step = self._bursts[::2], 2 * self._burst_step

    def save(self) -> None:
        """Write the figure. Nothing is written if there were no rows."""
        if not self._bursts:
            return
        rows, profile = Results.join(self._rows), self._profile
        output = output_of(rows) or {}
        functions = [pair for pair in zip("fg", profile.streams, strict=False) if pair[0] in output]
        others = [] if functions else list(flat_columns(output).items())[:2]
        measured = all(burst.measured_nmse for burst in self._bursts)
        nmse = np.array([b.measured_nmse if measured else b.nmse for b in self._bursts])
        truths = [getattr(rows, f"true_{name}") for name, _ in functions]
        scored = [i for i, x in enumerate(truths) if x is not None and np.isfinite(x).any()]
        mosaic: Any = [
            [i] * 4 + [f"truth {i}" if i in scored else i] * 2
            for i in range(max(len(functions) + len(others), 1))
        ]
        mosaic += [["cdf"] * 3 + ["snr"] * 3] * bool(np.isfinite(nmse).any())
        figure = Figure(figsize=(10, 0.5 + 2.6 * len(mosaic)), layout="constrained")
        thinned = f" (one row in {self._row_step} is shown)" * (self._row_step > 1)
        figure.suptitle(self._title + thinned, fontsize=10, parse_math=False)
        axes = figure.subplot_mosaic(mosaic)

        for i, (name, stream) in enumerate(functions):
            title = f"{name}: {stream.name.replace('_', ' ')}"
            draw_function(axes[i], rows, name, truths[i], title)
            if i in scored:
                _draw_against_truth(axes[f"truth {i}"], rows, name, truths[i])
        for i, (name, values) in enumerate(others):
            draw_column(axes[i], rows, name, values)
        axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, fontsize=8, frameon=False)
        if "cdf" in axes:
            nmse_db = to_db(nmse[:, : len(profile.streams)])
            self._draw_nmse(axes["cdf"], axes["snr"], nmse_db, measured)
        save(figure, self._path)

    def _draw_nmse(self, cdf: Axes, by_snr: Axes, nmse_db: Real, measured: bool) -> None:
        """Draw the NMSE `[burst, stream]`, which is the predicted one without the truth."""
        seen = [burst.measurement for burst in self._bursts]
        snr_db = np.array([to_db(np.nanmean(from_db(x.snr_db))) if x else np.nan for x in seen])
        for i, own in enumerate(nmse_db.T):
            if np.isfinite(own).all():
                cdf.ecdf(own, color=colour(i), lw=2.5 - 1.3 * i, label="fg"[i])
                by_snr.plot(snr_db, own, marker(i), color=colour(i), ms=3, mew=0, label="fg"[i])
        if has_combiner(self._profile):
            bound_db = to_db([measured_bound(self._profile, x).mean() for x in seen if x])
            cdf.ecdf(bound_db, color="k", lw=1, ls="--", label="estimated bound")
            by_snr.plot(snr_db, bound_db, "_", color="k", ms=5, label="estimated bound")
        name = f"{'measured' if measured else 'predicted'} NMSE (dB)"
        shown = f", one in {self._burst_step} shown" * (self._burst_step > 1)
        label(cdf, name, "CDF", f"{self._burst_count} received bursts{shown}")
        label(by_snr, "mean SNR of a device (dB)", name, "Each burst")
        by_snr.set_visible(any(seen))  # Without pilots, there is no SNR.
