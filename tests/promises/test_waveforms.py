"""Each release's new kinds of profile keep their waveform. The files are never made again."""

import json
from pathlib import Path

import numpy as np
import pytest

from qotac_phy import Transmitter
from qotac_phy.files.profiles import checked_profile

FILES = sorted(Path(__file__).with_name("releases").glob("*.npz"))
READINGS = np.array([[0, 1.25, 7.5, 9.99], [10, 3, 0.5, 6]])


def burst(tables):
    link = checked_profile(json.loads(tables))
    inputs = {"data": [0, 3, 1, 2]} if link.scheme == "icc" else None
    return Transmitter(link, 1).burst(*READINGS[: len(link.streams)], inputs=inputs, number=7)


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_released_profile_gives_the_same_samples(path):
    with np.load(path) as released:
        assert len(released["profiles"])
        for i, tables in enumerate(released["profiles"]):
            assert np.allclose(burst(tables), released[f"arr_{i}"], atol=1e-5), tables
