"""Data beside the computation: its accuracy, its error bars and its intervals."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from qotac_phy import Channel, InputError, Stream, simulate, sweep
from tests.support import BAD, ROOT, db, profile, readings

PLAIN = {"f": Stream("mean", (-1, 1)), "g": Stream("sum", (0, 2)), "values_per_burst": 200}
LINK = profile(4, scheme="icc", **PLAIN)


def send(link, channel, f, g=None):
    data = np.random.default_rng(1).integers(4, size=f.shape)
    run = simulate(link, channel, f=f, g=g, inputs={"data": data})
    rows = run.results
    wrong = rows.extra["data"] ^ data.T[rows.index]
    return run, np.mean([wrong & 1, wrong >> 1])


@pytest.mark.slow
def test_the_chain_reaches_its_figures():
    link = replace(LINK, values_per_burst=960)
    f, g = readings(link, 960 * 60)
    run, bit_error_rate = send(link, Channel(antennas=8, snr_db=20), f, g)
    assert len(run.results) == f.shape[1]
    assert db(np.mean((run.results.f - f.mean(axis=0)) ** 2) * 3 * 4) < -14.7
    assert db(np.mean((run.results.g - g.sum(axis=0)) ** 2) * 3 / 4) < -14.7
    assert bit_error_rate < 1e-3


@pytest.mark.slow
def test_the_data_cost_their_share_of_the_power():
    """With right decisions, the error is that of Q-OTAC at 1 − p times the SNR."""
    arguments = {"model": "ideal", "trials": 40, "workers": 1}
    ours = sweep(LINK, Channel(snr_db=25), {"data_power": [0.9, 0.99]}, **arguments)
    plain = sweep(LINK, Channel(), {"snr_db": [15, 5]}, scheme="qotac", **arguments)
    nmse = [[row["nmse_db"] for row in rows if row["stream"] == "f"] for rows in (ours, plain)]
    assert nmse[0] == pytest.approx(nmse[1], abs=0.3)
    assert {row["error_rate"] for row in ours if row["stream"].startswith("data_")} == {0}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("antennas", "devices", "snr_db", "margin_db"),
    [(8, 4, 20, 0.5), (8, 4, 35, 0.5), (2, 2, 20, 3)],
)
def test_the_error_bars_are_right_on_average(antennas, devices, snr_db, margin_db):
    """Where decisions often fail, the error bars may be too wide, but never too narrow."""
    link = replace(LINK, devices=devices)
    f, g = readings(link, 200 * 40)
    rows = send(link, Channel(antennas=antennas, snr_db=snr_db), f, g)[0].results
    error = rows.f - f.mean(axis=0)[rows.index]
    assert -margin_db < db(np.mean(error**2) / np.mean(rows.f_std**2)) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "channel"),
    [
        ({"devices": 2}, {"antennas": 2, "snr_db": 15}),
        ({"devices": 4}, {"antennas": 2, "snr_db": 30}),
        ({"data_power": 0.5}, {"snr_db": 40}),
        ({"f": Stream("mean", (-1, 1), mean=0, std=0.1)}, {"snr_db": 40}),
        ({"g": None}, {"antennas": 4, "snr_db": 15}),
        ({}, {"snr_db": 40, "tx_image_db": -30, "phase_noise_deg": 1, "gain_db": 10}),
        ({"values_per_burst": 960}, {"antennas": 4, "snr_db": 50, "tx_image_db": -35}),
        ({"values_per_burst": 960}, {"snr_db": 40, **BAD}),
    ],
)
def test_the_interval_holds_for_extreme_readings(changes, channel):
    link, rng = replace(LINK, **changes), np.random.default_rng(0)
    extremes = [
        rng.choice(stream.range, (link.devices, 20 * link.rows_per_burst))
        for stream in link.streams
    ]
    rows = send(link, Channel(**channel), *extremes)[0].results
    clean, truth = rows.flagged == 0, extremes[0].mean(axis=0)[rows.index]
    assert clean.mean() > 0.8
    assert np.all(((rows.f_low <= truth) & (truth <= rows.f_high))[clean])


def test_a_doubtful_decision_widens_its_row():
    link = replace(LINK, devices=2)
    f, g = readings(link, 4000)
    data = np.random.default_rng(1).integers(4, size=f.shape)
    channel = Channel(antennas=2, snr_db=12, matrices=np.eye(2))
    rows = simulate(link, channel, f=f, g=g, inputs={"data": data}).results
    wrong = ((rows.extra["data"] ^ data.T) >> 1).any(axis=1)
    assert 3 < wrong.sum() < 200
    assert np.median(rows.f_std[wrong]) > 1.3 * np.median(rows.f_std)
    clear = send(LINK, Channel(snr_db=30), *readings(LINK, 1000))[0].results
    assert np.median((clear.f_high - clear.f_low) / 2 / clear.f_std) < 8


def test_a_silent_device_has_no_data():
    run = simulate(LINK, Channel(silent_devices=[2], snr_db=30), bursts=2)
    assert set(run.results.columns()["data_2"]) == {-1}
    assert run.summary()["nmse_f_db"] < -20
    assert not any(run.summary()["error_rate"].values())


def test_bad_data_and_settings_are_refused():
    zeros = np.zeros((4, 2))
    for value in (4, 0.5, np.nan):
        with pytest.raises(InputError, match="device 0: row 0: data = "):
            simulate(LINK, f=zeros, g=zeros, inputs={"data": zeros + value})
    with pytest.raises(InputError, match="histogram"):
        simulate(replace(LINK, f=Stream("histogram", (0, 1), bins=3)))
    with pytest.raises(InputError, match="qotac scheme takes no data_power"):
        profile(data_power=0.5)


@pytest.mark.parametrize(("name", "function"), [("icc", "mean"), ("vote", "majority")])
def test_a_copy_of_the_file_works_as_a_users_own_scheme(name, function):
    path = ROOT / f"qotac_phy/schemes/{name}.py"
    assert "qotac_phy." not in path.read_text()
    own = runpy.run_path(str(path))[name.title()]()
    link = profile(3, f=Stream(function, (-1, 1)), g=None, values_per_burst=50)
    copied, built_in = (simulate(link, bursts=1, scheme=x).results.f for x in (own, name))
    assert len(copied) == 100
    np.testing.assert_allclose(copied, built_in, atol=0.02)


def test_the_commands_read_the_data_from_files(qotac):
    shipped = ROOT / "captures/icc"
    link, files = shipped / "profile.toml", [shipped / f"device{k}.csv" for k in range(2)]
    expected = np.genfromtxt(shipped / "expected.csv", delimiter=",", names=True)
    assert qotac("simulate --out r.npy", link, *(f"--values={x}" for x in files)).status == 0
    assert np.array_equal(np.load("r.npy")["data_1"], expected["data_1"])
    assert qotac("transmit --device 1 --to t.sigmf-meta", link, "--values", files[1]).status == 0
    sent, before = (
        np.fromfile(x, np.complex64) for x in ("t.sigmf-data", shipped / "device1.sigmf-data")
    )
    np.testing.assert_allclose(sent, before, atol=1e-4)
    Path("bad.csv").write_text("f,g,data\n1,1,0\n1,1,7\n")
    outcome = qotac("transmit --device 1 --to u.sigmf-meta --values bad.csv", link)
    assert outcome.refuses("line 3", "data = 7")
