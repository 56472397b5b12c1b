"""Monte Carlo trials in small seeded jobs, which any executor can run in any order."""

import itertools
import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import cloudpickle
import numpy as np
from threadpoolctl import threadpool_limits

from ..channel.fading import Draws, share_of
from ..channel.model import Channel
from ..channel.paths import Paths
from ..dsp import Real, to_db
from ..errors import InputError
from ..files.tables import Journal
from ..host import cores
from ..metrics.bound import channel_bound
from ..plugins import Choice, combiner_of
from ..profile import Profile
from ..runs.simulate import coherence_bursts, simulate, warm_up
from ..settings import require_within

log = logging.getLogger(__name__)

MODELS = ("ideal", "true_channel", "chain")
# Trials that share a seed. A job of the chain is one such block.
_BLOCK, _IDEAL_JOB = 10, 250
_RESAMPLES = 400


@dataclass(frozen=True)
class Job:
    """Trials `first` to `first + count` of one point. A trial is one draw of the channel."""

    profile: Profile
    channel: Channel
    model: str
    seed: int
    first: int
    count: int
    combiner: Choice = None
    precoder: Choice = None

    def _seed(self, offset: int) -> int:
        """All points and models see the same channels, so that their differences are not noise."""
        return int(np.random.SeedSequence([self.seed, self.first + offset]).generate_state(1)[0])

    def run(self) -> Real:
        """`[trial, 2, stream]`: the NMSE and its bound."""
        with threadpool_limits(1):  # so that sums round alike on every machine's worker count
            return self._ideal() if self.model == "ideal" else self._chain()

    def _ideal(self) -> Real:
        paths: list[Paths] = []
        for offset in range(0, self.count, _BLOCK):
            draws = Draws(self.profile, self.channel, self._seed(offset), offset)
            paths += [next(draws) for _ in range(min(_BLOCK, self.count - offset))]
        model = partial(
            channel_bound, self.profile, self.channel.snr_db, paths, precoder=self.precoder
        )
        bound, combiner = model(), combiner_of(self.combiner)
        return np.stack([bound if combiner is None else model(combiner), bound], axis=1)

    def _chain(self) -> Real:
        hold = coherence_bursts(self.profile, self.channel)
        run = simulate(
            self.profile,
            self.channel,
            bursts=self.count * hold,
            seed=self._seed(0),
            combiner=self.combiner,
            precoder=self.precoder,
            true_channel=self.model == "true_channel",
        )
        return np.stack([run.nmse, run.bound], axis=1).reshape(self.count, hold, 2, 2).mean(axis=1)


def jobs_for(
    profile: Profile, channel: Channel, model: str, seed: int, trials: int, **hooks: Choice
) -> list[Job]:
    """A point's jobs. Each takes along only its own share of any given channels."""
    jobs, step = [], _IDEAL_JOB if model == "ideal" else _BLOCK
    for first in range(0, trials, step):
        own = range(first, min(first + step, trials))
        jobs.append(Job(profile, share_of(channel, own), model, seed, first, len(own), **hooks))
    return jobs


def _run_packed(job: bytes) -> Real:
    """A profile or a hook may be a user's lambda, which only cloudpickle can send to a worker."""
    return cloudpickle.loads(job).run()


def _become_worker() -> None:
    """Leave Ctrl-C and the warnings to the parent, and end with it even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    logging.getLogger("qotac_phy").setLevel(logging.ERROR)
    parent = multiprocessing.parent_process()

    def follow() -> None:
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=follow, daemon=True).start()


@contextmanager
def _executor(workers: int | None, dask: str | None) -> Iterator[Executor]:
    if dask is None:
        if workers is not None:
            require_within("workers", workers, 1, 1024)
        with ProcessPoolExecutor(workers or cores(), initializer=_become_worker) as pool:
            yield pool
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError('Dask is not installed. Run: pip install "dask[distributed]"') from None
    try:
        client = Client(dask, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {dask} ({error})") from None
    with client:
        yield client.get_executor(pure=False)


def run_points(
    plans: Sequence[list[Job]],
    workers: int | None,
    progress: Callable[[int, int], None] | None,
    dask: str | None = None,
    journal: Journal | None = None,
) -> list[Real]:
    """The outcome of each point's jobs, in order. Jobs in the journal are not run again."""
    jobs = list(itertools.chain(*plans))
    done = journal.load() if journal else {}
    if done:
        log.info("resuming: %d of %d jobs are done", len(done), len(jobs))
    chained = next((job for job in jobs if job.model != "ideal"), None)
    if chained is not None and dask is None:
        warm_up(chained.profile)
    with _executor(workers, dask) as executor:
        futures = {
            executor.submit(_run_packed, cloudpickle.dumps(job)): key
            for key, job in enumerate(jobs)
            if key not in done
        }
        try:
            for future in as_completed(futures):
                key = futures[future]
                done[key] = future.result()
                if journal:
                    journal.add(key, done[key])
                if progress:
                    progress(len(done), len(jobs))
        finally:
            for future in futures:
                future.cancel()
    outcomes = (done[key] for key in range(len(jobs)))
    return [np.concatenate([next(outcomes) for _ in own]) for own in plans]


def mean_db(nmse: Real) -> float:
    """The trials' mean, rounded for a table."""
    return round(float(to_db(nmse.mean())), 3)


def mean_columns(nmse: Real) -> dict[str, float]:
    """The mean with a 95 % bootstrap interval, because fading makes the trials far from normal."""
    rng = np.random.default_rng(0)
    means = [rng.choice(nmse, len(nmse)).mean() for _ in range(_RESAMPLES)]
    low, high = (round(x, 3) for x in to_db(np.percentile(means, [2.5, 97.5])).tolist())
    return {"trials": len(nmse), "nmse_db": mean_db(nmse), "ci_low_db": low, "ci_high_db": high}
