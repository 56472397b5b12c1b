"""How often the truth lies outside a row's interval, all simulated: python benchmarks/intervals.py

Each condition is run with hostile readings, under wide, tight and wrong priors, with several
functions and from 0 to 40 dB. A second table has the intervals' usual width, and a third one shows
how well the standard errors fit. Names pick some of the tables: coverage, widths, errors.
"""

import argparse
import logging
from collections.abc import Callable
from typing import Any

import numpy as np
from tables import Rows, print_table
from threadpoolctl import threadpool_limits

from qotac_phy import Channel, Profile, Stream, simulate
from qotac_phy.dsp import Real, to_db

LOW, HIGH = 1.0, 61.0
BURSTS_PER_RUN = 4
MIXED = {"delay_us": 2, "offset_hz": 100, "echo_us": 1.5, "clock_ppm": 50, "bits": 12}

#: For each condition: the antennas, the devices, and settings of the link, channel and `simulate`.
CONDITIONS: dict[str, tuple[int, int, dict[str, Any], dict[str, Any], dict[str, Any]]] = {
    "clean": (2, 2, {}, {}, {}),
    "clean, spare antennas": (8, 4, {}, {}, {}),
    "clean, large": (12, 12, {}, {}, {}),
    "delays, CFOs and multipath": (4, 4, {}, MIXED, {}),
    "K > N": (3, 4, {}, {}, {}),
    "one device 30 dB down": (4, 4, {}, {"gain_db": (0, 0, 0, -30)}, {}),
    "unequal streams": (4, 3, {"power_split": 0.2}, {}, {}),
    "autoscale": (4, 3, {"autoscale": True}, {}, {}),
    "conventional scheme": (4, 3, {"scheme": "conventional"}, {}, {}),
    "spreading": (2, 8, {"spreading": 4}, {}, {}),
    "precoding": (2, 6, {"precoding": "joint"}, {"coherence_bursts": 2}, {}),
    "zero-forcing combiner": (4, 3, {}, {}, {"combiner": "zero_forcing"}),
    "matched combiner": (8, 2, {}, {}, {"combiner": "matched"}),
    "Doppler, 70 Hz": (4, 3, {}, {"doppler_hz": 70}, {}),
    "LO leakage": (2, 2, {}, {"leak_db": -19}, {}),
    "LO leakage, spare antennas": (8, 4, {}, {"leak_db": -19}, {}),
    "LO leakage, spreading": (2, 8, {"spreading": 4}, {"leak_db": -19}, {}),
    "phase noise, 1°": (4, 3, {}, {"phase_noise_deg": 1}, {}),
    "transmit image, −30 dB": (4, 3, {}, {"tx_image_db": -30}, {}),
    "saturation 3 dB over full scale": (4, 3, {}, {"backoff_db": 3}, {}),
}
PRIORS: list[dict[str, float]] = [
    {},
    {},
    {"mean": 30, "std": 1},
    {"mean": 15, "std": 7},
    {"mean": 30, "std": 5, "correlation": 0.95},
]
FUNCTIONS: list[tuple[str, dict[str, float]]] = [
    ("mean", {}),
    ("mean", {}),
    ("sum", {}),
    ("geometric_mean", {}),
    ("p_norm", {"p": 3}),
    ("max", {"sharpness": 20}),
    ("count_above", {"threshold": 31}),
]


def hostile_readings(stream: Stream, devices: int, rows: int, rng: np.random.Generator) -> Real:
    """Return readings `[device, row]` of one of several kinds that defeat a prior."""
    calm = rng.normal(stream.mean or rng.uniform(LOW, HIGH), stream.std or 1, (devices, rows))
    ends = rng.choice([LOW, HIGH], (devices, rows))
    rare, all_devices = rng.random(rows) < 0.01, ends[:1].repeat(devices, axis=0)
    kinds: list[Callable[[], Real]] = [
        lambda: rng.uniform(LOW, HIGH, (devices, rows)),
        lambda: ends,
        lambda: all_devices,
        lambda: ends[:, :1].repeat(rows, axis=1),
        lambda: np.where(rare, all_devices, calm),
        lambda: np.where(rare, ends, calm),
        lambda: np.where(rng.random((devices, rows)) < 0.005, ends, calm),
        lambda: np.where(np.arange(rows) % 700 < 100, all_devices, calm),
    ]
    return np.clip(kinds[rng.integers(len(kinds))](), LOW, HIGH)


