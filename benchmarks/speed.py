"""Speed and memory, as ratios from one run: python benchmarks/speed.py [WORD ...]

The last release is installed from git. It, this checkout and liquid-dsp take turns on one core,
and each keeps its best time, so that a busy machine slows all alike. Words pick some of the
tables: receivers, commands, federated, stages, cores, memory.
"""

import cProfile
import json
import os
import pstats
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import contestant
import numpy as np
from liquid import Liquid
from tables import Rows, print_table
from threadpoolctl import threadpool_limits

from qotac_phy import Channel, Loopback, Transmitter, aggregate, load_profile
from qotac_phy.dsp import Block, complex_noise
from qotac_phy.experiments.settings import apply_settings
from qotac_phy.files.profiles import profile_text
from qotac_phy.files.recordings.recording import new_recording
from qotac_phy.metrics.synthetic import DEMO_PROFILE, draw_readings
from qotac_phy.schemes import layout_of
from qotac_phy.transmitter.device import with_pause

RELEASE, CHECKOUT, ROUNDS = "9c3802b", Path(__file__).resolve().parents[1], 21
# Bursts and settings of each simulated capture, at 20 dB.
CAPTURES: dict[str, tuple[int, dict[str, Any]]] = {
    "N = K = 2": (500, {"antennas": 2, "devices": 2}),
    "N = K = 8": (100, {"antennas": 8, "devices": 8}),
    "N = K = 20": (30, {"antennas": 20, "devices": 20}),
    "N = 2, K = 8, spreading 4": (60, {"antennas": 2, "devices": 8, "spreading": 4}),
    "N = 2, K = 20, spreading 10": (15, {"antennas": 2, "devices": 20, "spreading": 10}),
    "N = K = 8, correlation 0.9": (40, {"antennas": 8, "devices": 8, "fg.correlation": 0.9}),
    "N = K = 2, motion and LO leakage": (
        100,
        {"antennas": 2, "devices": 2, "doppler_hz": 70, "leak_db": -19},
    ),
}
STAGES = {
    "detect": ["scan"],
    "acquire": ["acquire", "identify_frame"],
    "pilots": ["analyse_pilots"],
    "spurs": ["cancel_spurs"],
    "estimate": ["estimate_channel"],
    "payload": ["demodulate_payload", "decode_header"],
    "scheme": ["receive_grid"],
    "report": ["report"],
}
# Run by a small process, because a child starts with its parent's peak memory.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e3)
"""
Job = Callable[[], float]


class Side:
    """A process that does the jobs of `contestant.py` with the package in a folder."""

    def __init__(self, folder: Path) -> None:
        self._process: Any = subprocess.Popen(
            [sys.executable, contestant.__file__],
            env=os.environ | {"PYTHONPATH": str(folder), "OPENBLAS_NUM_THREADS": "1"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
        )

    def seconds(self, expected: int, *job: object) -> float:
        print(json.dumps(job), file=self._process.stdin, flush=True)
        seconds, count = json.loads(self._process.stdout.readline())
        if count != expected:
            sys.exit(f"{job}: gave {count}, not {expected}")
        return seconds


@cache
def sides() -> tuple[Side, Side]:
    """The release and this checkout."""
    source = f"git+{CHECKOUT.as_uri()}@{RELEASE}"
    pip = [sys.executable, "-m", "pip", "install", "-qq", "--no-deps", "--target", "release"]
    subprocess.run([*pip, source], check=True)
    return Side(Path("release")), Side(CHECKOUT)


@cache
def capture(name: str) -> str:
    """The stem of a profile and of its bursts, back to back."""
    (bursts, settings), stem = CAPTURES[name], f"capture{list(CAPTURES).index(name)}"
    profile, channel = apply_settings(DEMO_PROFILE, Channel(), settings)
    loopback = Loopback(profile, channel)
    for number in range(bursts):
        for k, readings in enumerate(draw_readings(profile, 0, number)):
            burst = Transmitter(profile, k).burst(*readings, number=number)
            loopback.sinks[k].write(with_pause(profile, burst))
    np.save(stem, loopback.read().samples)
    Path(f"{stem}.toml").write_text(profile_text(profile))
    return stem


def recording(name: str, repeats: int) -> tuple[str, float]:
    """A capture several times over as SigMF, and its length in seconds."""
    stem = capture(name)
    profile, samples = load_profile(f"{stem}.toml"), np.load(f"{stem}.npy")
    with new_recording(stem, profile.sample_rate, profile, "Simulated.") as made:
        for _ in range(repeats):
            made.write(Block(samples, made.length), None)
    return stem, made.length / profile.sample_rate


def best(jobs: list[Job], rounds: int = ROUNDS) -> list[float]:
    return np.min([[job() for job in jobs] for _ in range(rounds)], axis=0).tolist()


def _liquid() -> Job:
    """Seconds per sample."""
    peer, period = Liquid(), layout_of(replace(DEMO_PROFILE, devices=2)).period_samples
    frames = np.tile(peer.frame(period), 300)
    frames += 0.1 * complex_noise(np.random.default_rng(0), frames.shape)

    def job() -> float:
        start = time.perf_counter()
        assert peer.receive(frames) == 300
        return (time.perf_counter() - start) / frames.size

    return job


def receivers() -> Rows:
    yield ["case", "chunk", "MS/s", "× real time", "× the release", "× liquid"]
    liquid = _liquid()
    for name, power in [("N = K = 2", 18), *((name, 15) for name in CAPTURES)]:
        stem, bursts = capture(name), CAPTURES[name][0]
        jobs: list[Job] = [partial(s.seconds, bursts, "receive", stem, 2**power) for s in sides()]
        old, new, peer = best([*jobs, liquid])
        antennas, length = np.load(f"{stem}.npy", mmap_mode="r").shape
        rate = antennas * length / new
        yield [name, 2**power, rate / 1e6, length / 2e6 / new, old / new, rate * peer]


def commands() -> Rows:
    yield ["job", "seconds", "× the release"]
    stem, length_s = recording("N = K = 2", 43)
    readings = np.random.default_rng(0).uniform(0.5, 2, (10**6, 2))
    np.savetxt("readings.csv", readings, "%.6f", ",", header="f,g", comments="")
    lines = {
        f"`replay` to CSV, N = K = 2, {length_s:.1f} s of samples": f"replay {stem} --out rows.csv",
        "`simulate`, 50 bursts of N = 8, K = 50, spreading 7": (
            "simulate --devices 50 --antennas 8 --set spreading=7 --bursts 50"
        ),
        "`transmit` of a million-row CSV": (
            f"transmit {stem}.toml --device 0 --values readings.csv --to sent.sigmf-meta"
        ),
    }
    jobs: dict[str, list[object]] = {
        name: [0, "command", *line.split()] for name, line in lines.items()
    }
    jobs["a bench device makes 200 bursts"] = [200, "make_bursts", stem, 200]
    for name, job in jobs.items():
        old, new = best([partial(side.seconds, *job) for side in sides()], 3)  # type: ignore[arg-type]
        yield [name, f"{new:.2g}", old / new]


def federated() -> Rows:
    yield ["50 clients, 8 antennas", "seconds", "× the release", "memory over the input's"]
    old, new = sides()
    jobs: list[Job] = [partial(old.seconds, 10**5, "aggregate", 10**5, {})]
    cases = (10**5, "chain"), (10**5, "ideal"), (10**6, "ideal")
    jobs += [partial(new.seconds, n, "aggregate", n, {"model": model}) for n, model in cases]
    release, *times = best(jobs, 2)
    for (length, model), seconds in zip(cases, times, strict=True):
        updates = np.random.default_rng(0).standard_normal((50, length), np.float32)
        tracemalloc.start()
        aggregate(updates, model=model)
        peak = tracemalloc.get_traced_memory()[1] / updates.nbytes
        tracemalloc.stop()
        ratio = release / seconds if length == 10**5 else ""
        yield [f"{length:,} parameters, `{model}`", f"{seconds:.2g}", ratio, peak]


def stages() -> Rows:
    yield ["per cent of the time", *STAGES]
    for name in CAPTURES:
        contestant.receive(capture(name), 2**15)
        with cProfile.Profile() as profiler:
            contestant.receive(capture(name), 2**15)
        stats: Any = pstats.Stats(profiler)
        spent = {key[2]: row[3] for key, row in stats.stats.items() if "qotac_phy" in key[0]}
        shares = (
            sum(spent.get(name, 0) for name in names) / stats.total_tt for names in STAGES.values()
        )
        yield [name, *(round(100 * share) for share in shares)]


def _whole_command(line: str) -> tuple[float, float]:
    """Seconds and megabytes, start-up included."""
    command = [sys.executable, "-m", "qotac_phy", *line.split()]
    seconds, peak = map(
        float, subprocess.check_output([sys.executable, "-c", _MEASURE, *command]).split()
    )
    return seconds, peak / (1e3 if sys.platform == "darwin" else 1)


def cores() -> Rows:
    yield ["`replay` to CSV", "two cores over one"]
    for name, repeats in (("N = K = 20", 50), ("N = K = 2", 20)):
        line = f"replay {recording(name, repeats)[0]} --out rows.csv"

        def on(count: int, line: str = line) -> float:
            _use_cores(count)
            return _whole_command(line)[0]

        two, one = best([partial(on, 2), partial(on, 1)], 3)
        yield [name, f"{one / two:.2f}"]


def memory() -> Rows:
    yield ["command", "seconds", "MB"]

    def lines() -> Iterator[tuple[str, str]]:
        for repeats in (5, 50):
            stem, length_s = recording("N = K = 2", repeats)
            yield (
                f"`replay`, N = K = 2, {length_s:.1f} s of samples",
                f"replay {stem} --out rows.csv",
            )
        for devices, antennas, setting in (
            (128, 64, "spreading=64"),
            (32, 32, "max_delay_us=150"),
            (64, 64, "max_delay_us=150"),
        ):
            line = f"simulate --devices {devices} --antennas {antennas} --set {setting} --bursts 1"
            yield f"`{line}`", line

    _use_cores(2)
    for name, line in lines():
        seconds, megabytes = _whole_command(line)
        yield [name, seconds, round(megabytes)]


_CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


def _use_cores(count: int) -> None:
    if _CORES:
        os.sched_setaffinity(0, _CORES[:count])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        os.chdir(scratch)
        for table in (receivers, commands, federated, stages, cores, memory):
            if table.__name__ in sys.argv or not sys.argv[1:]:
                _use_cores(1)
                print_table(table())
