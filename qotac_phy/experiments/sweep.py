"""Vary any profile or channel settings over a grid."""

import copy
import hashlib
import inspect
import itertools
import logging
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from ..channel.model import Channel
from ..dsp import Real
from ..errors import require
from ..files.output import check_outputs
from ..files.tables import Journal, write_table
from ..files.text import StrPath
from ..metrics.bound import shortage
from ..plugins import Choice, combiner_of, name_of, with_precoder
from ..profile import Profile, profile_to_tables
from ..runs.truth import check_true_channel
from ..schemes import SchemeChoice, has_combiner, layout_of, require_combiner, scheme_name
from ..schemes.base import Scheme
from ..settings import located, require_known, require_within, to_table
from ..theory.functions import Function
from .settings import apply_settings
from .trials import MODELS, Job, error_rate_columns, jobs_for, mean_columns, mean_db
from .workers import run_points

log = logging.getLogger(__name__)

MAX_POINTS = 10_000
MAX_TRIALS = 10**7

# The ideal model ignores these settings of the channel.
_CHAIN_ONLY = [
    "offset_hz",
    "leak_db",
    "phase_noise_deg",
    "tx_image_db",
    "backoff_db",
    "clock_ppm",
    "bits",
    "headroom_db",
    "dc_db",
    "iq_imbalance",
    "tone_db",
    "interferer_db",
    "antenna_gain_db",
    "phase_drift_deg",
    "feedback_delay_bursts",
]


def _shown(value: Any) -> Any:
    if isinstance(value, Scheme):
        return value.name
    return name_of(value) if callable(value) else value


def _fixed(job: Job) -> dict[str, Any]:
    """Return a job's settings under their sweep keys, without the channel's defaults."""
    tables, channel = profile_to_tables(job.profile), job.channel
    settings = tables["link"] | {
        f"{s}.{key}": x for s in "fg" for key, x in tables.get(s, {}).items()
    }
    settings["scheme"] = scheme_name(job.profile)
    settings |= {name: getattr(channel, name) for name in ("antennas", "snr_db", "fading")}
    settings |= to_table(replace(channel, matrices=None, paths=None))
    given = channel.matrices is not None or channel.paths is not None
    return settings | {"fading": "given channels"} if given else settings


def _rows(
    point: dict[str, Any], job: Job, columns: list[str], outcome: Real
) -> list[dict[str, Any]]:
    shown = {name: _shown(value) for name, value in point.items()}
    fixed: dict[str, Any] = {
        "combiner": name_of(job.combiner or "mmse") if has_combiner(job.profile) else None,
        "precoder": name_of(job.precoder or job.profile.precoding),
    }
    fixed |= _fixed(job) | {"seed": job.seed, "version": version("qotac-phy")}
    return [
        shown
        | {"scheme": scheme_name(job.profile), "model": job.model, "stream": column}
        | mean_columns(nmse)
        | {"bound_db": None if np.isnan(bound).any() else mean_db(bound)}
        | error_rate_columns(error_rate)
        | {name: value for name, value in fixed.items() if name not in shown}
        for column, (nmse, bound, error_rate) in zip(columns, outcome.T, strict=False)
    ]


def _identity(profile: Profile, channel: Channel, *rest: object) -> str:
    """Return a hash of a sweep's settings, so that only the same sweep resumes from its journal."""
    digest = hashlib.sha256(repr((profile_to_tables(profile), channel, rest)).encode())
    for given in (channel.matrices, *(channel.paths if isinstance(channel.paths, tuple) else ())):
        digest.update(b"" if given is None else given.tobytes())
    return digest.hexdigest()[:16]


def _code_identity(jobs: list[Job]) -> str:
    """Return a hash of the package's version and of the user's functions and schemes.

    The hash covers their source files and the result of one trial. That trial also reveals
    a broken function before any worker starts.
    """
    digest, seen = hashlib.sha256(version("qotac-phy").encode()), set()
    schemes = {job.profile.scheme: job for job in jobs if job.profile.custom_scheme}
    for job in schemes.values():
        digest.update(replace(job, model="ideal", count=1).run().tobytes())
        with suppress(TypeError, OSError):
            digest.update(Path(inspect.getfile(type(layout_of(job.profile).scheme))).read_bytes())
    for job in jobs:
        streams = (stream.function for stream in job.profile.streams)
        for code in (job.combiner, job.precoder, job.channel.paths, *streams):
            if (callable(code) or isinstance(code, Function)) and id(code) not in seen:
                seen.add(id(code))
                digest.update(cloudpickle.dumps(code))
                digest.update(replace(job, model="ideal", count=1).run().tobytes())
                with suppress(TypeError, OSError):
                    digest.update(Path(inspect.getfile(code)).read_bytes())  # type: ignore[arg-type]
    return digest.hexdigest()[:16]


