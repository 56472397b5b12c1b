"""The accuracy tables of docs/performance.md, all simulated: python benchmarks/accuracy.py

--matrices adds measured channels, [draw, antenna, device], to the first table. --interferer adds a
recorded signal at 2 MS/s, as .npy, to the faults. Name tables to print only those.
"""

import argparse
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from tables import Rows, print_table
from threadpoolctl import threadpool_limits

from qotac_phy import Channel, Profile, Receiver, Results, Stream, plan, simulate, sweep
from qotac_phy.dsp import Complex, Real, complex_noise, phasor, to_db
from qotac_phy.experiments.settings import apply_settings
from qotac_phy.files.arrays import load_matrices
from qotac_phy.metrics.synthetic import DEMO_PROFILE, draw_readings
from qotac_phy.plugins import PRECODERS
from qotac_phy.runs.simulated_chain import Devices

BAD: dict[str, Any] = {"delay_us": 2, "offset_hz": 100, "echo_us": 1.5, "clock_ppm": 50, "bits": 12}
FAULTS: dict[str, dict[str, Any]] = {
    "none": {},
    "DC, 10 dB over one device": {"dc_db": 10},
    "IQ imbalance, 5 % and 0.05 rad": {"iq_imbalance": 0.05},
    "half the antennas 20 dB down": {"antenna_gain_db": [0, -20] * 4},
    "one dead antenna": {"dead_antennas": [0]},
    "a spur as strong as one device": {"tone_db": 0},
    "noise as strong as one device": {"interferer_db": 0},
    "two devices 20 dB down": {"gain_db": [0, -20] * 2},
    "the bad channel": BAD,
    "TDL-C, 0.1 µs": {"fading": "tdl-c"},
    "Doppler, 70 Hz": {"doppler_hz": 70},
    "LO leakage, −32 dBFS": {"leak_db": -19},
    "phase noise, 1°": {"phase_noise_deg": 1},
    "transmit image, −35 dB": {"tx_image_db": -35},
    "saturation 3 dB over full scale": {"backoff_db": 3},
}


@dataclass(frozen=True)
class Figures:
    nmse_db: float
    gap_db: float
    #: The measured error variance over the predicted one, for the stream where they differ more.
    calibration_db: float
    received: float
    unflagged: float
    #: The largest error of an unflagged row, in its own error bars.
    worst_row: float


def measure(
    antennas: int,
    devices: int,
    snr_db: float,
    bursts: int = 200,
    matrices: Complex | None = None,
    **settings: Any,
) -> Figures:
    base = Channel(antennas=antennas, snr_db=snr_db, matrices=matrices)
    profile, channel = apply_settings(DEMO_PROFILE, base, {"devices": devices} | settings)
    run = simulate(profile, channel, bursts=bursts)
    rows, summary = run.results, run.summary()
    calibrations = [
        to_db(np.mean((values - true[rows.index]) ** 2) / np.mean(std**2))
        for values, true, std in (
            (rows.f, run.true_f, rows.f_std),
            (rows.g, run.true_g, rows.g_std),
        )
    ]
    trusted = rows.flagged == 0
    return Figures(
        to_db(run.nmse.mean()),
        summary["gap_db"],
        max(calibrations, key=abs),
        summary["bursts_received"] / bursts,
        trusted.mean(),
        np.max(abs(rows.f - run.true_f[rows.index]) / rows.f_std, where=trusted, initial=0),
    )


def gaps(matrices: Complex | None) -> Rows:
    yield ["N, K", "flat, 10 dB", "flat, 20 dB", "bad, 10 dB", "bad, 20 dB"]
    cases: list[tuple[int, int, Complex | None]] = [(2, 2, None), (8, 4, None), (20, 20, None)]
    if matrices is not None:
        cases.append((matrices.shape[1], matrices.shape[2], matrices))
    for n, k, measured in cases:
        found = [
            measure(n, k, snr, matrices=measured, **faults)
            for faults in ({}, BAD)
            for snr in (10, 20)
        ]
        yield [
            f"{n}, {k}" + ", measured" * (measured is not None),
            *(f"{c.gap_db:.2f}" for c in found),
        ]


def motion() -> Rows:
    links = ((2, 2, 1), (8, 4, 1), (2, 8, 4), (20, 20, 1))
    yield ["case", *(f"{n}, {k}" + f", L = {spread}" * (spread > 1) for n, k, spread in links)]
    cases: list[tuple[str, float, dict[str, Any]]] = [
        *((f"{hz} Hz", snr, {"doppler_hz": hz}) for hz, snr in ((12, 30), (70, 20), (250, 20))),
        *(("LO leakage", snr, {"leak_db": -19}) for snr in (20, 30)),
    ]
    for name, snr, settings in cases:
        found = [measure(n, k, snr, spreading=spread, **settings) for n, k, spread in links]
        yield [
            f"{name}, {snr} dB",
            *(f"{c.gap_db:.1f}; {c.unflagged:.0%}; {c.worst_row:.1f}σ" for c in found),
        ]


