"""Run the jobs of an experiment on local processes, or on a Dask cluster."""

import itertools
import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager

import cloudpickle
import numpy as np

from ..dsp import Real
from ..errors import InputError
from ..files.tables import Journal
from ..host import cores
from ..processes import STOP_SIGNALS, on_windows
from ..runs.warm_up import warm_up
from ..settings import require_within
from .trials import Job

log = logging.getLogger(__name__)

# Python refuses a larger process pool on Windows.
_MOST_WORKERS_ON_WINDOWS = 61


def _run_packed(job: bytes) -> Real:
    """Run a pickled job. It may hold a user's lambda, which only cloudpickle can serialise."""
    return cloudpickle.loads(job).run()


def _become_worker() -> None:
    """Set up a worker process: ignore Ctrl-C, log no warnings, and exit when the parent ends."""
    for number in STOP_SIGNALS:  # a forked worker has inherited its parent's handlers
        if callable(signal.getsignal(number)):
            signal.signal(number, signal.SIG_DFL)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    logging.getLogger("qotac_phy").setLevel(logging.ERROR)
    parent = multiprocessing.parent_process()

    def follow() -> None:
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=follow, daemon=True).start()


@contextmanager
def _local_pool(count: int) -> Iterator[Executor]:
    """Yield a pool of processes. After an error or Ctrl-C, end them without waiting for their jobs.

    Waiting could take minutes, and a second Ctrl-C in that time would leave the pool hanging.
    """
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(count, initializer=_become_worker) as pool:
        try:
            yield pool
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()
            raise


@contextmanager
def _executor(workers: int | None, dask: str | None) -> Iterator[Executor]:
    if dask is None:
        if workers is not None:
            require_within("workers", workers, 1, 1024)
        count = workers or cores()
        if on_windows():
            count = min(count, _MOST_WORKERS_ON_WINDOWS)
        with _local_pool(count) as pool:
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
    with client:  # Closing the client cancels the jobs that are left.
        yield client.get_executor(pure=False)


def run_points(
    plans: Sequence[list[Job]],
    workers: int | None,
    progress: Callable[[int, int], None] | None,
    dask: str | None = None,
    journal: Journal | None = None,
) -> list[Real]:
    """Run all jobs, and return the outcomes of each point. Jobs in the journal are skipped."""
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
        for future in as_completed(futures):
            key = futures[future]
            done[key] = future.result()
            if journal:
                journal.add(key, done[key])
            if progress:
                progress(len(done), len(jobs))
    outcomes = (done[key] for key in range(len(jobs)))
    return [np.concatenate([next(outcomes) for _ in own]) for own in plans]
