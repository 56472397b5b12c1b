"""Scoring a recording or a bench against the readings, and the figure of a run."""

import json
from pathlib import Path

import numpy as np
import pytest

from qotac_phy import Channel, Receiver, Stream, simulate
from qotac_phy.cli.bench import _latest
from qotac_phy.metrics.bound import measured_bound
from qotac_phy.plots.run_plot import RunPlot
from tests.support import H2, ROOT, db, decode, over_air, profile, readings, waveforms

VALUES = "--values d0.csv --values d1.csv"


@pytest.fixture
def sent(qotac):
    """A recording `air` of five bursts, and its readings f `[device, row]`."""
    f, g = readings(profile(), 500)
    for k in range(2):
        np.savetxt(f"d{k}.csv", np.c_[f[k], g[k]], delimiter=",", header="f,g", comments="")
    assert qotac(f"simulate link.toml {VALUES} --record air").status == 0
    return f


@pytest.mark.slow
def test_replay_scores_its_rows(qotac, sent):
    done = qotac(f"replay air {VALUES} --out rows.csv --json --plot run.svg --reports b.jsonl")
    rows, summary = np.genfromtxt("rows.csv", delimiter=",", names=True), json.loads(done.out)
    np.testing.assert_allclose(rows["true_f"], sent.mean(axis=0), atol=1e-4)
    assert "true_g" in rows.dtype.names
    # The mean of two readings that are uniform over a range of 60 has the variance 60² / 24.
    nmse_db = db(np.mean((rows["f"] - sent.mean(axis=0)) ** 2) / 150)
    assert summary["nmse_f_db"] == pytest.approx(nmse_db, abs=0.05)
    assert summary["nmse_g_db"] < -15 and summary["rows"] == 500
    assert "measured_nmse_db" in Path("b.jsonl").read_text()
    assert all(x in Path("run.svg").read_text() for x in ("measured NMSE", "bound", "true f"))


@pytest.mark.slow
def test_without_readings_the_plot_says_that_its_nmse_is_predicted(qotac, sent):
    done = qotac("replay air --json --plot run.svg")
    assert "nmse_f_db" not in json.loads(done.out)
    assert "predicted NMSE" in Path("run.svg").read_text()
    assert "measured" not in Path("run.svg").read_text()


def test_wrong_readings_are_noticed(qotac, sent):
    assert "above the receiver's prediction" in qotac("replay air", *["--values=d0.csv"] * 2).err
    Path("short.csv").write_text("f,g\n" + "1,1\n" * 150)
    done = qotac("replay air --values short.csv --values short.csv --out rows.csv")
    assert done.status == 2 and "have only 150 rows" in done.err
    assert not Path("rows.csv").exists()
    assert qotac(f"replay air {VALUES} --out d0.csv").refuses("is also an input")
    assert qotac("replay air --time time").refuses("without --values")
    assert qotac("replay air --plot run.txt").refuses(".png")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["conventional", "icc", "precoded", "vote", "wideband-priors"])
def test_every_shipped_scheme_is_scored_and_plotted(qotac, name):
    folder = ROOT / "captures" / name
    values = [f"--values={path}" for path in sorted(folder.glob("device*.csv"))]
    done = qotac("replay --json --plot run.png", folder / "simulated", *values)
    assert json.loads(done.out)["nmse_f_db"] < -3
    assert Path("run.png").stat().st_size


def test_a_bench_scores_its_rows(pluto_driver, qotac):
    done = qotac("rehearse two-plutos --bursts 5 --out rows.csv --plot run.svg --json --monitor 0")
    rows = np.genfromtxt("rows.csv", delimiter=",", names=True)
    nmse_db = db(np.mean((rows["f"] - rows["true_f"]) ** 2) / 150)
    assert json.loads(done.out)["nmse_f_db"] == pytest.approx(nmse_db, abs=0.05)
    assert nmse_db < -15 and "the monitor is at http://127.0.0.1:" in done.err
    assert "Emulated radios" in Path("run.svg").read_text()


def test_the_bound_of_a_measured_channel_is_the_closed_form():
    link = profile()
    bursts = decode(link, over_air(waveforms(link, *readings(link, 8000)), snr_db=15))
    error_covariance = np.linalg.inv(np.eye(2) + H2.conj().T @ H2 * 10**1.5)
    measured = np.mean([measured_bound(link, burst.measurement) for burst in bursts])
    assert db(measured) == pytest.approx(db(error_covariance.sum().real / 2), abs=0.5)


@pytest.mark.parametrize("changes", [{"spreading": 2}, {"scheme": "conventional"}, {"g": None}])
def test_the_bound_of_a_measured_channel_agrees_with_the_simulators(changes):
    link = profile(**changes)
    run = simulate(link, Channel(antennas=4, snr_db=15), bursts=10)
    measured = np.array([measured_bound(link, burst.measurement) for burst in run.bursts])
    assert np.mean(db(measured / run.bound)) == pytest.approx(0, abs=0.5)


@pytest.mark.parametrize("scheme", ["qotac", "conventional", "tdma"])
def test_the_combiners_output_on_the_check_values(scheme):
    link = profile(scheme=scheme)
    receiver = Receiver(link, keep_cells=True)
    samples = over_air(waveforms(link, *readings(link, link.rows_per_burst)), snr_db=20)
    (burst,) = receiver.feed(samples) + receiver.finish()
    known, output = burst.cells.check_sums, burst.cells.check_outputs
    assert known.shape == output.shape and len(known) == 2
    assert np.mean(known**2) == pytest.approx(1, abs=0.3)
    assert db(np.mean((output - known) ** 2)) == pytest.approx(db(np.mean(burst.nmse)), abs=2)


@pytest.mark.slow
def test_a_long_run_is_thinned_out_evenly(tmp_path):
    link = profile(f=Stream("histogram", (0, 4), bins=4), g=None, values_per_burst=400)
    (burst,) = simulate(link, Channel(), bursts=1).bursts
    plot = RunPlot(link, "$a", tmp_path / "run.svg")
    for _ in range(4100):
        plot.add(burst)
    assert 1000 <= sum(map(len, plot._rows)) <= 2000 and len(plot._bursts) == 1025
    plot.save()
    assert "4100 received bursts, one in 4 shown" in (tmp_path / "run.svg").read_text()


def test_the_terminal_shows_the_latest_row():
    link = profile(values_per_burst=100)
    f, g = np.full((2, 100), 20.0), np.ones((2, 100))
    (burst,) = decode(link, over_air(waveforms(link, f, g), snr_db=50))
    words = _latest(burst.results).split()
    assert words[:4] == ["Row", "99:", "f", "="] and words[7:9] == ["g", "="]
    assert (float(words[4]), float(words[9])) == pytest.approx((20, 1), rel=0.05)
