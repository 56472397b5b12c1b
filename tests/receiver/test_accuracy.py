import numpy as np
import pytest

from qotac_phy import Channel, Stream, simulate
from tests.support import (
    BAD,
    H2,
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

PLAIN = {"f": Stream("sum", (-1, 1)), "g": Stream("sum", (-1, 1))}
FAULTS = [
    {"dc_db": 10},
    {"iq_imbalance": 0.05, "clock_ppm": 20},
    {"antenna_gain_db": [0, -20] * 4},
    {"dead_antennas": [3]},
    {"tone_db": 0},
    {"interferer_db": 0},
]


def run(antennas, devices, snr_db, bursts=30, **faults):
    return simulate(
        profile(devices, **PLAIN),
        Channel(antennas=antennas, snr_db=snr_db, **faults),
        bursts=bursts,
    )


def surprise_db(outcome):
    rows = outcome.results
    return db(np.mean((rows.f - outcome.true_f[rows.index]) ** 2) / np.mean(rows.f_std**2))


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [10, 20])
@pytest.mark.parametrize(("antennas", "devices"), [(2, 2), (8, 4), (20, 20)])
def test_gap_over_an_independent_flat_channel(antennas, devices, snr_db):
    link, rng, gaps = profile(devices, **PLAIN), np.random.default_rng(0), []
    f, g = readings(link, 960)
    sent = waveforms(link, f, g)
    for seed in range(20):
        H = gaussian(rng, antennas, devices)
        rows = rows_of(decode(link, over_air(sent, H, snr_db, seed, lead=rng.integers(2000))))
        error = np.mean((rows.f - f.sum(0)) ** 2 + (rows.g - g.sum(0)) ** 2) / 2 / (devices / 3)
        bound = (
            np.linalg.inv(np.eye(devices) + H.conj().T @ H * 10 ** (snr_db / 10)).sum().real
            / devices
        )
        gaps.append(db(error / bound))
    assert 0 < np.mean(gaps) < 1.2


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [10, 20])
@pytest.mark.parametrize(("antennas", "devices"), [(2, 2), (8, 4), (20, 20)])
def test_gap_on_the_bad_channel(antennas, devices, snr_db):
    assert 0 < run(antennas, devices, snr_db, **BAD).summary()["gap_db"] < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS, ids=str)
def test_a_fault_costs_at_most_3_db_and_shows_in_the_error_bars(fault):
    assert db(run(8, 4, 20, **fault).nmse.mean() / run(8, 4, 20).nmse.mean()) < 3
    for snr_db in (0, 30):
        assert abs(surprise_db(run(8, 4, snr_db, **fault))) < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [0, 15, 30])
def test_error_bars_on_the_bad_channel(snr_db):
    assert abs(surprise_db(run(2, 2, snr_db, **BAD))) < 1.5
    assert abs(surprise_db(run(8, 4, snr_db, gain_db=[0, -20, 0, -20], **BAD))) < 1.5


def test_no_error_floor():
    assert db(run(8, 4, 40, **BAD).nmse.mean()) < -35


@pytest.mark.slow
def test_bursts_are_found_at_0_db():
    assert run(2, 2, 0, bursts=400, **BAD).summary()["bursts_received"] >= 396


@pytest.mark.slow
@pytest.mark.parametrize("rate", [1e6, 4e6, 20e6])
def test_other_sample_rates(rate):
    summary = simulate(profile(4, sample_rate=rate), Channel(**BAD), bursts=10).summary()
    assert summary["gap_db"] < 2.5


@pytest.mark.parametrize("offset_hz", [-300e3, -125e3, 31250, 62500, 125e3])
def test_a_tuning_error_without_a_clock_error(offset_hz):
    link = profile(**PLAIN)
    f, g = readings(link, 1920)
    samples = over_air(waveforms(link, f, g))
    bursts = decode(
        link, samples * np.exp(2j * np.pi * offset_hz / 2e6 * np.arange(samples.shape[1]))
    )
    assert bursts[0].offset_hz == pytest.approx(offset_hz, abs=10)
    assert rms(rows_of(bursts).f - f.sum(0)) < 0.04


def test_a_spur_is_cancelled_where_no_antenna_is_spare():
    link = profile(**PLAIN)
    f, g = readings(link, 9600)
    samples = over_air(waveforms(link, f, g), snr_db=20)
    tone = np.outer([0.2, 0.2j], np.exp(2j * np.pi * 0.1234 * np.arange(samples.shape[1])))
    clean, struck = (rms(rows_of(decode(link, x)).f - f.sum(0)) for x in (samples, samples + tone))
    assert struck < 1.6 * clean


def test_the_report_measures_each_device():
    channel = Channel(
        antennas=2, snr_db=30, matrices=H2, delay_us=[-1, 1.25], offset_hz=[80, -60], clock_ppm=10
    )
    burst = simulate(profile(), channel, bursts=1).bursts[0]
    seen = burst.measurement
    assert np.diff(seen.delay_samples) == pytest.approx(4.5, abs=0.05)
    assert burst.offset_hz + seen.offset_hz == pytest.approx([-24420, -24560], abs=5)
    assert seen.snr_db == pytest.approx(30 + db(np.mean(np.abs(H2) ** 2, axis=0)), abs=1.2)
    assert np.abs(seen.channel).mean(axis=-1) == pytest.approx(np.abs(H2), abs=0.01)
    assert np.linalg.norm(burst.summary()["channel"], axis=-1) == pytest.approx(
        np.abs(H2), abs=0.02
    )
    assert seen.clock_ppm == pytest.approx(10, abs=2)


@pytest.mark.slow
def test_a_transmit_image_is_not_mistaken_for_a_huge_dc_offset():
    channel = Channel(antennas=4, snr_db=50, tx_image_db=-35)
    assert simulate(profile(4), channel, bursts=60).summary()["bursts_flagged"] == 0