def _with_interferer(
    recorded: Complex | None, profile: Profile, channel: Channel, bursts: int
) -> tuple[Results, Real]:
    """Simulate a link, and return its rows and the readings `[device, stream, row]`.

    A `recorded` signal is added as an interferer, as strong as one device.
    """
    devices, rng = Devices(profile, channel, 0), np.random.default_rng(0)
    receiver, reports, sent = Receiver(profile), [], []
    for number in range(bursts):
        sent.append(draw_readings(profile, 0, number))
        samples = devices.send(sent[-1], number).samples
        if recorded is not None:
            places = rng.integers(len(recorded)) + np.arange(samples.shape[1])
            gains = 10**-0.65 * complex_noise(rng, (channel.antennas, 1))
            samples = samples + gains * recorded.take(places, mode="wrap")
        reports += receiver.feed(samples)
        devices.loopback.redraw()
    rows = Results.join(burst.results for burst in reports + receiver.finish())
    return rows, np.concatenate(sent, axis=-1)


def _errors_with_interferer(recorded: Complex, snr_db: float) -> tuple[float, float]:
    """Return the NMSE of f, and its error variance over the predicted one, both in dB."""
    rows, readings = _with_interferer(recorded, DEMO_PROFILE, Channel(snr_db=snr_db), 200)
    true = readings[:, 0].mean(axis=0)
    error = np.mean((rows.f - true[rows.index]) ** 2)
    return to_db(error / true.var()), to_db(error / np.mean(rows.f_std**2))


def exact(recorded: Complex | None) -> Rows:
    levels, word = range(0, 31, 5), Stream("sum", (-32768, 32767), resolution=1)
    yield ["N, K", *(f"{x} dB" for x in levels), "rows", "wrong ones that passed"]
    for n, k, other in [
        (8, 4, None),
        (2, 2, None),
        *[(8, 4, recorded), (2, 2, recorded)] * (recorded is not None),
    ]:
        shares, count, wrong = [], 0, 0
        for snr_db in levels:
            link, channel = Profile(devices=k, f=word, g=word), Channel(antennas=n, snr_db=snr_db)
            rows, readings = _with_interferer(other, link, channel, 160)
            true = np.rint(readings).sum(axis=0)[:, rows.index]
            true[:, rows.devices < k] = np.nan  # flagged, and the sum of the others
            found, passed = np.array([rows.f, rows.g]), np.array([rows.f_std, rows.g_std]) == 0
            wrong += int(np.count_nonzero(passed & (np.abs(found - true) > 0)))
            shares.append(f"{100 * passed.all(axis=0).sum() / readings.shape[-1]:.1f} %")
            count += len(rows)
        yield [f"{n}, {k}" + ", under Wi-Fi" * (other is not None), *shares, count, wrong]


def faults(recorded: Complex | None) -> Rows:
    yield ["fault", "NMSE at 20 dB", "cost", "cost at 30 dB", "real over predicted error"]
    levels = (0, 10, 20, 30)
    found = {
        name: [(c.nmse_db, c.calibration_db) for c in (measure(8, 4, x, **keys) for x in levels)]
        for name, keys in FAULTS.items()
    }
    if recorded is not None:
        found["recorded Wi-Fi, as strong as one device"] = [
            _errors_with_interferer(recorded, x) for x in levels
        ]
    for name, figures in found.items():
        nmse, calibrations = np.transpose(figures)
        costs = nmse - np.array(found["none"])[:, 0]
        yield [name, nmse[2], *costs[2:], max(calibrations, key=abs)]


def remedies() -> Rows:
    yield ["N, K", "remedy", "flat", "planned", "stressed"]
    drift = {"phase_drift_deg": 3, "feedback_delay_bursts": 2, "delay_us": 2}
    cases: list[tuple[int, int, str, Any, int]] = [
        (2, 8, "spreading", 1, 200),
        (2, 8, "spreading", 4, 400),
        (1, 4, "spreading", 4, 400),
        (2, 20, "spreading", 10, 200),
        (2, 8, "precoding", "joint", 200),
        (2, 100, "precoding", "joint", 40),
        (2, 8, "precoding", "uniform_forcing", 200),
    ]
    for n, k, key, value, bursts in cases:
        flat, stressed = (
            measure(n, k, 20, bursts, coherence_bursts=1, **{key: value}, **stress).nmse_db
            for stress in ({}, BAD if key == "spreading" else drift)
        )
        planned = plan(replace(DEMO_PROFILE, devices=k, **{key: value}), n, 20).prediction.nmse_db
        yield [f"{n}, {k}", f"{key} = {value}", flat, planned, stressed]


