"""The processor time of one round through the chain: python benchmarks/federated.py [PARAMETERS]

Twenty devices each send a million parameters, unless another number is given. The last release is
taken from git. It and this checkout take turns, and each keeps its best time. The release always
sends 960 pairs of values in a burst. This checkout chooses longer bursts for a large update, so it
is also timed with the release's burst length.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tables import Rows, print_table

RELEASE, CHECKOUT, TURNS = "9c3802b", Path(__file__).resolve().parents[1], 2
# The first, short round compiles the kernels.
_ROUND = """
import sys, time
import numpy as np
import qotac_phy as qotac
updates = np.random.default_rng(0).standard_normal((20, int(sys.argv[1])), np.float32)
channel = qotac.Channel(antennas=int(sys.argv[2]))
options = {"link": {"values_per_burst": 960}} if sys.argv[3] == "short" else {}
qotac.aggregate(updates[:, :20_000], channel, **options)
start = time.process_time()
qotac.aggregate(updates, channel, **options)
print(time.process_time() - start)
"""


def seconds(package_folder: Path, parameters: int, antennas: int, bursts: str) -> float:
    """Return the processor time of one round with the package that is in this folder."""
    command = [sys.executable, "-c", _ROUND, str(parameters), str(antennas), bursts]
    environment = os.environ | {"PYTHONPATH": str(package_folder), "OPENBLAS_NUM_THREADS": "1"}
    return float(subprocess.check_output(command, cwd=package_folder, env=environment))


def rounds(release: Path, parameters: int) -> Rows:
    heading = f"20 devices, {parameters:,} parameters"
    yield [heading, "release, s", "now, s", "× the release", "× with the release's bursts"]
    cases = (release, "default"), (CHECKOUT, "default"), (CHECKOUT, "short")
    for antennas in (8, 2):
        times = [
            [seconds(folder, parameters, antennas, bursts) for folder, bursts in cases]
            for _ in range(TURNS)
        ]
        old, new, short = map(min, zip(*times, strict=True))
        yield [f"{antennas} antennas", old, new, f"{old / new:.2f}", f"{old / short:.2f}"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "-C", CHECKOUT, "archive", RELEASE, "qotac_phy"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        print_table(rounds(Path(folder), int(sys.argv[1]) if len(sys.argv) > 1 else 10**6))
