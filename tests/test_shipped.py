"""The shipped recordings, which guard the frame format, the examples and the public names."""

import re
import subprocess
import sys

import numpy as np
import pytest

import qotac_phy
from qotac_phy import load_profile, replay, transmit
from tests.support import ROOT, rms

CAPTURES = sorted(path.parent for path in ROOT.glob("captures/*/profile.toml"))


@pytest.mark.parametrize("capture", CAPTURES, ids=lambda path: path.name)
def test_a_shipped_recording_replays(capture):
    expected = np.genfromtxt(capture / "expected.csv", delimiter=",", names=True)
    for link in (None, load_profile(capture / "profile.toml")):
        rows = replay(capture / "simulated", link).results
        assert rows.index.tolist() == list(range(len(expected)))
        for name in expected.dtype.names:
            assert rms(rows.columns()[name] - expected[name]) < 0.15 * expected[name].std()


@pytest.mark.parametrize("capture", CAPTURES, ids=lambda path: path.name)
def test_the_transmitter_still_sends_the_same_samples(capture, tmp_path):
    link = load_profile(capture / "profile.toml")
    table = np.genfromtxt(capture / "device1.csv", delimiter=",", names=True)
    transmit(
        link,
        1,
        inputs={name: table[name] for name in table.dtype.names},
        to=tmp_path / "now.sigmf-meta",
    )
    now, shipped = (
        np.fromfile(p, np.complex64)
        for p in (tmp_path / "now.sigmf-data", capture / "device1.sigmf-data")
    )
    np.testing.assert_allclose(now, shipped, atol=1e-4)


def test_the_recordings_are_small():
    assert len(CAPTURES) >= 7
    assert sum(path.stat().st_size for path in ROOT.glob("captures/*/*")) < 2e6


def example(name):
    """Each line's numbers."""
    output = subprocess.check_output([sys.executable, ROOT / "examples" / name], text=True)
    return [[float(x) for x in re.findall(r"\d+\.?\d*", line)] for line in output.splitlines()]


@pytest.mark.slow
def test_federated_averaging(folder):
    (exact,), (ours, our_air), *others = example("federated_averaging.py")
    assert exact > 94
    assert abs(ours - exact) <= 1
    assert all(our_air < 0.6 * air for _, air in others)
    assert (folder / "federated.png").stat().st_size


@pytest.mark.slow
def test_sensor_fusion():
    (plain_error, _, plain_right), (error, predicted, right) = example("sensor_fusion.py")
    assert error < plain_error < 8
    assert error == pytest.approx(predicted, rel=0.15)
    assert right > plain_right > 85


@pytest.mark.slow
def test_own_function():
    assert [line[-1] < 0.03 for line in example("own_function.py")] == [True, True]


def test_the_public_names():
    """Names may be added here, and never removed."""
    names = (
        "Bench BenchDevice Burst Channel Function InputError Loopback Profile RadioError "
        "RadioSettings Received Receiver Results Scheme Stream StreamMapping Transmitter "
        "aggregate convert doctor "
        "dual_mmse_combiners emulated_bench fit inspect join line_up load_bench load_profile "
        "load_readings "
        "open_capture open_device open_link plan receive replay reproduce run_bench simulate "
        "sweep transmit"
    )
    assert qotac_phy.__all__ == names.split()
    assert [getattr(qotac_phy, name).__name__ for name in qotac_phy.__all__] == qotac_phy.__all__
