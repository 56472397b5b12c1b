"""The paper's experiments, on its ideal model and through the whole waveform chain."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ..channel.model import Channel
from ..dsp import Real, complex_noise, to_db
from ..errors import require
from ..files.tables import write_table
from ..files.text import StrPath
from ..metrics.bound import ideal_nmse
from ..profile import Profile, Stream
from ..settings import require_within
from .trials import jobs_for, mean_columns, mean_db
from .workers import run_points

SIZE = 20
CDF_SNR_DB = 15
SNRS_DB = tuple(range(0, 31, 5))
MODELS = ("ideal", "chain")
SCHEMES = ("qotac", "conventional")

_MEAN = Stream("mean", (0, 1))
_BASE = Profile(devices=SIZE, f=_MEAN, g=_MEAN)
_PAIRS = {
    "mean with weighted mean": replace(
        _BASE, g=Stream("weighted_mean", (0, 1), weights=tuple(np.linspace(0.5, 1.5, SIZE)))
    ),
    "sum with product": replace(_BASE, f=Stream("sum", (0, 1)), g=Stream("product", (0.5, 2))),
}
# The ideal model gets this many channel draws for each one that the chain gets.
_STRATUM = 20
# The paper gives each of the two streams unit variance, which is twice the power. It also counts
# the error "per computation", which halves it.
_TWICE_DB = float(to_db(2))

Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class _Point:
    profile: Profile
    snr_db: float
    model: str


def _scheme(scheme: str, snr_db: float, model: str) -> _Point:
    return _Point(replace(_BASE, scheme=scheme), snr_db, model)


def _run(
    trials: int, seed: int, workers: int | None, progress: Callable[[int, int], None] | None
) -> dict[_Point, Real]:
    """Return the NMSE `[trial, stream]` of each point. The CDFs get twice as many trials.

    A few bad channels dominate the mean, so the chain uses stratified sampling. The ideal model's
    channels are sorted by their NMSE, and the chain gets one at random from each group of twenty.
    """
    wanted = {_scheme("qotac", snr_db + _TWICE_DB, "ideal"): trials for snr_db in SNRS_DB}
    for scheme, snr_db in itertools.product(SCHEMES, SNRS_DB):
        wanted[_scheme(scheme, snr_db, "ideal")] = trials * (1 + (snr_db == CDF_SNR_DB))
    wanted |= {_Point(profile, CDF_SNR_DB, "ideal"): 2 * trials for profile in _PAIRS.values()}
    rng = np.random.default_rng(seed)
    matrices = complex_noise(rng, (2 * trials * _STRATUM, SIZE, SIZE))
    nmse, plans = {}, {}
    for point, count in wanted.items():
        with threadpool_limits(1):
            nmse[point] = ideal_nmse(point.profile, matrices[: count * _STRATUM], point.snr_db)
        strata = np.argsort(nmse[point].mean(axis=1)).reshape(count, _STRATUM)
        sample = matrices[strata[np.arange(count), rng.integers(_STRATUM, size=count)]]
        channel = Channel(antennas=SIZE, snr_db=point.snr_db, matrices=sample)
        plans[replace(point, model="chain")] = jobs_for(
            point.profile, channel, "chain", seed, count
        )
    outcomes = run_points(list(plans.values()), workers, progress)
    return nmse | {point: outcome[:, 0] for point, outcome in zip(plans, outcomes, strict=True)}


def _cdf(labels: dict[str, Any], nmse: Real) -> Rows:
    levels = np.arange(1, 200) / 200
    return [
        labels | {"nmse_db": round(value, 3), "cdf": level}
        for value, level in zip(
            np.quantile(to_db(nmse), levels).tolist(), levels.tolist(), strict=True
        )
    ]


def _figure2(nmse: dict[_Point, Real]) -> Rows:
    return [
        row
        for pair, profile in _PAIRS.items()
        for i, stream in enumerate(profile.streams)
        for model in MODELS
        for row in _cdf(
            {"pair": pair, "function": stream.name, "model": model},
            nmse[_Point(profile, CDF_SNR_DB, model)][:, i],
        )
    ]


# Both of the paper's curves follow from Q-OTAC's NMSE. For each curve, this has the extra SNR, the
# number of computations by which the NMSE is divided, and the models in which the curve exists.
_PAPER_CURVES = {"qotac": (_TWICE_DB, 2, MODELS), "conventional": (0, 1, ("ideal",))}


def _paper_nmse(nmse: dict[_Point, Real], scheme: str, snr_db: float, model: str) -> Real | None:
    """Return the paper's "total NMSE per computation", as we interpret it.

    The paper's conventional curve keeps the combiner's complex output. Its error then equals that
    of Q-OTAC at unit total power. The chain's conventional receiver takes the real part instead, so
    there is no such curve for the chain, and the result is None.
    """
    extra_snr_db, computations, models = _PAPER_CURVES[scheme]
    if model not in models:
        return None
    return nmse[_scheme("qotac", snr_db + extra_snr_db, model)].mean(axis=1) / computations


def _figure3a(nmse: dict[_Point, Real]) -> Rows:
    rows = []
    for scheme in SCHEMES:
        for model in MODELS:
            views = {
                "equal_power": nmse[_scheme(scheme, CDF_SNR_DB, model)].mean(axis=1),
                "paper": _paper_nmse(nmse, scheme, CDF_SNR_DB, model),
            }
            for view, values in views.items():
                if values is not None:
                    rows += _cdf({"accounting": view, "scheme": scheme, "model": model}, values)
    return rows


def _figure3b(nmse: dict[_Point, Real]) -> Rows:
    rows = []
    for scheme in SCHEMES:
        for model in MODELS:
            for snr_db in SNRS_DB:
                values = nmse[_scheme(scheme, snr_db, model)].mean(axis=1)
                paper = _paper_nmse(nmse, scheme, snr_db, model)
                rows.append(
                    {"scheme": scheme, "model": model, "snr_db": snr_db}
                    | mean_columns(values)
                    | {"paper_nmse_db": None if paper is None else mean_db(paper)}
                )
    return rows


def reproduce(
    out: StrPath,
    *,
    trials: int = 80,
    seed: int = 0,
    workers: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> dict[str, Rows]:
    """Reproduce Figures 2, 3a and 3b of the paper, with the ideal model and with the chain.

    The trials run in other processes. On macOS and Windows, a script must therefore call this
    function under `if __name__ == "__main__":`.

    Parameters:
        out: The folder for `figure2`, `figure3a` and `figure3b`, each as PNG, PDF and CSV.
        trials: The number of bursts for each point of a curve. Each CDF gets twice as many. The
            ideal model gets 20 channel draws for each burst.
        seed: The same seed gives the same channels.
        workers: The number of processes. The default is one for each core.
        progress: A function that is called as `progress(done, total)` after each job.

    Returns:
        The rows of each figure's table, by the figure's name.

    Example:
        Two trials are enough to see that it runs. Smooth curves need the default number.

        >>> import tempfile
        >>> from qotac_phy import reproduce
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     tables = reproduce(folder, trials=2)
        >>> list(tables)
        ['figure2', 'figure3a', 'figure3b']
    """
    from ..plots.paper_plots import PLOTS  # Matplotlib is slow to import

    require_within("trials", trials, 2, 1000)
    require_within("seed", seed, 0, 2**62)
    folder = Path(out)
    require(folder.is_dir() or not folder.exists(), f"{out}: is not a folder")
    folder.mkdir(parents=True, exist_ok=True)
    nmse = _run(trials, seed, workers, progress)
    tables = {"figure2": _figure2(nmse), "figure3a": _figure3a(nmse), "figure3b": _figure3b(nmse)}
    for name, rows in tables.items():
        write_table(folder / f"{name}.csv", rows)
        PLOTS[name](rows, folder / name)
    return tables
