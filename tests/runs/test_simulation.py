"""A simulation's figures and messages, also where the link does not work."""

import os
import re
import subprocess
import sys

import numpy as np
import pytest

from qotac_phy import Channel, simulate
from tests.support import H2, profile


def test_devices_that_arrive_far_apart_give_each_index_once():
    run = simulate(profile(), Channel(delay_us=[0, 4000]), bursts=3)
    assert run.results.index.tolist() == list(range(3 * 960))
    assert set(run.results.devices) == set(run.results.flagged) == {1}
    counts = [run.summary()[f"bursts_{name}"] for name in ("sent", "received", "flagged")]
    assert counts == [3, 3, 3]


@pytest.mark.parametrize("form", ["arrays", "function", "matrices"])
def test_path_loss_in_given_channels_is_named_and_gives_no_gap(form, caplog):
    H = 1e-5 * H2 / np.sqrt(np.mean(abs(H2) ** 2))
    paths = H[..., None], np.zeros((2, 1))
    given = {
        "arrays": {"paths": paths},
        "function": {"paths": lambda *_: paths},
        "matrices": {"matrices": H},
    }[form]
    run = simulate(profile(), Channel(antennas=2, **given), bursts=2)
    assert not len(run.results)
    assert run.summary()["gap_db"] is None
    assert "a mean gain of -100 dB, so the SNR at the antennas is -80 dB" in caplog.text

    caplog.clear()
    run = simulate(profile(), Channel(antennas=2, snr_db=120, **given), bursts=2)
    assert run.summary()["gap_db"] < 1.5
    assert not caplog.text


@pytest.mark.parametrize("limits", ["[-10,50]", "[1e6,1000001]"])
def test_the_table_shows_intervals_that_hold_the_truth(qotac, limits):
    printed = qotac(f"simulate link.toml --set f.range={limits}").out
    rows = np.array(re.findall(r"(\S+) ± (\S+) +(\S+) to (\S+) +(\S+)", printed), float)
    _, std, low, high, true = rows.T
    assert len(rows) == 10
    assert np.all((low < true) & (true < high) & (high - low < 30 * std))


@pytest.mark.slow
def test_a_terminal_without_a_plus_minus_sign_gets_the_table_in_ascii():
    command = [sys.executable, "-m", "qotac_phy", "simulate", "--bursts", "1"]
    done = subprocess.run(
        command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    assert done.returncode == 0
    assert done.stdout.decode("ascii").count(" +/- ") == 10
