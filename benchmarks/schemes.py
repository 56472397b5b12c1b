"""The tables on `vote` and `icc` in docs/schemes.md: python benchmarks/schemes.py

Everything is simulated, with a new Rayleigh channel for each burst.
"""

import logging
from dataclasses import replace

import numpy as np
from scipy.special import betainc
from tables import Rows, print_table
from threadpoolctl import threadpool_limits

from qotac_phy import Channel, Profile, Stream, Transmitter, simulate
from qotac_phy.dsp import to_db

BURSTS = 300
SNR_DB = 20


def vote() -> Rows:
    yield ["K", "against", "N", "burst", "delivered", "flagged", "error rate", "closed form"]
    majority, rng = Stream("majority", (-1, 1)), np.random.default_rng(0)
    cases = (4, 0, 1), (4, 1, 1), (25, 5, 1), (25, 5, 2), (128, 32, 1), (128, 32, 8)
    for devices, against, antennas in cases:
        profile = Profile(
            devices=devices, f=majority, g=majority, scheme="vote", values_per_burst=100
        )
        right = rng.choice([-1, 1], BURSTS * profile.rows_per_burst)
        agrees = rng.permuted(np.tile(np.arange(devices)[:, None] >= against, len(right)), axis=0)
        votes = np.where(agrees, right, -right)
        channel = Channel(
            antennas=antennas, snr_db=SNR_DB, offset_hz=2000, delay_us=2, echo_us=1.5, clock_ppm=20
        )
        rows = simulate(profile, channel, f=votes, g=votes).results
        variance = 10 ** (-SNR_DB / 10)
        p = (2 * against + variance) / (2 * devices + 2 * variance)
        yield [
            devices,
            against,
            antennas,
            f"{len(Transmitter(profile, 0).burst([1], [1]))} samples",
            f"{100 * len(rows) / len(right):.1f} %",
            f"{100 * rows.flagged.mean():.1f} %",
            f"{np.mean([rows.f, rows.g] != right[rows.index]):.3f}",
            f"{betainc(antennas, antennas, p):.3f}",
        ]


def icc() -> Rows:
    yield ["N", "K", "SNR", "Q-OTAC", "icc", "bit error rate", "error over error bar", "outside"]
    mean, rng = Stream("mean", (-1, 1)), np.random.default_rng(0)
    for antennas, devices, snr_db in (8, 4, 20), (8, 4, 10), (2, 2, 20), (2, 2, 30):
        profile = Profile(devices=devices, f=mean, g=mean, scheme="icc")
        channel = Channel(antennas=antennas, snr_db=snr_db)
        f, g = rng.uniform(-1, 1, (2, devices, BURSTS * profile.rows_per_burst))
        data = rng.integers(4, size=f.shape)
        run = simulate(profile, channel, f=f, g=g, inputs={"data": data})
        plain = simulate(replace(profile, scheme="qotac"), channel, f=f, g=g)
        rows = run.results
        wrong, truth = rows.extra["data"] ^ data.T[rows.index], f.mean(axis=0)[rows.index]
        outside = ((truth < rows.f_low) | (truth > rows.f_high)) & (rows.flagged == 0)
        yield [
            antennas,
            devices,
            snr_db,
            to_db(plain.nmse.mean()),
            to_db(run.nmse.mean()),
            f"{np.mean([wrong & 1, wrong >> 1 & 1]):.5f}",
            to_db(np.mean((rows.f - truth) ** 2) / np.mean(rows.f_std**2)),
            f"{outside.sum()} of {len(rows)}",
        ]


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with threadpool_limits(1):
        print_table(vote())
        print_table(icc())
