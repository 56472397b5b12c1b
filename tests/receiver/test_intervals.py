"""The interval of an unflagged row holds the truth, whatever the readings and the prior are."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qotac_phy import Channel, Profile, Stream, fit, simulate
from tests.support import BAD, db

LOW, HIGH, ROWS = 1.0, 61.0, 1920
FUNCTIONS = {
    "mean": ({}, lambda d: d.mean(axis=0)),
    "product": ({}, lambda d: d.prod(axis=0)),
    "max": ({"sharpness": 20}, lambda d: d.max(axis=0)),
}
PRIORS = [{}, {"mean": 30, "std": 1}, {"mean": 20, "std": 5, "correlation": 0.95}]


def diagonal_loading(H, noise_variance, c):
    return np.linalg.solve(H @ H.conj().mT + 0.5 * np.eye(H.shape[-2]), H @ c[..., None])[..., 0]


CONDITIONS = {
    "clean": (2, {}, {"antennas": 2}, {}),
    "bad channel": (3, {}, BAD, {}),
    "more devices than antennas": (4, {}, {"antennas": 3}, {}),
    "weak device": (4, {}, {"antennas": 4, "gain_db": (0, 0, 0, -30)}, {}),
    "unequal streams": (3, {"power_split": 0.2}, {}, {}),
    "spreading": (6, {"spreading": 3}, {"antennas": 2}, {}),
    "precoding": (5, {"precoding": "joint"}, {"antennas": 2}, {}),
    "own combiner": (3, {}, {}, {"combiner": diagonal_loading}),
    "motion": (3, {}, {"doppler_hz": 70}, {}),
    "LO leakage": (2, {}, {"antennas": 2, "leak_db": -19}, {}),
    "phase noise": (3, {}, {"phase_noise_deg": 1}, {}),
    "transmit image": (3, {}, {"tx_image_db": -30}, {}),
    "saturation": (3, {}, {"backoff_db": 3}, {}),
}


def hostile(stream, devices, kind, rng):
    """Readings that follow the prior, but for some rows or some devices at an end of the range."""
    rho, normal = stream.correlation, rng.standard_normal((devices + 1, ROWS))
    calm = (stream.mean or 30) + (stream.std or 10) * (
        rho**0.5 * normal[:1] + (1 - rho) ** 0.5 * normal[1:]
    )
    ends, rare = rng.choice([LOW, HIGH], (devices, ROWS)), rng.random(ROWS) < 0.01
    changed = {
        "all jump": (rare, ends[:1]),
        "corners": (rare, ends),
        "one alarm": (rare & (np.arange(devices)[:, None] == devices - 1), ends),
        "always at the ends": (True, ends),
    }
    return np.where(*changed[kind], calm).clip(LOW, HIGH)


@pytest.mark.slow
@pytest.mark.parametrize("condition", CONDITIONS)
def test_the_interval_holds_for_hostile_readings(condition):
    devices, link, faults, options = CONDITIONS[condition]
    checked = []

    @settings(max_examples=20)
    @given(
        st.sampled_from(list(FUNCTIONS)),
        st.sampled_from(PRIORS),
        st.sampled_from(["all jump", "corners", "one alarm", "always at the ends"]),
        st.sampled_from([10, 20, 40]),
        st.integers(0, 1000),
    )
    def check(name, prior, kind, snr_db, seed):
        keys, exact = FUNCTIONS[name]
        f, g = Stream(name, (LOW, HIGH), **keys, **prior), Stream("mean", (LOW, HIGH), **prior)
        rng, profile = np.random.default_rng(seed), Profile(devices=devices, f=f, g=g, **link)
        d, e = hostile(f, devices, kind, rng), hostile(g, devices, kind, rng)
        run = simulate(profile, Channel(snr_db=snr_db, **faults), f=d, g=e, seed=seed, **options)
        # The flags for a wrong prior and for a weak link say nothing against the interval.
        for burst in run.bursts:
            if len(rows := burst.results) and {x.code for x in burst.flags} <= {"prior", "weak"}:
                true_f, true_g = exact(d)[rows.index], e.mean(axis=0)[rows.index]
                assert np.all((rows.f_low <= true_f) & (true_f <= rows.f_high))
                assert np.all((rows.g_low <= true_g) & (true_g <= rows.g_high))
                checked.append(len(rows))

    check()
    assert sum(checked) >= 5 * ROWS


def test_an_alarm_that_no_antenna_can_see_lies_in_its_interval():
    noise = np.random.default_rng(5).standard_normal((4, 4, 9600))
    days, wide = 22 + 4 * np.sin(np.arange(9600) / 46) + 0.3 * noise, Stream("mean", (0, 60))
    profile = fit(Profile(devices=4, f=wide, g=wide), days[0], days[1])
    days[2, 0, ::500] = 45
    rows = simulate(profile, Channel(antennas=2), f=days[2], g=days[3], seed=5).results
    true = days[2].mean(axis=0)
    assert not rows.flagged.any()
    assert np.max(np.abs(rows.f - true) / rows.f_std) > 10
    assert np.all((rows.f_low <= true) & (true <= rows.f_high))


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [0, 15, 30])
@pytest.mark.parametrize(("antennas", "devices"), [(1, 1), (2, 2), (4, 4), (8, 4)])
def test_the_interval_is_narrow_and_the_error_bar_is_right(antennas, devices, snr_db):
    mean = Stream("mean", (LOW, HIGH))
    profile = Profile(devices=devices, f=mean, g=mean)
    run = simulate(profile, Channel(antennas=antennas, snr_db=snr_db), bursts=30)
    rows = run.results
    rows_with_all = rows.devices == devices
    errors = ((rows.f - run.true_f[rows.index]) / rows.f_std)[rows_with_all]
    assert np.median((rows.f_high - rows.f_low) / 2 / rows.f_std) <= 8
    assert abs(db(np.mean(errors**2))) < 0.5


@pytest.mark.slow
def test_the_image_of_an_alarm_widens_the_interval_of_its_mirror_subcarrier():
    tight = Stream("mean", (-10, 50), mean=20, std=1)
    f, g = 20 + np.random.default_rng(0).standard_normal((2, 2, 38400))
    f[:, ::300] = 48
    channel = Channel(antennas=16, tx_image_db=-25)
    rows = simulate(Profile(devices=2, f=tight, g=tight), channel, f=f, g=g).results
    trusted, true = rows.flagged == 0, f.mean(axis=0)
    assert trusted.mean() > 0.5
    assert np.all(((rows.f_low <= true) & (true <= rows.f_high))[trusted])


def test_a_device_with_only_zeros_leaves_the_intervals_narrow_under_autoscale():
    f, g = np.random.default_rng(0).uniform(-1, 1, (2, 3, 960))
    f[0] = g[0] = 0
    mean = Stream("mean", (-1, 1))
    rows = simulate(Profile(devices=3, f=mean, g=mean, autoscale=True), f=f, g=g).results
    assert np.all((rows.f_low <= f.mean(axis=0)) & (f.mean(axis=0) <= rows.f_high))
    assert np.median(rows.f_high - rows.f_low) < 0.7  # The whole range is 2.