def hostile_run(name: str, seed: int) -> tuple[int, int, int]:
    """Count the rows that were sent, those that came unflagged, and those of them outside."""
    antennas, devices, link, faults, options = CONDITIONS[name]
    rng = np.random.default_rng([seed, list(CONDITIONS).index(name)])
    streams: dict[str, Any] = {}
    for key in "fg":
        function, parameters = FUNCTIONS[rng.integers(len(FUNCTIONS))]
        keys: dict[str, Any] = parameters | PRIORS[rng.integers(len(PRIORS))]
        streams[key] = Stream(function, (LOW, HIGH), **keys)
    profile = Profile(devices=devices, **streams, **link)
    channel = Channel(antennas=antennas, snr_db=float(rng.choice([0, 10, 20, 30, 40])), **faults)
    count = BURSTS_PER_RUN * profile.rows_per_burst
    f, g = (hostile_readings(stream, devices, count, rng) for stream in profile.streams)
    rows = simulate(profile, channel, f=f, g=g, seed=seed, **options).results
    if rows.true_f is None or rows.true_g is None:
        return count, 0, 0
    inside = (rows.f_low <= rows.true_f) & (rows.true_f <= rows.f_high)
    inside &= (rows.g_low <= rows.true_g) & (rows.true_g <= rows.g_high)
    trusted = rows.flagged == 0
    return count, int(trusted.sum()), int((trusted & ~inside).sum())


def coverage(runs: int) -> Rows:
    yield ["condition", "N, K", "rows sent", "unflagged", "of those, outside"]
    totals = np.zeros(3, int)
    for name, (antennas, devices, *_) in CONDITIONS.items():
        counts = np.sum([hostile_run(name, seed) for seed in range(runs)], axis=0)
        totals += counts
        yield [name, f"{antennas}, {devices}", *(f"{count:,}" for count in counts)]
    yield ["all", "", *(f"{count:,}" for count in totals)]


def _uniform_mean(devices: int, **link: Any) -> Profile:
    mean = Stream("mean", (LOW, HIGH))
    return Profile(devices=devices, f=mean, g=mean, **link)


def widths() -> Rows:
    levels = (0, 10, 20, 30)
    yield ["N, K", *(f"{snr_db} dB" for snr_db in levels)]
    for antennas, devices in (1, 1), (2, 2), (4, 4), (8, 4), (8, 8), (20, 20):
        channels = (Channel(antennas=antennas, snr_db=snr_db) for snr_db in levels)
        runs = (simulate(_uniform_mean(devices), own, bursts=40).results for own in channels)
        yield [
            f"{antennas}, {devices}",
            *(np.median((rows.f_high - rows.f_low) / 2 / rows.f_std) for rows in runs),
        ]


def errors() -> Rows:
    levels = (0, 10, 20, 30)
    yield ["condition", *(f"{snr_db} dB" for snr_db in levels)]
    for name, (antennas, devices, link, faults, options) in CONDITIONS.items():
        row: list[object] = [name]
        for snr_db in levels:
            channel = Channel(antennas=antennas, snr_db=snr_db, **faults)
            run = simulate(_uniform_mean(devices, **link), channel, bursts=60, **options)
            # A row that lacks a device is the mean of the others, which the truth is not.
            rows, whole = run.results, run.results.devices == devices
            ratios = ((rows.f - run.true_f[rows.index]) / rows.f_std)[whole]
            row.append(to_db(np.mean(ratios**2)) if whole.any() else "")
        yield row


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*")
    parser.add_argument("--runs", type=int, default=360, help="runs for each condition")
    args = parser.parse_args()
    tables = {"coverage": coverage(args.runs), "widths": widths(), "errors": errors()}
    with threadpool_limits(1):
        for table in args.tables or tables:
            print_table(tables[table])
