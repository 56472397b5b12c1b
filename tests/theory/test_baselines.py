"""The field's baselines, against closed forms, full searches and their published rules."""

import numpy as np
import pytest
from scipy.special import exp1

from qotac_phy import Channel, InputError, simulate, sweep
from qotac_phy.plugins import PRECODERS
from qotac_phy.theory import combiners, precoders
from tests.support import db, gaussian, profile


def channels(draws, antennas, devices):
    return gaussian(np.random.default_rng(1), draws, antennas, devices), np.ones(devices)


def ideal_db(link, antennas, trials=3000, **hooks):
    rows = sweep(link, Channel(antennas=antennas), {}, model="ideal", trials=trials, **hooks)
    return rows[0]["nmse_db"]


@pytest.mark.slow
def test_zero_forcing_has_the_error_of_an_inverse_wishart_matrix():
    assert ideal_db(profile(4), 8, combiner="zero_forcing") == pytest.approx(db(0.01 / 4), abs=0.2)


def test_no_multiple_of_the_matched_filter_is_better():
    H, c = channels(5, 4, 3)

    def error(u):
        gains = np.einsum("dn,dnk->dk", u.conj(), H)
        return np.sum(abs(gains - c) ** 2, axis=1) + 0.1 * np.sum(abs(u) ** 2, axis=1)

    searched = np.min([error(scale * H @ c) for scale in np.linspace(0, 1, 2000)], axis=0)
    assert np.allclose(error(combiners.matched(H, 0.1, c)), searched, rtol=1e-4)


@pytest.mark.slow
def test_the_beam_is_as_good_as_a_full_search():
    H, c = channels(200, 2, 8)
    tilt, turn = (x.ravel() for x in np.mgrid[0 : np.pi / 2 : 70j, 0 : 2 * np.pi : 140j])
    beams = np.stack([np.cos(tilt), np.sin(tilt) * np.exp(1j * turn)], axis=1)
    searched = np.abs(beams.conj() @ H).min(axis=2).max(axis=1)
    found = np.abs(np.einsum("dn,dnk->dk", precoders.max_min_beam(H, c).conj(), H)).min(axis=1)
    assert db(np.mean(found**-2) / np.mean(searched**-2)) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "antennas", "reference"), [("uniform_forcing", 2, -23.7), ("optimal_power", 1, -16.5)]
)
def test_precoders_meet_their_reference_figures(name, antennas, reference):
    assert ideal_db(profile(8, precoding=name), antennas) == pytest.approx(reference, abs=0.3)


def test_no_powers_beat_optimal_power_with_one_antenna():
    H, c = channels(20, 1, 3)[0], np.array([1, 0.3, 0.7])
    sizes = np.mgrid[0:1:21j, 0:1:21j, 0:1:21j].reshape(3, -1).T
    gains = np.abs(H) * sizes
    searched = (1 - (gains @ c) ** 2 / (c @ c * (np.sum(gains**2, axis=2) + 0.1))).min(axis=1)
    found = precoders.precoded_nmse(H, 0.1, c, precoders.optimal_power(H, 0.1, c))
    assert np.all(found <= searched + 1e-9)


@pytest.mark.parametrize(("antennas", "devices"), [(1, 8), (2, 8), (8, 4), (4, 30)])
@pytest.mark.parametrize("variance", [1, 0.01, 1e-4])
def test_joint_is_no_worse_than_any_other_precoder(antennas, devices, variance):
    H, c = channels(100, antennas, devices)
    errors = {}
    for name, precoder in PRECODERS.items():
        p = precoder(H, variance, c, *[0.1] * (name == "inversion"))
        assert np.abs(p).max() < 1 + 1e-9
        errors[name] = db(precoders.precoded_nmse(H, variance, c, p).mean())
    assert errors["joint"] < min(errors.values()) + 0.01


@pytest.mark.parametrize("name", ["joint", "uniform_forcing", "optimal_power"])
def test_a_silent_device_does_not_silence_the_others(name):
    run = simulate(profile(4), Channel(antennas=2, silent_devices=[2]), bursts=8, precoder=name)
    assert run.summary()["bound_db"] < -15
    assert run.summary()["gap_db"] < 1.5


@pytest.mark.slow
def test_time_division_has_each_devices_own_error_in_k_times_the_air_time():
    """With one antenna, the mean of σ² / (σ² + |h|²) is σ² exp(σ²) E₁(σ²)."""
    link = profile(5, scheme="tdma")
    assert ideal_db(link, 1) == pytest.approx(db(0.01 * np.exp(0.01) * exp1(0.01)), abs=0.3)
    run = simulate(link, Channel(antennas=1), bursts=10, keep_cells=True)
    assert run.summary()["gap_db"] < 1
    assert np.array_equal(run.bursts[0].cells.H[0] != 0, np.eye(5))
    with pytest.raises(InputError, match="no spreading"):
        profile(scheme="tdma", spreading=2)
