"""None of these may give a confident wrong row."""

import numpy as np
import pytest

from qotac_phy import Channel, Stream, simulate
from qotac_phy.frame import layout
from tests.support import (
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

LINK = profile(4)
F, G = readings(LINK, 3 * 960)
SENT = waveforms(LINK, F, G)
PERIOD = SENT.shape[-1]
H = gaussian(np.random.default_rng(3), 6, 4)
SAMPLES = over_air(SENT, H, lead=0)


def assert_middle_burst_is_not_trusted(samples, *reasons):
    bursts = decode(LINK, samples)
    rows = rows_of(bursts)
    assert rows.flagged[rows.burst == 1].all()
    assert not rows.flagged[rows.burst == 0].any()
    assert (rows.burst == 0).sum() == 960
    assert codes(bursts) & set(reasons)
    assert_calibrated(rows, F, G)


def test_a_silent_device_is_named_and_left_out():
    bursts = decode(LINK, over_air(SENT, H * [1, 1, 0, 1]))
    rows = rows_of(bursts)
    assert [flag.message for flag in bursts[0].flags] == [
        "device 2 not heard: silent or out of step"
    ]
    assert set(rows.devices) == {3}
    assert rms(rows.f - F[[0, 1, 3]].mean(0)) < 0.3
    assert rms(rows.g - G[[0, 1, 3]].prod(0) ** (1 / 3)) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [0, 20, 50])
def test_leakage_is_not_taken_for_a_silent_device(snr_db):
    channel = Channel(
        snr_db=snr_db,
        silent_devices=[1],
        offset_hz=100,
        delay_us=2,
        iq_imbalance=0.05,
        clock_ppm=30,
    )
    rows = simulate(LINK, channel, bursts=40).results
    assert len(rows) == 40 * 960
    assert set(rows.devices) == {3}


@pytest.mark.parametrize("level", [0.3, 0.8, 1.3])
def test_clipping_at_any_level_is_flagged(level):
    rails = SAMPLES.view(np.float32)
    bursts = decode(LINK, np.clip(rails, -level, level).view(np.complex64))
    assert all("clipped" in codes([burst]) for burst in bursts)
    rows = rows_of(bursts)
    assert rows.flagged.all()
    assert rms((rows.f - F.mean(0)[rows.index]) / rows.f_std) < 1.2


def test_a_coarse_converter_is_not_taken_for_clipping():
    assert not codes(decode(LINK, np.round(SAMPLES * 30)))


@pytest.mark.parametrize("start", range(500, 2700, 150))
@pytest.mark.parametrize("damage", ["zeros", "dropped", "noise", "nan"])
def test_damage_anywhere_in_a_burst(damage, start):
    samples, span = SAMPLES.copy(), slice(PERIOD + start, PERIOD + start + 100)
    if damage == "dropped":
        samples = np.delete(samples, span, axis=1)
    elif damage == "noise":
        samples[:, span] += gaussian(np.random.default_rng(start), 6, 100)
    else:
        samples[:, span] = np.nan if damage == "nan" else 0
    assert_calibrated(rows_of(decode(LINK, samples)), F, G)
    if 900 < start < 1400 or 1600 < start < 2500:  # where the data are
        assert_middle_burst_is_not_trusted(
            samples, "cut", "lost_samples", "collided", "checks", "header", "out_of_step"
        )


def test_a_burst_that_the_capture_cuts_is_withheld():
    assert_middle_burst_is_not_trusted(SAMPLES[:, : 2 * PERIOD - 400], "cut")


@pytest.mark.parametrize("lag", [40, 500, 1300, 2000])
def test_two_bursts_that_collide(lag):
    other = (
        gaussian(np.random.default_rng(lag), 6, 4)
        @ waveforms(LINK, *readings(LINK, 960, 9), first=50)[:, 0]
    )
    samples = np.pad(SAMPLES[:, : 2 * PERIOD], ((0, 0), (0, PERIOD)))
    samples[:, PERIOD + lag : 2 * PERIOD + lag] += other
    rows = rows_of(decode(LINK, samples))
    assert rows.flagged[rows.burst > 0].all()
    assert_calibrated(rows_of(b for b in decode(LINK, samples) if b.number != 50), F, G)


@pytest.mark.parametrize("gain", [1, 0.1])
def test_a_device_on_another_burst_number(gain):
    sent = SENT.copy()
    sent[3, 1] = SENT[3, 2]
    bursts = decode(LINK, over_air(sent, H * [1, 1, 1, gain]))
    assert set(rows_of(bursts).burst) == {0, 2}
    assert "device 3 sent burst 2" in bursts[1].flags[0].message


def test_two_devices_with_one_number():
    sent = SENT.copy()
    sent[3, 1] = waveforms(LINK, np.roll(F, -1, axis=0), np.roll(G, -1, axis=0))[2, 1]
    assert_middle_burst_is_not_trusted(over_air(sent, H), "collided")


