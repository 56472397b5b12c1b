"""Free-running benches by the wall clock, on two cores: python benchmarks/real_time.py [SECONDS]

The emulated Plutos and their air run on the same two cores as the bench, and wait for nothing.
"""

import json
import os
import resource
import sys
import time
from dataclasses import replace

from threadpoolctl import threadpool_limits

from qotac_phy.emulation.launch import run_command
from qotac_phy.emulation.virtual import READY_PROFILE, VirtualBench
from qotac_phy.schemes import layout_of

CASES = ((2, 1, 0.8), (5, 3, 0.5))


def _processor_s() -> float:
    used = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in used)


def run(devices: int, spreading: int, duty: float, seconds: float) -> str:
    profile = replace(READY_PROFILE, devices=devices, spreading=spreading)
    burst_s = layout_of(profile).burst_samples / profile.sample_rate
    bursts = round(seconds * duty / burst_s)
    start, start_used = time.monotonic(), _processor_s()
    with VirtualBench("pluto", profile=profile, real_time=True) as virtual:
        virtual.bench = replace(virtual.bench, duty=duty)
        summary = json.loads(run_command(virtual, [f"--bursts={bursts}", "--json"]).stdout)
        air_s = virtual.medium.now
    cores = (_processor_s() - start_used) / (time.monotonic() - start)
    relocks = sum(device["locks"] - 1 for device in summary["devices"])
    return (
        f"| {devices} | {spreading} | {duty} | {bursts * burst_s / air_s:.2f} | {bursts} "
        f"| {100 * summary['bursts_whole'] / bursts:.2f} % | {relocks} | {cores:.1f} |"
    )


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    print("| devices | spreading | duty | as filled | bursts | whole | locks lost | cores busy |")
    print("|---" * 8 + "|")
    with threadpool_limits(1):
        for case in CASES:
            print(run(*case, float(sys.argv[1]) if sys.argv[1:] else 120), flush=True)
