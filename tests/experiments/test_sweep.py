import csv
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy.special import exp1

from qotac_phy import Channel, Function, Stream, sweep
from tests.support import H2, db, profile

LINK, CHANNEL = profile(values_per_burst=100), Channel(antennas=2)
GRID = {"snr_db": [10, 20], "scheme": ["qotac", "conventional"], "model": ["ideal", "chain"]}


def table(path):
    with Path(path).open() as stream:
        return list(csv.DictReader(stream))


@pytest.mark.slow
def test_the_interval_holds_the_closed_form():
    rows = sweep(
        profile(1), Channel(antennas=1), {"snr_db": np.array([10])}, model="ideal", trials=20000
    )
    assert rows[0]["ci_low_db"] < db(np.exp(0.1) * exp1(0.1) / 10) < rows[0]["ci_high_db"]
    assert rows[0]["ci_high_db"] - rows[0]["ci_low_db"] < 0.2


@pytest.mark.slow
def test_the_numbers_do_not_depend_on_the_workers():
    assert sweep(LINK, CHANNEL, GRID, trials=25, workers=1) == sweep(
        LINK, CHANNEL, GRID, trials=25, workers=3
    )


@pytest.mark.slow
def test_a_local_dask_cluster_gives_the_same_numbers():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        rows = sweep(LINK, CHANNEL, GRID, trials=12, dask=cluster.scheduler_address)
    assert rows == sweep(LINK, CHANNEL, GRID, trials=12)


@pytest.mark.slow
def test_a_function_of_ones_own_can_be_swept():
    cube = Stream(Function("cubes", lambda d, k: d**3, lambda x, heard: x), (0, 1))
    own, built_in = (
        sweep(profile(f=f), CHANNEL, {"snr_db": [20]}, trials=10)
        for f in (cube, Stream("polynomial", (0, 1), coefficients=[0, 0, 0, 1]))
    )
    assert own[0]["nmse_db"] == pytest.approx(built_in[0]["nmse_db"], abs=0.2)


@pytest.mark.slow
def test_a_killed_sweep_resumes(qotac):
    line = "sweep link.toml --vary snr_db=0:30:10 --trials 100 --workers 1 --out"
    journal = Path("killed.csv.progress")
    command = [sys.executable, "-m", "qotac_phy", *line.split(), "killed.csv"]
    # On Python 3.14, a warning follows the kill, and it would mix with the next command's output.
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not (
            journal.exists() and journal.read_text().count("\n") > 3
        ):
            time.sleep(0.005)
        process.kill()
    journal.write_text(journal.read_text()[:-9])
    assert qotac(line.replace("100", "99"), "killed.csv").refuses("another sweep")
    assert "resuming" in qotac(line, "killed.csv").err
    assert qotac(line, "whole.csv").status == 0
    assert table("killed.csv") == table("whole.csv")
    assert Path("whole.png").exists()
    assert not journal.exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["h.npy", "h.mat", "last.mat --draws-last"])
def test_measured_matrices(qotac, name):
    np.save("h.npy", [H2] * 12)
    scipy.io.savemat("h.mat", {"H": [H2] * 12, "note": 1})
    scipy.io.savemat("last.mat", {"gains": np.dstack([H2] * 12)})
    assert (
        qotac(f"sweep --vary model=ideal,chain --trials 12 --out s.csv --matrices {name}").status
        == 0
    )
    bound_db = db(np.linalg.inv(np.eye(2) + 100 * H2.conj().T @ H2).sum().real / 2)
    ideal, _, chain, _ = (float(row["nmse_db"]) for row in table("s.csv"))
    assert ideal == pytest.approx(bound_db, abs=0.01)
    assert 0.3 < chain - bound_db < 1.2


@pytest.mark.parametrize(
    ("vary", "word"),
    [
        ("snr=1,2", "snr_db"),
        ("snr_db=0:1e9:1", "range"),
        ("devices=2,0", "devices"),
        ("fg.correlation=2", "correlation"),
        ("snr_db", "KEY=VALUE"),
    ],
)
def test_a_bad_grid_is_refused_at_once(qotac, vary, word):
    assert qotac(f"sweep --out s.csv --vary {vary}").refuses(word)


@pytest.mark.slow
def test_reproduce(qotac):
    assert qotac("reproduce --out paper --trials 8").status == 0
    assert len(list(Path("paper").iterdir())) == 9
    rows = {(r["scheme"], r["model"], r["snr_db"]): r for r in table("paper/figure3b.csv")}
    for scheme, reference_db in (("qotac", -11.7), ("conventional", -14.4)):
        ideal, chain = (float(rows[scheme, model, "10"]["nmse_db"]) for model in ("ideal", "chain"))
        assert ideal == pytest.approx(reference_db, abs=0.5)
        assert 0 < chain - ideal < 1.2
    ours, theirs = (
        float(rows[s, "ideal", "10"]["paper_nmse_db"]) for s in ("qotac", "conventional")
    )
    assert 4.4 < theirs - ours < 5.2