def test_one_device_under_another_profile():
    sent = SENT.copy()
    sent[0, 1] = waveforms(profile(4, f=Stream("mean", (-20, 60))), F, G)[0, 1]
    assert_middle_burst_is_not_trusted(over_air(sent, H), "out_of_step", "other_profile")


@pytest.mark.parametrize("late", [20, 32, 64, 144])
def test_a_device_far_out_of_step(late):
    sent = SENT.copy()
    sent[3] = np.roll(SENT[3], late)
    for burst in decode(LINK, over_air(sent, H)):
        assert burst.flags
        if not burst.withheld:
            assert_calibrated(burst.results, F[burst.measurement.heard], G[burst.measurement.heard])


@pytest.mark.parametrize(
    ("fault", "code"),
    [({"delay_us": [-3, 0, 0, 3]}, "delay"), ({"offset_hz": [0, 0, 0, 600]}, "offset")],
)
def test_nearing_a_limit_is_flagged(fault, code):
    assert codes(simulate(LINK, Channel(fading="rician", **fault), bursts=3).bursts) == {code}


@pytest.mark.slow
def test_a_cfo_is_told_from_fading():
    def flagged(**fault):
        bursts = simulate(LINK, Channel(fading="rician", **fault), bursts=20).bursts
        return sum("offset" in codes([burst]) for burst in bursts)

    assert flagged(offset_hz=[0, 0, 0, 600], doppler_hz=10) == 20
    assert flagged(doppler_hz=300) == 0


@pytest.mark.parametrize(
    "change",
    [
        {"devices": 3},
        {"devices": 20},
        {"values_per_burst": 961},
        {"spreading": 2},
        {"max_delay_us": 3},
        {"g": Stream("product", (0.5, 2))},
    ],
)
def test_another_profile_gives_no_rows_and_says_so(change):
    bursts = decode(profile(**{"devices": 4} | change), SAMPLES)
    assert (len(bursts), len(rows_of(bursts)), codes(bursts)) == (3, 0, {"other_profile"})


def test_another_frame_version_is_named(monkeypatch):
    link = profile(4, values_per_burst=959)
    monkeypatch.setattr(layout, "VERSION", 9)
    sent = over_air(waveforms(link, F, G), H)
    monkeypatch.undo()
    assert codes(decode(LINK, sent)) == {"other_version"}


@pytest.mark.slow
def test_noise_spurs_and_other_ofdm_give_nothing():
    rng, n = np.random.default_rng(0), np.arange(10**6)
    symbols = np.fft.ifft(gaussian(rng, 6250, 128), norm="ortho")
    ofdm = np.concatenate([symbols[:, -32:], symbols], axis=1).ravel()
    tones = np.exp(0.3j * n) + np.exp(0.35j * n)
    for signal in (0, 30 * np.exp(0.3j * n), 10 * tones, 10 * ofdm, 10 * ofdm * (n % 3000 < 1000)):
        assert not len(rows_of(decode(LINK, gaussian(rng, 2, len(n)) + signal)))
    assert decode(LINK, np.zeros((2, 10**5))) == []


@pytest.mark.parametrize(("antennas", "devices"), [(20, 20), (2, 8), (2, 2)])
@pytest.mark.parametrize(("true", "stated"), [(0, 0.9), (1, 0)])
def test_a_wrong_prior_shows_in_the_error_bars(antennas, devices, true, stated):
    stream = Stream("mean", (-1, 1), correlation=stated)
    link = profile(devices, f=stream, g=stream)
    f, g = (x[[0] * devices] if true else x for x in readings(link, 9600))
    rows = simulate(link, Channel(antennas=antennas, snr_db=10), f=f, g=g).results
    assert abs(db(np.mean((rows.f - f.mean(0)) ** 2) / np.mean(rows.f_std**2))) < 1.5


@pytest.mark.parametrize("carrier", [-30, 5, 17.5])
def test_a_narrow_pulse_between_the_check_values(carrier):
    samples, n = SAMPLES.copy(), np.arange(288)
    samples[:, PERIOD + 1600 :][:, n] += 0.3 * H[:, :1] * np.exp(2j * np.pi * carrier / 128 * n)
    assert_middle_burst_is_not_trusted(samples, "collided")


@pytest.mark.slow
@pytest.mark.parametrize("devices", [1, 2, 4])
def test_noiseless_samples_are_not_taken_for_clipping(devices):
    link = profile(devices)
    assert not codes(decode(link, waveforms(link, *readings(link, 96000)).sum(axis=0).ravel()))


def test_a_sum_that_no_readings_can_give_is_flagged_without_a_spare_antenna():
    link = profile(1)
    f, g = readings(link, 960)
    samples = over_air(waveforms(link, f, g), np.ones((1, 1)), lead=0)
    # One resource element of the second data symbol, which lies between two check values.
    samples[0, 448 + 4 * 144 :][:144] += 0.05 * np.exp(2j * np.pi * 6 / 128 * np.arange(144))
    (burst,) = decode(link, samples)
    assert codes([burst]) == {"collided"}