def baselines() -> Rows:
    cases: dict[str, dict[str, Any]] = {
        "`mmse`": {},
        **{f"`{name}`": {"combiner": name} for name in ("zero_forcing", "matched")},
        **{f"`{name}`": {"precoder": name} for name in PRECODERS},
        "`tdma`, in K times the air time": {"scheme": "tdma"},
    }
    sizes = (1, 8), (2, 8), (2, 32), (8, 4), (8, 8)
    yield ["N, K", *(f"{n}, {k}" for n, k in sizes)]
    for name, case in cases.items():
        grid = {key: [value] for key, value in case.items()}
        points = ({"antennas": [n], "devices": [k]} | grid for n, k in sizes)
        rows = (sweep(DEMO_PROFILE, Channel(), x, model="ideal", trials=5000) for x in points)
        yield [name, *(row[0]["nmse_db"] for row in rows)]


def priors() -> Rows:
    yield ["readings", "stated correlation", "NMSE", "real over predicted error"]
    rng, rows = np.random.default_rng(0), 100 * DEMO_PROFILE.values_per_burst
    for true, stated in ((0.9, 0.0), (0.9, 0.9), (0.0, 0.9)):
        normal = true**0.5 * rng.standard_normal((2, 1, rows)) + (
            1 - true
        ) ** 0.5 * rng.standard_normal((2, 20, rows))
        stream = Stream("sum", (-8, 8), mean=0, std=1, correlation=stated)
        profile = replace(DEMO_PROFILE, devices=20, f=stream, g=stream)
        run = simulate(profile, Channel(antennas=20, snr_db=15), f=normal[0], g=normal[1])
        error = np.mean((run.results.f - run.true_f[run.results.index]) ** 2)
        yield [
            f"ρ = {true}",
            str(stated),
            to_db(error / run.true_f.var()),
            to_db(error / np.mean(run.results.f_std**2)),
        ]


def _foreign_ofdm(rng: np.random.Generator, samples: int) -> Complex:
    """Packets shaped like Wi-Fi's: ten repeats of 16 samples, then OFDM symbols of size 64."""
    symbols = np.fft.ifft(phasor(rng.integers(4, size=(samples // 2000, 20, 64)) / 4), norm="ortho")
    body = np.concatenate([symbols[..., -16:], symbols], axis=-1).reshape(len(symbols), -1)
    return np.concatenate(
        [np.tile(body[:, :16], 10), body, np.zeros((len(body), 240))], axis=1
    ).ravel()


def detection() -> Rows:
    yield ["trial", "outcome"]
    rng, length, profile = np.random.default_rng(0), 10**6, replace(DEMO_PROFILE, devices=2)
    signals: dict[str, Callable[[], Any]] = {
        "noise": lambda: 0,
        "spurs": lambda: sum(
            10 * rng.random() * phasor(rng.random() * np.arange(length))
            for _ in range(rng.integers(1, 4))
        ),
        "other OFDM": lambda: 10 * _foreign_ofdm(rng, length),
    }
    for name, signal in signals.items():
        receiver, bursts = Receiver(profile), []
        for _ in range(100):
            bursts += receiver.feed(
                complex_noise(rng, (2, length)) + complex_noise(rng, (2, 1)) * signal()
            )
        rows = sum(len(burst.results) for burst in bursts + receiver.finish())
        yield [f"{name}, 10⁸ samples on 2 antennas", f"{rows} rows, {len(bursts)} reports"]
    for name, settings in {"flat": FAULTS["none"], "bad": BAD}.items():
        yield [
            f"2000 bursts at 0 dB, N = K = 2, {name}",
            f"{100 * measure(2, 2, 0, 2000, **settings).received:.2f} % delivered",
        ]


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*")
    parser.add_argument("--matrices", type=load_matrices)
    parser.add_argument("--interferer", type=np.load)
    args = parser.parse_args()
    tables = {
        "gaps": gaps(args.matrices),
        "motion": motion(),
        "faults": faults(args.interferer),
        "remedies": remedies(),
        "baselines": baselines(),
        "priors": priors(),
        "exact": exact(args.interferer),
        "detection": detection(),
    }
    with threadpool_limits(1):
        for name in args.tables or tables:
            print_table(tables[name])
