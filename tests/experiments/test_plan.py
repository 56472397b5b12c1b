import json

import numpy as np
import pytest
from scipy.special import exp1

from qotac_phy import Channel, Stream, fit, plan, simulate
from tests.support import db, profile, rms

CORRELATED = Stream("mean", (0, 1), correlation=0.9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "antennas", "snr_db"),
    [
        (profile(4), 8, 20),
        (profile(2), 2, 10),
        (profile(8), 2, 20),
        (profile(8, spreading=4), 2, 10),
        (profile(8, precoding="joint"), 2, 20),
        (profile(4, scheme="conventional"), 6, 15),
        (profile(6, f=CORRELATED, power_split=0.7), 8, 0),
    ],
)
def test_the_prediction_is_within_1_5_db_of_the_chain(link, antennas, snr_db):
    run = simulate(link, Channel(antennas=antennas, snr_db=snr_db, coherence_bursts=1), bursts=60)
    predicted, rows = plan(link, antennas, snr_db).prediction, run.results
    assert [predicted.nmse_f_db, predicted.nmse_g_db] == pytest.approx(
        db(run.nmse.mean(axis=0)), abs=1.5
    )
    assert abs(2 * db(predicted.g_error / rms(rows.g - run.true_g[rows.index]))) < 1.5


def test_devices_in_turn_follow_the_closed_form():
    found, snr = plan(profile(4), 1, 10), 10 * 128 / 144
    assert found.in_turn.nmse_db == pytest.approx(
        db(np.exp(1 / snr) * exp1(1 / snr) / snr), abs=0.15
    )
    assert found.in_turn.air_time_ms == pytest.approx(4 * found.prediction.air_time_ms)
    assert found.prediction.pairs_per_second == pytest.approx(960 * 2e6 / 2784)


@pytest.mark.slow
def test_the_options_reach_the_target_and_no_cheaper_spreading_does():
    options = plan(profile(8), 2, 20, target_nmse_db=-17).options
    assert all(option.nmse_db <= -17 for option in options)
    assert [(o.precoding, o.spreading) for o in options[:2]] == [("joint", 1), ("none", 4)]
    assert plan(profile(8, spreading=3), 2, 20).prediction.nmse_db > -17
    assert plan(profile(2), 2, 20, target_f_error=1e-9).options == []


def test_the_command_warns_and_names_the_fix(qotac):
    outcome = qotac("plan link.toml --antennas 1 --snr 20 --json")
    assert json.loads(outcome.out)["nmse_db"] == pytest.approx(-2.9, abs=0.2)
    assert "spreading = 2" in outcome.err
    assert "spreading = 2" in qotac("plan link.toml --antennas 1 --snr 20 --target-nmse -12").out


def test_fit_finds_the_correlation_and_invents_none():
    rng = np.random.default_rng(0)
    f = 20 + 3 * (0.8 * rng.standard_normal(4000) + 0.6 * rng.standard_normal((6, 4000)))
    fitted = fit(profile(6), f, np.exp(0.1 * rng.standard_normal((6, 4000))))
    assert (fitted.f.mean, fitted.f.std, fitted.f.correlation) == pytest.approx(
        (20, 3, 0.64), rel=0.03
    )
    assert (fitted.g.phi_mean, fitted.g.phi_std) == pytest.approx((0, 0.1), abs=0.003)
    assert fitted.g.correlation == 0