def _plan(
    profile: Profile, channel: Channel, settings: dict[str, Any], seed: int, trials: int
) -> list[Job]:
    """Check the settings of one point, and return its jobs."""
    require_known(model := settings.pop("model"), MODELS, "model")
    hooks = {name: settings.pop(name) for name in ("combiner", "precoder")}
    own = profile.custom_scheme and profile.custom_scheme.instance
    if (scheme := settings.pop("scheme") or own) is not None:
        settings["scheme"] = copy.copy(scheme)  # Each point sets up its own copy.
    profile, channel = apply_settings(profile, channel, settings, also=["model", *hooks])
    profile = with_precoder(profile, hooks["precoder"])
    layout_of(profile)
    if combiner_of(hooks["combiner"]) is not None:
        require_combiner(profile, "a combiner")
    if model == "true_channel":
        check_true_channel(profile, channel)
    return jobs_for(profile, channel, model, seed, trials, **hooks)


def _warn(jobs: list[Job]) -> None:
    warnings = [shortage(job.profile, job.channel.antennas) for job in jobs] + [
        f"the ideal model ignores {name}"
        for job in jobs
        for name in _CHAIN_ONLY
        if job.model == "ideal" and getattr(job.channel, name) != getattr(Channel, name)
    ]
    for warning in list(dict.fromkeys(filter(None, warnings)))[:3]:
        log.warning(warning)


def sweep(
    profile: Profile,
    channel: Channel,
    grid: Mapping[str, Sequence[Any]],
    *,
    model: str = "chain",
    scheme: SchemeChoice = None,
    combiner: Choice = None,
    precoder: Choice = None,
    trials: int = 100,
    seed: int = 0,
    out: StrPath | None = None,
    workers: int | None = None,
    dask: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> list[dict[str, Any]]:
    """Measure the error of a link at every point of a grid of settings.

    The trials run in other processes. On macOS and Windows, a script must therefore call this
    function under `if __name__ == "__main__":`.

    Parameters:
        profile, channel: The settings that stay the same at all points.
        grid: The values of each setting that varies. A key is a parameter of `Profile` or of
            `Channel`, or a parameter of a `Stream` as "f.KEY", "g.KEY" or "fg.KEY". It may also
            be "model", "combiner" or "precoder".
        model: "chain" simulates the waveforms and the whole receiver. "true_channel" does the
            same, but combines with the true channel. "ideal" uses y = H s + w without a waveform,
            and is much faster.
        scheme: The name of a built-in scheme or an instance of `Scheme`, in place of the
            profile's scheme. An instance must have the method `expected`.
        combiner: The name of a built-in combiner, or a function. The default is MMSE.
        precoder: The name of a built-in precoder, or a function, in place of the profile's.
        trials: The number of channel draws at each point.
        seed: All points use the same channels, which this seed chooses.
        out: A CSV file for the rows. With it, a sweep that was stopped resumes where it was.
        workers: The number of processes. The default is one for each core.
        dask: The address of a Dask scheduler that runs the trials.
        progress: A function that is called as `progress(done, total)` after each job.

    Returns:
        One dictionary for each point and each output column, which its key "stream" names. It
        has the mean NMSE as "nmse_db", a 95 % confidence interval from "ci_low_db" to
        "ci_high_db", the bound as "bound_db", and the settings of the point.

    Example:
        >>> from qotac_phy import Channel, Profile, Stream, sweep
        >>> profile = Profile(devices=2, f=Stream("mean", (0, 1)))
        >>> rows = sweep(profile, Channel(), {"snr_db": [10, 20]}, model="ideal", workers=1)
        >>> [(row["snr_db"], round(row["nmse_db"])) for row in rows]
        [(10, -18), (20, -28)]
    """
    count = math.prod(len(values) for values in grid.values())
    require_within("the number of points", count, 1, MAX_POINTS)
    require_within("trials", trials, 2, MAX_TRIALS // count)
    require_within("seed", seed, 0, 2**62)
    check_outputs([out])
    grid = {
        name: values.tolist() if isinstance(values, np.ndarray) else list(values)
        for name, values in grid.items()
    }
    shown = {name: list(map(_shown, values)) for name, values in grid.items()}
    for name in {"scheme", "combiner", "precoder"} & set(grid):
        require(
            len(set(map(str, shown[name]))) == len(set(map(id, grid[name])))
            or all(x is None or isinstance(x, str) for x in grid[name]),
            f"two {name}s have one name, so their rows would look alike: {shown[name]}",
        )
    points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    fixed = {"model": model, "scheme": scheme, "combiner": combiner, "precoder": precoder}
    plans, columns = [], []
    for point in points:
        with located(
            f"at { {k: _shown(x) for k, x in point.items()}!s:.100}" if point else "the sweep"
        ):
            plans.append(_plan(profile, channel, fixed | point, seed, trials))
            columns.append(plans[-1][0].columns())
    firsts = [jobs[0] for jobs in plans]
    _warn(firsts)
    identity = _identity(profile, channel, shown, *map(_shown, fixed.values()), trials, seed)
    code = _code_identity(firsts)
    journal = None if out is None else Journal(Path(f"{out}.progress"), identity, code)
    outcomes = run_points(plans, workers, progress, dask, journal)
    finished = zip(points, firsts, columns, outcomes, strict=True)
    rows = [row for done in finished for row in _rows(*done)]
    # All rows get the same keys. Those with the most keys come first, which keeps the order.
    names = dict.fromkeys(name for row in sorted(rows, key=len, reverse=True) for name in row)
    rows = [names | row for row in rows]
    if out is not None and journal:
        write_table(out, rows)
        journal.remove()
    return rows
