"""Sweeps that compare algorithms and models."""

import csv
import runpy
from importlib.metadata import version
from pathlib import Path

import pytest

from qotac_phy import Channel, InputError, sweep
from qotac_phy.plots import sweep_plot
from tests.support import profile

LINK, CHANNEL = profile(), Channel(antennas=3)
SOURCE = "def mine(H, noise_variance, c):\n    return {} * (H @ c[..., None])[..., 0]\n"


def test_the_models_share_their_draws():
    grid = {"model": ["ideal", "true_channel", "chain"]}
    ideal, known, chain = sweep(LINK, Channel(antennas=2, echo_us=1), grid, trials=25)[::2]
    assert ideal["bound_db"] == known["bound_db"] == chain["bound_db"]
    assert ideal["nmse_db"] < known["nmse_db"] < chain["nmse_db"] < ideal["nmse_db"] + 1


def test_the_table_says_how_it_was_made(folder):
    def odd(H, noise_variance, c):
        return H[..., 0]

    odd.__name__ = "=odd"
    grid = {"combiner": ["mmse", odd]}
    sweep(LINK, Channel(antennas=3, echo_us=1), grid, model="ideal", trials=5, seed=7, out="t.csv")
    first, _, last, _ = csv.DictReader(Path("t.csv").read_text().splitlines())
    assert last["combiner"] == "'=odd"
    assert last["bound_db"] == first["nmse_db"] != last["nmse_db"]
    wanted = {"antennas": "3", "devices": "2", "snr_db": "20.0", "echo_us": "1.0", "seed": "7"}
    assert first | wanted | {"version": version("qotac-phy")} == first


def test_two_functions_of_one_name_are_refused():
    with pytest.raises(InputError, match="one name"):
        sweep(LINK, CHANNEL, {"combiner": [lambda H, v, c: H[..., 0], lambda H, v, c: H[..., 1]]})


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "resumes"), [(0.2, True), (0.3, False)])
def test_a_sweep_resumes_only_under_the_same_function(folder, caplog, scale, resumes):
    def stop(done, total):
        raise KeyboardInterrupt

    def run(factor, **options):
        Path("mine.py").write_text(SOURCE.format(factor))
        grid = {"combiner": [runpy.run_path("mine.py")["mine"]]}
        return sweep(LINK, CHANNEL, grid, model="ideal", trials=750, workers=1, **options)

    with pytest.raises(KeyboardInterrupt):
        run(0.2, out="t.csv", progress=stop)
    steps = []
    assert run(scale, out="t.csv", progress=lambda done, _: steps.append(done)) == run(scale)
    assert steps == ([2, 3] if resumes else [1, 2, 3])
    assert ("has changed" in caplog.text) != resumes


@pytest.mark.slow
def test_a_file_and_its_neighbour_reach_dask_workers_that_lack_them(qotac):
    distributed = pytest.importorskip("distributed")
    Path("ideas").mkdir()
    Path("ideas/scales.py").write_text("def scale():\n    return 0.2\n")
    Path("ideas/mine.py").write_text("import scales\n" + SOURCE.format("scales.scale()"))
    line = "sweep link.toml --vary combiner=ideas/mine.py:mine --trials 4 --out"
    with distributed.LocalCluster(
        n_workers=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        assert qotac(f"{line} far.csv --dask {cluster.scheduler_address}").status == 0
    assert qotac(f"{line} near.csv").status == 0
    assert Path("far.csv").read_text() == Path("near.csv").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(("split", "panels"), [(0.5, 1), (0.2, 2)])
def test_the_figure_is_fit_for_a_paper(monkeypatch, split, panels):
    grid = {"combiner": ["mmse", "zero_forcing", "matched"], "snr_db": [0, 10]}
    rows = sweep(profile(power_split=split), CHANNEL, grid, model="ideal", trials=20)
    figures = []
    monkeypatch.setattr(sweep_plot, "save", lambda figure, path: figures.append(figure))
    sweep_plot.plot_sweep(rows, list(grid), "unused.png")
    (figure,) = figures
    figure.draw_without_rendering()
    (legend,) = figure.legends
    assert [axes.get_xlabel() for axes in figure.axes] == ["SNR (dB)"] * panels
    assert [t.get_text() for t in legend.texts] == [
        "bound",
        "MMSE",
        "zero forcing",
        "matched filter",
    ]
    assert len({line.get_marker() for line in legend.legend_handles}) == 4
    assert not any(legend.get_window_extent().overlaps(axes.bbox) for axes in figure.axes)
