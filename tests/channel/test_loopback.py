import numpy as np
import pytest

from qotac_phy import Channel, InputError, Loopback
from qotac_phy.dsp import interpolate
from tests.support import db, profile, rms

TONE = 0.2 * np.exp(2j * np.pi * 0.1 * np.arange(20000))


def through(samples, **settings):
    air = Loopback(
        profile(1), Channel(**{"antennas": 1, "fading": "none", "snr_db": 150} | settings)
    )
    air.sinks[0].write(samples)
    return air.read().samples


def frequency(x):
    return np.angle(np.vdot(x[1000:-1001], x[1001:-1000])) / (2 * np.pi)


def test_snr_counts_the_energy_of_a_pair_with_its_prefix():
    noise = rms(through(np.zeros(50000), snr_db=10)) ** 2
    assert db(10**-1.3 * 144 / 96 / noise) == pytest.approx(10, abs=0.1)


def test_a_crystal_moves_carrier_and_clock_together():
    expected = (0.1 - 50e-6 * 2.45e9 / 2e6) / (1 + 50e-6)
    assert frequency(through(TONE, clock_ppm=50)[0]) == pytest.approx(expected, abs=2e-7)


def test_a_devices_offset_and_gain():
    received = through(TONE, offset_hz=[2000], gain_db=[-6])[0]
    assert frequency(received) == pytest.approx(0.101, abs=1e-6)
    assert db(rms(received[500:-500]) ** 2 / 0.04) == pytest.approx(-6, abs=0.01)


def test_a_fractional_delay():
    early, late = (through(TONE, delay_us=[us])[0, 5000] for us in (0.1, 0.35))
    assert np.angle(early / late) == pytest.approx(2 * np.pi * 0.1 * 0.5, abs=1e-3)


def test_the_converter_rounds_and_clips():
    received = through(0.2 * np.exp(0.1j * np.arange(20000)), bits=3, headroom_db=-3)
    assert len(np.unique(received.real)) == 8
    assert np.abs(received.real).max() < 0.15


@pytest.mark.parametrize(
    ("settings", "fourth_moment"),
    [({}, 2), ({"echo_us": 1}, 2), ({"fading": "rician", "rician_k_db": 10}, 1 + 21 / 121)],
)
def test_fading_has_unit_power_and_the_right_spread(settings, fourth_moment):
    air, powers = Loopback(profile(1), Channel(antennas=64, snr_db=150, **settings)), []
    for _ in range(100):
        air.redraw()
        air.sinks[0].write(TONE[:600])
        powers.append(np.abs(air.read().samples[:, 400]) ** 2 / 0.04)
    assert np.mean(powers) == pytest.approx(1, abs=0.05)
    assert np.mean(np.square(powers)) == pytest.approx(fourth_moment, rel=0.1)


def test_interpolation_is_exact_in_the_band():
    positions = np.random.default_rng(0).uniform(50, 950, 500)
    for f in (0.01, -0.2, 0.375):
        error = interpolate(np.exp(2j * np.pi * f * np.arange(1000)), positions) - np.exp(
            2j * np.pi * f * positions
        )
        assert db(rms(error) ** 2) < -60


@pytest.mark.parametrize(
    "settings", [{"antennas": 65}, {"snr_db": np.nan}, {"fading": "rice"}, {"delay_us": [1, 2]}]
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        through(TONE, **settings)
