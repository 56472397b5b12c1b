"""Compute a function of your own, the harmonic mean, and the plain mean in a simulation.

Each of three devices holds the petal lengths of one species in Fisher's iris data, which
scikit-learn ships.
"""

import numpy as np
from scipy.stats import hmean
from sklearn.datasets import load_iris

import qotac_phy as qotac

harmonic_mean = qotac.Function(
    "harmonic_mean",
    phi=lambda readings, device: 1 / readings,
    psi=lambda total, heard: len(heard) / total,
)
profile = qotac.Profile(
    devices=3, f=qotac.Stream(harmonic_mean, (1, 7)), g=qotac.Stream("mean", (1, 7))
)

lengths_cm = load_iris().data[:, 2].reshape(3, -1)
rows = qotac.simulate(
    profile, qotac.Channel(antennas=6, snr_db=30), f=lengths_cm, g=lengths_cm
).results

for name, values, exact in (
    ("harmonic mean", rows.f, hmean(lengths_cm)),
    ("mean", rows.g, lengths_cm.mean(axis=0)),
):
    error = np.sqrt(np.mean((values - exact[rows.index]) ** 2))
    print(
        f"{name:14} {values[0]:.2f} cm in row 0 (exactly {exact[0]:.2f}), RMS error {error:.3f} cm"
    )
