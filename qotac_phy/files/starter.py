"""The example files that `qotac init` writes for a new user."""

from pathlib import Path

import numpy as np

from ..errors import require
from .output import writing

FIRST_COMMAND = (
    "qotac simulate link.toml --values device0.csv --values device1.csv --plot first.png"
)
_LINK = """\
# The settings that the devices and the access point share. Every host needs the same file.
[link]
devices = 2                 # the number of devices
sample_rate = 1e6
center_frequency = 2.45e9
# spreading = 2             # needed with more devices than antennas: at least devices / antennas

# The function of the column f. Others are sum, product, max, count_above, histogram and more.
[f]
function = "mean"
range = [10, 35]            # the limits of the readings; a narrower range is more accurate

# The function of the column g, computed at the same time. Without it, f has twice the rate.
[g]
function = "mean"
range = [20, 80]
"""
_BENCH = """\
# For qotac bench. Put your radios' addresses here, and check them with qotac doctor bench.toml.
# Without radios, try qotac rehearse pluto --profile link.toml.
[bench]
profile = "link.toml"
timing = "free"             # or "timed", for SoapySDR radios on a shared clock
resend = true               # send a lost burst again

[access_point]
radio = "pluto:ip:192.168.2.1"
antennas = 2
gain_db = 30
"""
_DEVICE = """
[[device]]
radio = "pluto:ip:192.168.{subnet}.1"
gain_db = -30
values = "device{device}.csv"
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


def write_starter(folder: Path) -> list[str]:
    """Write the example files and return their names. Write nothing if one of them exists."""
    devices = "".join(_DEVICE.format(device=k, subnet=k + 3) for k in range(2))
    files = {"link.toml": _LINK, "bench.toml": _BENCH + devices}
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
