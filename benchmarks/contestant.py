"""One side of `speed.py`. It keeps to the public names, so that any release can run it.

Each line on stdin names a job, and gets the job's seconds and its count as an answer.
"""

import json
import sys
import time
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

import qotac_phy as qotac
from qotac_phy.cli import main

_load = cache(np.load)


def receive(stem: str, chunk: int) -> int:
    """The bursts in a capture that is fed in chunks."""
    samples, receiver = _load(f"{stem}.npy"), qotac.Receiver(qotac.load_profile(f"{stem}.toml"))
    starts = range(0, samples.shape[1], chunk)
    found = sum(not b.withheld for i in starts for b in receiver.feed(samples[:, i : i + chunk]))
    return found + sum(not burst.withheld for burst in receiver.finish())


def command(*arguments: str) -> int:
    """A command's exit status, without the interpreter's start."""
    try:
        main(list(arguments))
    except SystemExit as ended:
        return int(ended.code or 0)
    return 0


def make_bursts(stem: str, count: int) -> int:
    """A bench device's bursts, each stretched, shifted and placed between two samples."""
    profile = qotac.load_profile(f"{stem}.toml")
    # This module is not public, and the last release calls its function `render`.
    home = sys.modules[qotac.run_bench.__module__].__package__
    module = sys.modules[f"{home}.node"]
    readings = np.random.default_rng(0).uniform(0.5, 2, (2, count * profile.values_per_burst))
    device, size = qotac.Transmitter(profile, 0), profile.values_per_burst
    make_burst = getattr(module, "make_burst", None) or module.render
    for number in range(count):
        order = module.Order(number=number, count=size, at=0.3, stretch=1.00002, shift=0.01)
        make_burst(device, readings, 0, order)
    return count


@cache
def _updates(length: int) -> Any:
    return np.random.default_rng(0).standard_normal((50, length), np.float32)


def aggregate(length: int, options: dict[str, Any]) -> int:
    """The values in a round of 50 clients, over the default channel."""
    return int(qotac.aggregate(_updates(length), **options).mean.size)


JOBS: dict[str, Callable[..., Any]] = {
    job.__name__: job for job in (receive, command, make_bursts, aggregate)
}

if __name__ == "__main__":
    answers, sys.stdout = sys.stdout, sys.stderr
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        start = time.perf_counter()
        count = JOBS[name](*arguments)
        print(json.dumps([time.perf_counter() - start, count]), file=answers, flush=True)
