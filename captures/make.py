"""Make the simulated recordings that are missing from this folder.

One that exists is left alone: a released recording guards the frame format, and is never made
again. `expected.csv` holds the exact functions of the readings, from plain NumPy.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from qotac_phy import Channel, Profile, Stream, simulate, transmit
from qotac_phy.bench.beacon.downlink import Downlink, regular_bursts
from qotac_phy.dsp import Block, Real, complex_noise, tone
from qotac_phy.files.profiles import profile_text
from qotac_phy.files.recordings.recording import new_recording


@dataclass(frozen=True)
class Recipe:
    profile: Profile
    channel: Channel
    rows: int
    #: The exact f and g of readings `[device, row]`.
    exact: Callable[[Real, Real], tuple[Real, Real]]
    #: Makes the readings `[device, row]` of one stream, if they are not uniform over its range.
    readings: Callable[[np.random.Generator, int, int], Real] | None = None
    #: Whether each device also has the column `data`, with two bits in each row.
    with_data: bool = False


def _means(f: Real, g: Real) -> tuple[Real, Real]:
    return f.mean(axis=0), g.prod(axis=0) ** (1 / len(g))


def _majorities(f: Real, g: Real) -> tuple[Real, Real]:
    return np.sign(np.sign(f).sum(axis=0)), np.sign(np.sign(g).sum(axis=0))


def _clear_votes(rng: np.random.Generator, devices: int, rows: int) -> Real:
    """Return votes in which one device opposes the others in about half of the rows."""
    opposes = np.arange(devices)[:, None] == rng.integers(2 * devices, size=rows)
    return np.where(opposes, -1.0, 1.0) * rng.choice([-1, 1], rows)


_MAJORITY = Stream("majority", (-1, 1))
_BASE = Profile(devices=2, f=Stream("mean", (-10, 50)), g=Stream("geometric_mean", (0.5, 2)))
_SHORT = replace(_BASE, values_per_burst=150)
_BENCH = Channel(
    antennas=2, snr_db=30, delay_us=2, offset_hz=100, echo_us=1.5, clock_ppm=20, bits=12
)

RECIPES = {
    "two-devices": Recipe(_BASE, replace(_BENCH, antennas=3), 2500, _means),
    "conventional": Recipe(
        replace(_SHORT, scheme="conventional"), replace(_BENCH, antennas=3), 250, _means
    ),
    "spread": Recipe(
        replace(
            _SHORT,
            devices=6,
            spreading=3,
            f=Stream("sum", (-1, 1)),
            g=Stream("p_norm", (0, 4), p=2),
            autoscale=True,
        ),
        _BENCH,
        250,
        lambda f, g: (f.sum(axis=0), np.linalg.norm(g, axis=0)),
    ),
    "precoded": Recipe(
        replace(_SHORT, devices=8, precoding="joint"), Channel(antennas=2, snr_db=30), 250, _means
    ),
    "wideband-priors": Recipe(
        replace(
            _SHORT,
            sample_rate=4e6,
            f=Stream("mean", (-10, 50), mean=20, std=17, correlation=0.1),
            g=Stream("variance", (-10, 50)),
            power_split=0.4,
        ),
        replace(_BENCH, antennas=3),
        250,
        lambda f, g: (f.mean(axis=0), f.var(axis=0)),
    ),
    "vote": Recipe(
        Profile(devices=7, f=_MAJORITY, g=_MAJORITY, scheme="vote", values_per_burst=130),
        replace(_BENCH, antennas=6, snr_db=20, offset_hz=2000),
        250,
        _majorities,
        readings=_clear_votes,
    ),
    "icc": Recipe(
        replace(_SHORT, scheme="icc"), replace(_BENCH, antennas=3), 250, _means, with_data=True
    ),
}


def _write(path: Path, columns: dict[str, Real]) -> None:
    table = np.column_stack(list(columns.values()))
    np.savetxt(path, table, "%.7g", ",", header=",".join(columns), comments="")


def make(folder: Path, recipe: Recipe) -> None:
    profile, rng = recipe.profile, np.random.default_rng(0)
    f: Real
    g: Real
    f, g = (rng.uniform(*s.range, (profile.devices, recipe.rows)).round(3) for s in profile.streams)
    g = f if profile.rails[1].name == "variance" else g
    if recipe.readings is not None:
        f, g = (recipe.readings(rng, profile.devices, recipe.rows) for _ in "fg")
    inputs = {"data": rng.integers(4, size=f.shape).astype(float)} if recipe.with_data else {}
    folder.mkdir()
    (folder / "profile.toml").write_text(profile_text(profile))
    for k in range(profile.devices):
        own = {name: x[k] for name, x in {"f": f, "g": g, **inputs}.items()}
        _write(folder / f"device{k}.csv", own)
    data = {f"data_{k}": own for k, own in enumerate(inputs.get("data", []))}
    _write(folder / "expected.csv", dict(zip("fg", recipe.exact(f, g), strict=True)) | data)
    simulate(profile, recipe.channel, f=f, g=g, inputs=inputs, seed=1, record=folder / "simulated")
    own = {name: x[1] for name, x in inputs.items()}
    transmit(profile, 1, f[1], g[1], inputs=own, to=folder / "device1.sigmf-meta")


def make_beacon(folder: Path) -> None:
    """Record three beacons at 15 dB, with the CFO of a crystal that is 20 ppm fast."""
    rate, downlink_hz = 250e3, 905e6
    profile = Profile(
        devices=2,
        f=Stream("mean", (-10, 50)),
        sample_rate=rate,
        center_frequency=915e6,
        downlink_frequency=downlink_hz,
    )
    downlink = Downlink(profile, b"", regular_bursts(profile, 0.25), run_id=0)
    samples = np.roll(np.concatenate([downlink.read() for _ in range(3)]), 500)
    samples *= tone(-20e-6 * downlink_hz / rate, 0, len(samples))
    samples += 0.25 * 10 ** (-15 / 20) * complex_noise(np.random.default_rng(0), samples.shape)
    folder.mkdir()
    (folder / "link.toml").write_text(profile_text(profile))
    with new_recording(folder / "simulated", rate, profile, "Simulated beacons.") as recording:
        recording.write(Block(samples[None], 0), downlink_hz)


if __name__ == "__main__":
    if not (folder := Path(__file__).with_name("beacon")).exists():
        make_beacon(folder)
        print("made beacon")
    for name, recipe in RECIPES.items():
        if not (folder := Path(__file__).with_name(name)).exists():
            make(folder, recipe)
            print(f"made {name}")
