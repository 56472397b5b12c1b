"""An error bar must hold for the row that it stands beside."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qotac_phy import Channel, Stream, inspect, plan, simulate, transmit
from tests.support import (
    H2,
    assert_calibrated,
    codes,
    decode,
    gaussian,
    over_air,
    profile,
    readings,
    rows_of,
    waveforms,
)

WEIGHTS = np.array([1, 2, 3, 0.5])
FUNCTIONS = [
    (Stream("sum", (-5, 5)), lambda d: d.sum(0)),
    (Stream("mean", (-10, 50), mean=21, std=1), lambda d: d.mean(0)),
    (Stream("mean", (-10, 50), mean=21, std=5, correlation=0.95), lambda d: d.mean(0)),
    (Stream("weighted_mean", (0, 9), weights=WEIGHTS), lambda d: WEIGHTS @ d / WEIGHTS.sum()),
    (Stream("product", (0.01, 100)), lambda d: d.prod(0)),
    (Stream("geometric_mean", (0.1, 10)), lambda d: d.prod(0) ** 0.25),
    (Stream("p_norm", (0, 10), p=4), lambda d: (d**4).sum(0) ** 0.25),
    (Stream("polynomial", (-2, 2), coefficients=[1, 0, 2]), lambda d: (1 + 2 * d * d).sum(0)),
    (Stream("count_above", (0, 1), threshold=0.9), lambda d: (d > 0.9).sum(0)),
    (Stream("majority", (-1, 1)), lambda d: np.sign(2 * (d > 0).sum(0) - 4)),
    (Stream("histogram", (0, 2), bins=2), lambda d: np.stack([(d < 1).sum(0), (d >= 1).sum(0)], 1)),
    (Stream("max", (0, 100)), lambda d: d.max(0)),
    (Stream("min", (0, 100)), lambda d: d.min(0)),
    (Stream("variance", (0, 10)), lambda d: d.var(0)),
    (Stream("private_weighted_mean", (0, 10)), None),
]


def awkward(stream, kind, rng, rows=400):
    low, high = stream.range
    if kind == "constant":
        return np.tile(rng.uniform(low, high, (rng.choice([1, 4]), 1)), (4, rows))[:4]
    if kind == "ends":
        return rng.choice([low, high], (4, rng.choice([1, rows]))) * np.ones(rows)
    usual = np.clip(rng.normal(stream.mean or low, (high - low) / 60, (4, rows)), low, high)
    return np.where(rng.random((rng.choice([1, 4]), rows)) < 0.02, high, usual)


@pytest.mark.slow
@pytest.mark.parametrize(("stream", "exact"), FUNCTIONS, ids=lambda x: getattr(x, "name", ""))
@settings(max_examples=14)
@given(
    st.sampled_from(["constant", "ends", "spiky"]),
    st.sampled_from([4, 8]),
    st.sampled_from([5, 10, 20, 40]),
    st.integers(0, 1000),
)
def test_no_unflagged_row_is_six_errors_off(stream, exact, kind, antennas, snr_db, seed):
    rng, streams, name = np.random.default_rng(seed), {"f": stream}, "f"
    if stream.name == "variance":
        streams, name = {"f": Stream("mean", stream.range), "g": stream}, "g"
    elif exact is None:
        streams["g"] = Stream("sum", (0.1, 5))
    link = profile(4, values_per_burst=200, **streams)
    f = awkward(stream, kind, rng)
    g = f if name == "g" else awkward(link.g, kind, rng)
    truth = (f * g).sum(0) / g.sum(0) if exact is None else exact(f)
    rows = simulate(link, Channel(antennas=antennas, snr_db=snr_db), f=f, g=g, seed=seed).results
    off = np.abs(getattr(rows, name) - truth[rows.index]) - 6 * getattr(rows, f"{name}_std")
    assert np.all(off[rows.flagged == 0] < 1e-9)


@pytest.mark.parametrize(("antennas", "devices", "spreading"), [(4, 4, 1), (2, 8, 4), (8, 4, 1)])
def test_an_alarm_under_a_tight_prior(antennas, devices, spreading):
    link = profile(devices, f=Stream("mean", (-10, 50), mean=21, std=1), spreading=spreading)
    f = np.random.default_rng(0).normal(21, 1, (devices, 20 * 960))
    f[:, 500::960] = 45
    channel = Channel(antennas=antennas, snr_db=10)
    rows = simulate(link, channel, f=f, g=readings(link, f.shape[1])[1]).results
    errors = (rows.f - f.mean(0)[rows.index]) / rows.f_std
    alarm = rows.index % 960 == 500
    assert np.abs(errors[alarm]).max() < 3.5
    assert np.median(rows.f_std[alarm]) < 2
    assert errors[~alarm].std() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("name", "reading"), [("max", 95), ("min", 5)])
def test_an_extreme_stays_inside_its_range(name, reading):
    link = profile(4, f=Stream(name, (0, 100)))
    run = simulate(link, Channel(snr_db=40), f=np.full((4, 900), reading), g=np.ones((4, 900)))
    assert np.all(run.true_f == reading)
    assert np.all(np.abs(run.results.f - 50) <= 50)
    assert np.mean(np.abs(run.results.f - reading) <= run.results.f_std) > 0.9
    assert run.results.f_std.max() < 4
    assert plan(link, 8, 60).prediction.f_error > 2


@pytest.mark.parametrize(
    ("stream", "top"), [(Stream("product", (0.01, 100)), 100), (Stream("p_norm", (0, 10), p=4), 2)]
)
def test_bent_functions_cover_nine_rows_in_ten(stream, top):
    link, rng = profile(4, f=stream), np.random.default_rng(0)
    f = np.exp(rng.uniform(np.log(0.01), np.log(top), (4, 9600)))
    run = simulate(link, Channel(antennas=4, snr_db=8), f=f, g=readings(link, 9600)[1])
    rows = run.results
    assert np.mean(np.abs(rows.f - run.true_f[rows.index]) < 2 * rows.f_std) > 0.9


@pytest.mark.slow
def test_a_coarse_or_noiseless_recording_is_not_clipped(tmp_path):
    link = profile(1)
    f, g = readings(link, 960 * 150)
    samples = over_air(waveforms(link, f, g), np.ones((1, 1)), 35)
    assert "clipped" not in codes(decode(link, np.round(samples * 90)))
    assert "clipped" in codes(
        decode(link, np.round(samples * 300).view("f4").clip(-128, 127).view("c8"))
    )
    transmit(link, 0, f[0, :9600], g[0, :9600], to=tmp_path / "sent.sigmf-meta")
    assert "clip" not in str(inspect(tmp_path / "sent.sigmf-meta").summary()["findings"])


@pytest.mark.parametrize("level", [0.003, 0.01, 0.03, 0.1])
def test_a_spare_antenna_sees_a_pulse_between_the_checks(level):
    link, rng = profile(), np.random.default_rng(1)
    f, g = readings(link, 960 * 12)
    sent = waveforms(link, f, g)
    samples = over_air(sent, np.vstack([H2, gaussian(rng, 2, 2)]))
    for start in 300 + 448 + 144 * 5 + sent.shape[-1] * np.arange(12):
        tone = np.exp(2j * np.pi * rng.integers(-45, 45) / 128 * np.arange(144))
        samples[:, start : start + 144] += level * gaussian(rng, 4, 1) * tone
    assert_calibrated(rows_of(decode(link, samples)), f, g)
