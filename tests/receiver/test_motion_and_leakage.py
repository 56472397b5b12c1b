"""Moving devices and leaking radios, over a channel in plain NumPy."""

import numpy as np
import pytest

from qotac_phy import Channel, Stream, simulate
from tests.support import (
    H2,
    assert_calibrated,
    codes,
    db,
    decode,
    gaussian,
    over_air,
    profile,
    readings,
    rms,
    rows_of,
    waveforms,
)

LINK = profile()
F, G = readings(LINK, 20 * 960)
SENT = waveforms(LINK, F, G).reshape(2, -1)
TIME_S = np.arange(SENT.shape[1]) / 2e6


def error_db(bursts):
    rows = rows_of(bursts)
    assert len(rows) == F.shape[1]
    assert_calibrated(rows, F, G)
    return db(rms(rows.f - F.mean(axis=0)) ** 2)


def moving(doppler_hz, snr_db=20):
    """H2, and a fifth as much that scatters from all around."""
    rng = np.random.default_rng(1)
    waves, angles = 0.05 * gaussian(rng, 2, 2, 1, 16), rng.uniform(0, np.pi, (2, 2, 16, 1))
    H = H2[..., None] + (waves @ np.exp(2j * np.pi * doppler_hz * np.cos(angles) * TIME_S))[:, :, 0]
    return decode(LINK, over_air((H * SENT).sum(axis=1), np.eye(2), snr_db))


@pytest.mark.slow
@pytest.mark.parametrize("doppler_hz", [70, 250])
def test_motion_costs_little_and_is_no_collision(doppler_hz):
    bursts = moving(doppler_hz)
    assert error_db(bursts) < error_db(moving(1e-3)) + 2
    assert codes(bursts) <= {"motion"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("doppler_hz", "snr_db", "gap_db"), [(12, 30, 2), (70, 20, 1.7), (250, 20, 3)]
)
def test_the_gap_to_a_bound_that_knows_the_channel_at_every_instant(doppler_hz, snr_db, gap_db):
    run = simulate(profile(4), Channel(snr_db=snr_db, doppler_hz=doppler_hz))
    assert 0 < run.summary()["gap_db"] < gap_db
    measured = np.median([burst.measurement.doppler_hz for burst in run.bursts])
    assert measured == pytest.approx(doppler_hz, rel=0.35)


def test_motion_past_the_limit_is_named():
    run = simulate(profile(4), Channel(doppler_hz=600), bursts=5)
    assert all("motion" in codes([burst]) for burst in run.bursts if burst.measurement)
    assert "collided" not in codes(run.bursts)


@pytest.mark.parametrize("snr_db", [20, 30])
@pytest.mark.parametrize("offsets_hz", [(31e3, -44.2e3), (-7.9e3, 20.5e3)])
def test_lo_leakage_costs_little_and_raises_no_flag(offsets_hz, snr_db):
    leaks = 10 ** (-32 / 20) * np.exp(2j * np.pi * np.outer(offsets_hz, TIME_S))
    clean, leaky = (decode(LINK, over_air(x, snr_db=snr_db)) for x in (SENT, SENT + leaks))
    assert error_db(leaky) < error_db(clean) + 0.5
    assert not codes(leaky)


def test_a_burst_whose_peak_was_limited_is_not_taken_for_spurs():
    link = profile(1)
    f, g = readings(link, 9600)
    sent = waveforms(link, f, g)
    assert np.abs(sent).max() > 0.999
    assert np.abs(rows_of(decode(link, sent.ravel())).f - f[0]).max() < 0.05


@pytest.mark.parametrize("settings", [{"delay_us": 2}, {"echo_us": 1.5}])
def test_a_late_path_is_not_taken_for_spurs(settings):
    link = profile(4, f=Stream("mean", (0, 1)))
    run = simulate(link, Channel(snr_db=30, **settings), bursts=30)
    errors = run.results.f - run.true_f[run.results.index]
    assert abs(db(np.mean(errors**2) / np.mean(run.results.f_std**2))) < 0.7


@pytest.mark.slow
def test_rows_under_many_spurs_keep_within_their_intervals():
    link = profile(8, spreading=4, f=Stream("mean", (0, 1)))
    run = simulate(link, Channel(antennas=2, leak_db=-19), bursts=40)
    rows = run.results
    assert rows.flagged.mean() < 0.2
    true = run.true_f[rows.index]
    assert np.all((rows.f_low <= true) & (true <= rows.f_high) | (rows.flagged > 0))
