"""Users' own combiners and precoders, the cells, and the true channel."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from qotac_phy import (
    Channel,
    InputError,
    Receiver,
    Stream,
    dual_mmse_combiners,
    replay,
    run_bench,
    simulate,
    sweep,
)
from qotac_phy.emulation.virtual import VirtualBench
from tests.support import H2, db, gaussian, over_air, profile, readings, rms, waveforms

LINK = profile(4)
MINE = """import numpy as np
from helper import LOAD


def loaded(H, noise_variance, c):
    R = H @ H.conj().mT + LOAD * np.eye(H.shape[-2])
    return np.linalg.solve(R, H @ c[..., None])[..., 0]


def in_phase(H, noise_variance, c):
    return np.exp(-1j * np.angle(H[..., 0, :]))
"""


def textbook(H, noise_variance, c):
    R = H @ H.conj().mT + noise_variance[..., None, None] * np.eye(H.shape[-2])
    return np.linalg.solve(R, H @ c[..., None])[..., 0]


def first_antenna(H, noise_variance, c):
    return textbook(H * (np.arange(H.shape[-2]) == 0)[:, None], noise_variance, c)


def in_phase(H, noise_variance, c):
    return np.exp(-1j * np.angle(H[..., 0, :]))


def deviations(run):
    rows = run.results
    f, g = run.true_f[rows.index], run.true_g[rows.index]
    return np.array([(rows.f - f) / rows.f_std, (rows.g - g) / rows.g_std])


@pytest.fixture
def mine(folder):
    Path("mine.py").write_text(MINE)
    Path("helper.py").write_text("LOAD = 0.5\n")


@pytest.mark.parametrize(
    "link",
    [
        LINK,
        profile(4, spreading=2, autoscale=True),
        profile(4, scheme="conventional"),
        profile(4, f=Stream("weighted_mean", (0, 1), weights=[1, 2, 3, 4])),
    ],
)
def test_the_textbook_combiner_gives_the_rows_of_the_default(link):
    own, default = (simulate(link, bursts=2, combiner=c).results for c in (textbook, None))
    for name in ("f", "g", "f_std", "g_std"):
        assert np.allclose(getattr(own, name), getattr(default, name), rtol=0.01, atol=1e-3)


def test_the_papers_real_pair_is_a_combiner():
    def pair(H, noise_variance, c):
        return dual_mmse_combiners(H, 2 * noise_variance)

    own, default = (simulate(LINK, bursts=2, combiner=c).results for c in (pair, "MMSE"))
    assert np.allclose(own.g, default.g, atol=1e-3)


@pytest.mark.parametrize(
    "combiner", ["zero_forcing", "matched", first_antenna, lambda *a: 0.7j**0.2 * textbook(*a)]
)
@pytest.mark.parametrize("changes", [{}, {"power_split": 0.3}])
@pytest.mark.parametrize("channel", [Channel(antennas=5, snr_db=10), Channel(doppler_hz=70)])
def test_error_bars_hold_for_any_linear_combiner(combiner, changes, channel):
    link = profile(4, f=Stream("mean", (0, 1)), g=Stream("sum", (0, 1)), **changes)
    z = deviations(simulate(link, channel, bursts=6, combiner=combiner))
    assert z.shape[1] == 6 * 960
    assert abs(db(rms(z) ** 2)) < 0.5


def test_an_alarm_keeps_the_users_estimate_under_an_error_bar_that_holds():
    link = profile(4, f=Stream("mean", (0, 100), mean=20, std=1))
    f, g = np.random.default_rng(0).normal(20, 1, (4, 960)), readings(link, 960)[1]
    f[:, 500] = 45
    run = simulate(link, Channel(), f=f, g=g, combiner=lambda *a: 0.5 * textbook(*a))
    assert run.results.f[500] == pytest.approx(32.5, abs=1.5)
    assert abs(deviations(run)[0, 500]) < 2


def test_a_silent_device_does_not_make_a_plain_solve_singular():
    def forcing(H, noise_variance, c):
        return (H @ np.linalg.solve(H.conj().mT @ H, c[..., None]))[..., 0]

    run = simulate(LINK, Channel(silent_devices=[1]), bursts=3, combiner=forcing)
    assert set(run.results.devices) == {3}
    assert run.summary()["nmse_f_db"] < -22


def test_a_hook_may_overwrite_its_arguments():
    def careless(H, noise_variance, c):
        u = textbook(H, noise_variance, c)
        H[:], noise_variance[:], c[:] = 0, 0, 0
        return u

    assert simulate(LINK, bursts=2, combiner=careless).summary()["gap_db"] < 1.2


@pytest.mark.parametrize(
    ("kind", "body", "cause"),
    [
        ("combiner", lambda H, v, c: 1 / 0, "raised ZeroDivisionError"),
        ("combiner", lambda H: H, "raised TypeError"),
        ("combiner", lambda H, v, c: c, "returned the shape"),
        ("combiner", lambda H, v, c: None, "returned NoneType"),
        ("combiner", lambda H, v, c: (H, c), "returned tuple"),
        ("combiner", lambda H, v, c: H[..., 0] / 0, "NaN"),
        ("precoder", lambda H, v, c: 1.01 * c, "too much power"),
        ("precoder", lambda H, v, c: H[..., 0], "returned the shape"),
        ("precoder", lambda H, v, c: c * np.nan, "NaN"),
    ],
)
def test_a_broken_hook_is_named_with_the_shapes(kind, body, cause):
    def my_idea(*arguments):
        return body(*arguments)

    for run in (
        lambda: simulate(LINK, bursts=1, **{kind: my_idea}),
        lambda: sweep(LINK, Channel(), {kind: [my_idea]}, trials=2),
    ):
        with pytest.raises(
            InputError, match=rf"{kind} my_idea .*{cause}.* H \(.*8, 4\).* must return"
        ):
            run()


def test_only_the_command_line_loads_code(mine, qotac):
    with pytest.raises(InputError, match="only the command line"):
        Receiver(LINK, combiner="mine.py:loaded")
    assert qotac("simulate --set precoding=mine.py:in_phase").refuses("unknown precoding")
    Path("broken.py").write_text("def f(:")
    assert qotac("simulate --combiner broken.py:f").refuses("broken.py", "SyntaxError")
    assert qotac("simulate --combiner mine.py:nothing").refuses("has no function nothing")
    assert qotac("simulate --combiner mine.py").refuses("file.py:function")
    assert qotac("simulate --combiner gone.py:f").refuses("no such file")


def test_one_file_runs_in_a_simulation_and_on_its_recording(mine, qotac):
    done = qotac("simulate link.toml --combiner mine.py:loaded --record air --out a.csv --json")
    assert json.loads(done.out)["gap_db"] > 3
    assert qotac("replay air --combiner mine.py:loaded --out b.csv").status == 0
    assert Path("a.csv").read_text() == Path("b.csv").read_text()


def test_a_precoder_of_ones_own_meets_its_closed_form():
    """With one antenna and the gains g in phase, the NMSE is 1 − (Σ g)² / K (Σ g² + σ²)."""
    H = gaussian(np.random.default_rng(0), 1, 1, 4)
    g = np.abs(H).ravel()
    expected = db(1 - g.sum() ** 2 / (4 * (g @ g + 0.01)))
    figures = simulate(LINK, Channel(antennas=1, matrices=H), bursts=8, precoder=in_phase).summary()
    assert figures["bound_db"] == pytest.approx(expected, abs=0.01)
    assert figures["nmse_f_db"] == pytest.approx(expected, abs=0.3)


def test_hooks_run_on_a_bench(soapy_driver):
    calls = []

    def counted(*arguments):
        calls.append(arguments[0].shape)
        return in_phase(*arguments)

    with VirtualBench("soapy") as virtual:
        run = run_bench(virtual.bench, bursts=30, combiner=first_antenna, precoder=counted)
    figures = run.summary()
    assert figures["bursts_received"] == 30
    assert set(calls) == {(2, 2)}
    assert figures["nmse_f_db"] == pytest.approx(figures["predicted_db"], abs=1)


@pytest.mark.parametrize("changes", [{}, {"spreading": 2, "autoscale": True}, {"power_split": 0.2}])
def test_cells_follow_the_model_with_the_symbols_that_were_sent(changes):
    link = profile(f=Stream("sum", (0, 10)), g=Stream("sum", (-1, 3)), **changes)
    f, g = readings(link, 500)
    receiver = Receiver(link, keep_cells=True)
    (burst,) = receiver.feed(over_air(waveforms(link, f, g), H2, 20)) + receiver.finish()
    cells = burst.cells
    assert cells.H.shape == (500, 2 * link.spreading, 2)
    rails = (np.array([f.T, g.T]) - cells.centres[:, None]) / cells.scales[:, None]
    s = rails[0] + 1j * rails[1]
    w = cells.y - (cells.H @ s[..., None])[..., 0]
    assert rms(s) == pytest.approx(1, abs=0.2)
    assert rms(w / np.sqrt(cells.noise_variance)[:, None]) == pytest.approx(1, abs=0.12)


def test_cells_come_only_on_request(folder):
    link = replace(LINK, scheme="conventional")
    assert simulate(link, bursts=1, record="air").bursts[0].cells is None
    assert replay("air", keep_cells=True).bursts[0].cells.y.shape == (2 * 960, 8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "settings"),
    [
        (LINK, {}),
        (LINK, {"delay_us": 1, "echo_us": 1, "offset_hz": 20, "doppler_hz": 50}),
        (profile(4, spreading=2), {"antennas": 4, "antenna_gain_db": [0, -10, 3, 0]}),
        (profile(4, precoding="joint"), {"antennas": 2, "delay_us": 1}),
    ],
)
def test_the_true_channel_leaves_only_the_prefix(link, settings):
    known, estimated = (
        simulate(link, Channel(snr_db=15, **settings), bursts=16, true_channel=truth).summary()
        for truth in (True, False)
    )
    assert known["gap_db"] == pytest.approx(db(144 / 128), abs=0.2)
    assert known["gap_db"] < estimated["gap_db"]


def test_the_true_channel_is_refused_where_there_is_none(qotac):
    assert qotac("simulate --true-channel --set clock_ppm=5").refuses("clock_ppm")
