"""The example files that `qotac init` writes for a new user."""

from pathlib import Path

import numpy as np

from ..errors import require
from .output import writing
from .ready_benches import DUPLEX_SPACING_HZ, READY_BENCHES, bench_text

FIRST_COMMAND = (
    "qotac simulate link.toml --values device0.csv --values device1.csv --plot first.png"
)
_LINK = """\
# The settings that the devices and the access point share. Every host needs the same file.
[link]
devices = 2                 # the number of devices
sample_rate = 1e6
center_frequency = {center_frequency}
{downlink}{spreading:27} # needed with more devices than antennas: at least devices / antennas

# The function of the column f. Others are sum, product, max, count_above, histogram and more.
[f]
function = "mean"
range = [10, 35]            # the limits of the readings; a narrower range is more accurate

# The function of the column g, computed at the same time. Without it, f has twice the rate.
[g]
function = "mean"
range = [20, 80]
"""
_ROWS = 288


def _readings(device: int) -> str:
    """Return a CSV file with one day of synthetic temperature and humidity readings."""
    times = np.datetime64("2026-01-01T00:00:00") + np.arange(_ROWS) * np.timedelta64(5, "m")
    warmth = -np.cos(2 * np.pi * (np.arange(_ROWS) / _ROWS - 0.15 - 0.05 * device))
    noise = np.random.default_rng(device).standard_normal((2, _ROWS))
    f, g = 21 + 2 * device + 7 * warmth + 0.1 * noise[0], 50 - 18 * warmth + 0.4 * noise[1]
    return "time,f,g\n" + "".join(
        f"{t},{a:.2f},{b:.1f}\n" for t, a, b in zip(times, f, g, strict=True)
    )


def _hertz(frequency: float) -> str:
    return f"{frequency / 1e9:g}e9" if frequency >= 1e9 else f"{frequency / 1e6:g}e6"


def _link_text(bench: str, beacon: bool) -> str:
    link = READY_BENCHES[bench].link
    frequency = link.get("center_frequency", 2.45e9)
    return _LINK.format(
        center_frequency=_hertz(frequency),
        downlink=f"downlink_frequency = {_hertz(frequency - DUPLEX_SPACING_HZ)}\n" * beacon,
        spreading=f"spreading = {link['spreading']}" if "spreading" in link else "# spreading = 2",
    )


def write_starter(folder: Path, bench: str = "pluto", beacon: bool = False) -> list[str]:
    """Write the example files for a ready bench, and return their names.

    Nothing is written if one of the files exists.
    """
    files = {"link.toml": _link_text(bench, beacon), "bench.toml": bench_text(bench, beacon)}
    files |= {f"device{k}.csv": _readings(k) for k in range(2)}
    for path in (folder / name for name in files):
        require(
            not (path.exists() or path.is_symlink()),
            f"{path}: exists already, and init replaces nothing",
        )
    require(folder.is_dir() or not folder.exists(), f"{folder}: is not a folder")
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        with writing(folder / name), (folder / name).open("x", encoding="utf-8") as stream:
            stream.write(text)
    return list(files)
