"""Compute two different functions of eight light sensors at once, over a simulated channel.

Eight sensors are eight neighbouring pixels, swept down a photograph. The access point has two
antennas. It reads their mean brightness on I, and how many of them see glare on Q.
The photograph, which scikit-learn ships, is china.jpg by danielbuechele (CC BY 2.0).
"""

import numpy as np
from sklearn.datasets import load_sample_image

import qotac_phy as qotac

SENSORS, GLARE = 8, 200

grey = load_sample_image("china.jpg").mean(axis=2)
strips = grey.reshape(len(grey), -1, SENSORS).transpose(2, 1, 0)
samples, readings = (strips[:, first::16].reshape(SENSORS, -1) for first in (0, 8))

plain = qotac.Profile(
    devices=SENSORS,
    spreading=4,
    f=qotac.Stream("mean", (0, 255)),
    g=qotac.Stream("count_above", (0, 255), threshold=GLARE),
)
# Neighbouring sensors are correlated, and a combiner that knows this has a smaller error.
fitted = qotac.fit(plain, samples, samples)

for name, profile in (("range only", plain), ("fitted priors", fitted)):
    run = qotac.simulate(profile, qotac.Channel(antennas=2, snr_db=15), f=readings, g=readings)
    rows, seen = run.results, readings[:, run.results.index]
    error = np.sqrt(np.mean((rows.f - seen.mean(axis=0)) ** 2))
    predicted = np.sqrt(np.mean(rows.f_std**2))
    right = 100 * np.mean(rows.g == (seen > GLARE).sum(axis=0))
    print(f"{name:14} mean ± {error:.2f} (predicted {predicted:.2f}), {right:.1f} % counted right")
