"""Time and peak memory of reading two sensor logs of a million rows each, with `--time`.

    python benchmarks/readings.py [--rows N] [--release COMMIT]

The same files are read by this checkout and by a released commit, each in a process of its own.
The time is the processor time of `line_up`, including all imports.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[1]
#: For each case: the format of the times, the delimiter, and the decimal mark.
CASES = {
    "ISO 8601": ("%Y-%m-%dT%H:%M:%S", ",", "."),
    "UNIX time": (None, ",", "."),
    "German spreadsheet": ("%d.%m.%Y %H:%M:%S", ";", ","),
}
# ru_maxrss would include the memory of the parent at the time of the fork, so VmHWM is read.
_READ = """
import hashlib, json, pathlib, re, sys, time
import qotac_phy as q
link = q.Profile(devices=2, f=q.Stream("mean", (0, 50)), g=q.Stream("mean", (0, 100)))
rows = q.line_up(sys.argv[1:], link, time="time")
seconds, status = time.process_time(), pathlib.Path("/proc/self/status").read_text()
digest = hashlib.sha256(b"".join(x.tobytes() for x in (rows.f, rows.g, rows.time))).hexdigest()
print(json.dumps([seconds, int(re.search(r"VmHWM:\\s*(\\d+)", status)[1]) / 1024, digest]))
"""


def write_log(path: Path, rows: int, device: int, case: str) -> None:
    """Write one reading every 10 s. The second device's clock is one second late."""
    time_format, delimiter, decimal = CASES[case]
    rng = np.random.default_rng(device)
    seconds = 1_767_225_600 + 10 * np.arange(rows) + device
    times = pd.to_datetime(seconds, unit="s").strftime(time_format) if time_format else seconds
    f, g = rng.uniform(0, 50, rows).round(2), rng.uniform(0, 100, rows).round(1)
    frame = pd.DataFrame({"time": times, "f": f, "g": g})
    frame.to_csv(path, sep=delimiter, decimal=decimal, index=False)


def measure(package: Path, logs: list[Path]) -> tuple[float, float, str]:
    """Return the processor time in seconds, the peak memory in MB, and a hash of the rows."""
    environment = os.environ | {"PYTHONPATH": str(package), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", _READ, *map(str, logs)]
    output = subprocess.check_output(command, env=environment, cwd=logs[0].parent)
    seconds, megabytes, digest = json.loads(output)
    return seconds, megabytes, digest


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--release", default="9c3802b", help="the commit to compare with")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.check_output(
            ["git", "archive", arguments.release, "qotac_phy"], cwd=ROOT
        )
        with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
            tar.extractall(folder / "release", filter="data")
        logs = [folder / f"device{device}.csv" for device in range(2)]
        print("| times | release, s | now, s | speed-up | release, MB | now, MB | same rows |")
        print("|---|---|---|---|---|---|---|")
        for case in CASES:
            for device, path in enumerate(logs):
                write_log(path, arguments.rows, device, case)
            old_s, old_mb, old_rows = measure(folder / "release", logs)
            new_s, new_mb, new_rows = measure(ROOT, logs)
            print(
                f"| {case} | {old_s:.1f} | {new_s:.1f} | {old_s / new_s:.1f} | {old_mb:.0f} | "
                f"{new_mb:.0f} | {'yes' if old_rows == new_rows else 'no'} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
