"""The paper's experiments, on its ideal model and through the whole waveform chain."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..channel.model import Channel
from ..dsp import Array, to_db
from ..errors import require
from ..files.tables import write_table
from ..files.text import StrPath
from ..profile import Profile, Stream
from ..settings import require_within
from .sweep import interval_db
from .trials import MODELS, jobs_for, run_jobs

SIZE = 20
CDF_SNR_DB = 15
SNRS_DB = tuple(range(0, 31, 5))
SCHEMES = ("qotac", "conventional")

_MEAN = Stream("mean", (0, 1))
_BASE = Profile(devices=SIZE, f=_MEAN, g=_MEAN)
_PAIRS = {
    "mean with weighted mean": replace(
        _BASE, g=Stream("weighted_mean", (0, 1), weights=tuple(np.linspace(0.5, 1.5, SIZE)))
    ),
    "sum with product": replace(_BASE, f=Stream("sum", (0, 1)), g=Stream("product", (0.5, 2))),
}
_IDEAL_PER_CHAIN_TRIAL = 20
# Unit variance in each of two streams is twice the power; "per computation" halves the error.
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
) -> dict[_Point, Array]:
    """Each point's NMSE, `[trial, stream]`. The distributions get twice the trials."""
    wanted: dict[_Point, int] = {}
    for model in MODELS:
        count = trials * (_IDEAL_PER_CHAIN_TRIAL if model == "ideal" else 1)
        for snr_db in SNRS_DB:
            wanted[_scheme("qotac", snr_db + _TWICE_DB, model)] = count
            wanted |= {
                _scheme(s, snr_db, model): count * (1 + (snr_db == CDF_SNR_DB)) for s in SCHEMES
            }
        wanted |= {_Point(profile, CDF_SNR_DB, model): 2 * count for profile in _PAIRS.values()}
    plans = {
        point: jobs_for(
            point.profile, Channel(antennas=SIZE, snr_db=point.snr_db), point.model, seed, count
        )
        for point, count in wanted.items()
    }
    jobs, done = [job for own in plans.values() for job in own], {}
    for key, outcome in run_jobs(dict(enumerate(jobs)), workers):
        done[key] = outcome[:, 0]
        if progress:
            progress(len(done), len(jobs))
    outcomes = (done[key] for key in range(len(jobs)))
    return {point: np.concatenate([next(outcomes) for _ in own]) for point, own in plans.items()}


def _cdf(labels: dict[str, Any], nmse: Array) -> Rows:
    levels = np.arange(1, 200) / 200
    return [
        labels | {"nmse_db": round(value, 3), "cdf": level}
        for value, level in zip(
            np.quantile(to_db(nmse), levels).tolist(), levels.tolist(), strict=True
        )
    ]


def _figure2(nmse: dict[_Point, Array]) -> Rows:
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


def _paper_nmse(nmse: dict[_Point, Array], scheme: str, snr_db: float, model: str) -> Array | None:
    """Our reading of the paper's "total NMSE per computation".

    Its conventional curve keeps the combiner's complex output, whose error equals Q-OTAC's at
    unit total power. The chain's conventional receiver takes the real part, so it has none.
    """
    if scheme == "qotac":
        return nmse[_scheme(scheme, snr_db + _TWICE_DB, model)].mean(axis=1) / 2
    return nmse[_scheme("qotac", snr_db, model)].mean(axis=1) if model == "ideal" else None


def _figure3a(nmse: dict[_Point, Array]) -> Rows:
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


def _figure3b(nmse: dict[_Point, Array]) -> Rows:
    rows = []
    for scheme in SCHEMES:
        for model in MODELS:
            for snr_db in SNRS_DB:
                values = nmse[_scheme(scheme, snr_db, model)].mean(axis=1)
                paper = _paper_nmse(nmse, scheme, snr_db, model)
                low, high = interval_db(values)
                figures = {
                    "nmse_db": to_db(values.mean()),
                    "ci_low_db": low,
                    "ci_high_db": high,
                    "paper_nmse_db": None if paper is None else to_db(paper.mean()),
                }
                rows.append(
                    {"scheme": scheme, "model": model, "snr_db": snr_db, "trials": len(values)}
                    | {
                        name: None if x is None else round(float(x), 3)
                        for name, x in figures.items()
                    }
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
    """Write `figure2`, `figure3a` and `figure3b` as PNG, PDF and CSV, and return their rows.

    Each point has `trials` bursts through the chain, and 20 times as many ideal draws.
    """
    from .paper_plots import PLOTS  # Matplotlib is slow to import

    require_within("trials", trials, 2, 10**5)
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
