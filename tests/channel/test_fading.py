"""Motion, delay lines, users' own paths and the transmitters' faults, against closed forms."""

import numpy as np
import pytest
from scipy.special import j0

from qotac_phy import Channel, InputError, Loopback, simulate
from qotac_phy.channel.fading import Draws
from tests.channel.test_loopback import TONE, through
from tests.support import db, gaussian, profile, rms


def draws(count, devices=2, **settings):
    source = Draws(profile(devices), Channel(**settings), seed=0)
    return [next(source) for _ in range(count)]


def test_paths_fade_with_clarkes_autocorrelation():
    lags_s = np.array([0, 1, 2, 3.83, 6, 10]) * 1e-3
    gains = np.array([d.gains(lags_s * 2e6) for d in draws(300, doppler_hz=100)])
    found = np.mean(gains * gains[:, :1].conj(), axis=(0, 2, 3, 4))
    np.testing.assert_allclose(found, j0(2 * np.pi * 100 * lags_s), atol=0.05)


def test_the_samples_fade_as_the_truth_says_within_and_across_bursts():
    air = Loopback(profile(1), Channel(antennas=1, snr_db=150, doppler_hz=200))
    ends = []
    for _ in range(2):
        air.sinks[0].write(np.full(8000, 0.2))
        block, times = air.read(), np.array([500, 4000, 7500])
        seen = block.samples[0, air.truth_position - block.position + times]
        np.testing.assert_allclose(seen / 0.2, air.truth.gains(times).ravel(), atol=0.01)
        ends.append(seen)
    assert abs(ends[1][0] - ends[0][-1]) < abs(ends[1][0] - ends[0][0])


@pytest.mark.parametrize("line", "abcde")
def test_a_delay_line_has_unit_power_and_its_rms_spread(line):
    paths = draws(200, fading=f"tdl-{line}", delay_spread_us=0.5)
    powers = np.mean([np.abs(p.gains(np.zeros(1))) ** 2 for p in paths], axis=(0, 1, 2, 3))
    delays_us = paths[0].delays[0] / 2
    assert powers.sum() == pytest.approx(1, abs=0.04)
    spread = np.sqrt(np.cov(delays_us, aweights=powers, bias=True))
    assert spread == pytest.approx(0.5, rel=0.04)


A, TAU = gaussian(np.random.default_rng(0), 3, 4, 2, 5), np.linspace(0, 1e-6, 30).reshape(3, 2, 5)
SIONNA = A[:, None, :, :, None, :, None]


@pytest.mark.parametrize(
    "paths",
    [
        (A, TAU),
        (SIONNA, TAU[:, None]),
        (SIONNA[0], TAU[:1]),
        ((SIONNA[0].real, SIONNA[0].imag), TAU[:1]),
        (SIONNA[0], np.broadcast_to(TAU[0][None, None, :, None], (1, 4, 2, 1, 5))),
        lambda rng, antennas, devices: (A[0, :antennas, :devices], TAU[0]),
    ],
    ids=["ours", "models", "traced", "traced in two parts", "traced per antenna", "function"],
)
def test_own_paths_in_each_form_give_their_frequency_response(paths):
    (draw,) = draws(1, antennas=4, paths=paths)
    expected = (A[0] * np.exp(-2j * np.pi * 0.3e6 * TAU[0])).sum(axis=-1)
    np.testing.assert_allclose(draw.response(np.array([0.15]), np.zeros(1))[0, 0], expected)


def test_the_chain_is_near_the_bound_over_own_paths():
    assert simulate(profile(), Channel(antennas=4, paths=(A, TAU))).summary()["gap_db"] < 1.2


@pytest.mark.parametrize(
    ("paths", "cause"),
    [((A, TAU * 1e6), "in seconds"), ((A, TAU[0]), "need a"), ((A * np.nan, TAU), "NaN")],
)
def test_bad_paths_are_refused(paths, cause):
    with pytest.raises(InputError, match=cause):
        Channel(paths=paths)


def test_lo_leakage_is_on_when_nothing_is_sent():
    assert db(rms(through(np.zeros(20000), leak_db=-19)) ** 2) == pytest.approx(-13 - 19, abs=0.1)


def test_the_image_lies_at_the_mirror_frequency():
    x = through(TONE, tx_image_db=-30)[0, 1000:19000]
    wanted, mirror = (abs(np.vdot(tone[:18000], x)) for tone in (TONE, TONE.conj()))
    assert db((mirror / wanted) ** 2) == pytest.approx(-30, abs=0.1)


def test_both_radios_phase_noise_adds_up():
    x = through(np.full(400000, 0.2), phase_noise_deg=2)[0, 1000:-1000]
    assert np.degrees(np.angle(x / x.mean()).std()) == pytest.approx(2 * 2**0.5, rel=0.1)


def test_the_amplifier_follows_rapps_curve():
    level = rms(through(4.5 * TONE, backoff_db=3)[0, 1000:19000])
    assert level == pytest.approx(0.9 / (1 + 0.9**4 / 10**0.6) ** 0.25, rel=1e-3)


def sionna_output(antennas, gain=1.0):
    """(a, tau) for two devices, in the axes of Sionna's channel models."""
    a = gain * gaussian(np.random.default_rng(0), 3, 1, antennas, 2, 1, 2, 1) / np.sqrt(2)
    return a, np.broadcast_to([0, 2e-7], (3, 1, 2, 2))


def test_the_number_of_antennas_comes_from_the_given_channels():
    channel = Channel(paths=sionna_output(4))
    (burst,) = simulate(profile(), channel, bursts=1).bursts
    assert burst.measurement.channel.shape[:2] == (4, 2)
    assert Channel(matrices=np.ones((3, 2))).antennas == 3
    assert Channel(paths=sionna_output(4), antennas=2).antennas == 2
    assert Channel(paths=sionna_output(16)).antennas == Channel().antennas == 8
    with pytest.raises(InputError, match="4 antennas and 2 devices, not 8"):
        simulate(profile(), Channel(paths=sionna_output(4), antennas=8), bursts=1)
