"""More devices than antennas, priors and unequal streams, through the whole chain."""

import numpy as np
import pytest

from qotac_phy import Channel, InputError, RadioError, Stream, aggregate, simulate
from tests.support import BAD, codes, db, profile, readings, rms


def nmse_db(link, bursts, **channel):
    return db(simulate(link, Channel(**channel), bursts=bursts).nmse.mean())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("antennas", "devices", "repeats", "target_db", "bursts"),
    [(2, 8, 4, -16, 60), (1, 4, 4, -15, 150), (2, 20, 10, -17, 15)],
)
def test_spreading(antennas, devices, repeats, target_db, bursts):
    link = profile(devices, spreading=repeats)
    assert nmse_db(link, bursts, antennas=antennas) < target_db
    assert nmse_db(link, bursts, antennas=antennas, **BAD) < target_db + 2


@pytest.mark.slow
@pytest.mark.parametrize(("devices", "target_db", "bursts"), [(8, -19, 30), (100, -20, 4)])
def test_joint_precoding(devices, target_db, bursts):
    assert (
        nmse_db(profile(devices, precoding="joint"), bursts, antennas=2, coherence_bursts=2)
        < target_db
    )


@pytest.mark.slow
def test_precoding_with_delays_drift_and_late_feedback():
    link, channel = (
        profile(8, precoding="joint"),
        {"antennas": 2, "delay_us": 2, "phase_drift_deg": 3},
    )
    prompt, late = (nmse_db(link, 24, feedback_delay_bursts=n, **channel) for n in (1, 6))
    assert prompt < -19
    assert prompt + 1 < late < -14


def test_stale_weights_are_named_and_dropped(caplog):
    channel = {"antennas": 4, "phase_drift_deg": 90, "coherence_bursts": 16}
    run = simulate(profile(4, precoding="joint"), Channel(**channel), bursts=16)
    assert "fall back" in caplog.text
    rows = run.results
    assert abs(db(np.mean((rows.f - run.true_f[rows.index]) ** 2) / np.mean(rows.f_std**2))) < 1
    assert "stale" in codes(
        simulate(
            profile(8, precoding="joint"), Channel(**channel | {"antennas": 2}), bursts=4
        ).bursts
    )


def test_channel_inversion_leaves_out_the_faded_device():
    link = profile(4, precoding="inversion")
    f, g = readings(link, 960)
    run = simulate(link, Channel(antennas=1, snr_db=30, matrices=[[1, 1j, 0.1, -0.7]]), f=f, g=g)
    assert set(run.results.devices) == {3}
    assert "cut_off" in codes(run.bursts)
    assert rms(run.results.f - f[[0, 1, 3]].mean(0)) < 0.5


@pytest.mark.slow
def test_a_known_correlation_gains_4_db():
    rng = np.random.default_rng(0)
    f, g = 0.9**0.5 * rng.standard_normal((2, 1, 9600)) + 0.1**0.5 * rng.standard_normal(
        (2, 20, 9600)
    )
    errors = []
    for rho in (0, 0.9):
        stream = Stream("sum", (-7, 7), mean=0, std=1, correlation=rho)
        rows = simulate(
            profile(20, f=stream, g=stream), Channel(antennas=20, snr_db=15), f=f, g=g
        ).results
        errors.append(np.mean((rows.f - f.sum(0)) ** 2))
    assert db(errors[0] / errors[1]) > 4


def test_power_split_follows_its_closed_form():
    channel = Channel(antennas=1, fading="none")
    even, split = (
        simulate(profile(1, power_split=s), channel).nmse.mean(axis=0) for s in (0.5, 0.8)
    )
    assert db(split / even) == pytest.approx(db(0.5 / np.array([0.8, 0.2])), abs=0.3)


def test_autoscale_keeps_relative_accuracy():
    stream = Stream("mean", (-1, 1))
    link = profile(4, f=stream, g=stream, autoscale=True)
    f, g = readings(link, 8 * 960)
    f *= np.repeat(10.0 ** -np.arange(8), 960) * [[1], [0.5], [1], [0]]
    rows = simulate(link, Channel(fading="rician"), f=f, g=g).results
    for error, true in zip(
        (rows.f - f.mean(0)).reshape(8, -1), f.mean(0).reshape(8, -1), strict=True
    ):
        assert db(rms(error) ** 2 / rms(true) ** 2) < -20


def test_too_few_antennas_is_warned_of_with_the_fix(caplog):
    run = simulate(profile(8), Channel(antennas=2), bursts=2)
    assert "spreading = 4" in caplog.text
    assert run.results.flagged.all()


@pytest.mark.parametrize("shape", [(3, 1), (4, 651), (2, 50, 90), (12, 100)])
def test_aggregate_of_any_shape(shape):
    vectors = 1e-4 * np.random.default_rng(0).standard_normal(shape)
    air = aggregate(vectors, Channel(snr_db=40))
    assert air.mean.shape == air.std.shape == shape[1:]
    assert rms(air.mean - vectors.mean(0)) < 2e-6


def test_aggregate_with_weights_and_in_half_the_symbols():
    vectors, weights = np.random.default_rng(0).standard_normal((3, 4000)), [1, 2, 7]
    ours, theirs = (
        aggregate(vectors, weights=weights, scheme=s) for s in ("qotac", "conventional")
    )
    assert rms(ours.mean - np.average(vectors, 0, weights)) == pytest.approx(
        rms(ours.std), rel=0.15
    )
    assert 2 * ours.data_symbols == theirs.data_symbols


def test_aggregate_never_returns_a_partial_mean():
    with pytest.raises(RadioError, match="did not arrive"):
        aggregate(np.ones((3, 10)), Channel(silent_devices=[0]))
    with pytest.raises(InputError, match="finite"):
        aggregate([[1, np.nan], [1, 2]])
