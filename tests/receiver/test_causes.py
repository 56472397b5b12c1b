"""A damaged burst is flagged with its true cause, and no other burst gets that flag."""

import re

import numpy as np
import pytest

from qotac_phy import Channel, inspect, open_capture, simulate
from qotac_phy.schemes import layout_of
from tests.support import (
    codes,
    decode,
    gaussian,
    over_air,
    profile,
    readings,
    rms,
    rows_of,
    waveforms,
)

CAUSES = {"lost_samples", "gain_step", "delay_spread", "late_start", "swapped"}
LEAD = 300


def received(devices, antennas, cfo=0.011, seed=0):
    """Return a profile, the samples of one burst, and the true f."""
    link = profile(devices)
    f, g = readings(link, 960)
    H = np.eye(antennas, devices) + 0.3 * gaussian(np.random.default_rng(seed), antennas, devices)
    samples = np.pad(over_air(waveforms(link, f, g), H, 25, seed, LEAD), ((0, 0), (0, 300)))
    return link, samples * np.exp(2j * np.pi * cfo * np.arange(samples.shape[1])), f.mean(axis=0)


def inside(link, symbol):
    """Return a sample in the middle of a symbol of the body."""
    return LEAD + int(layout_of(link).symbol_starts(symbol)) + 50


def messages(bursts):
    return {flag.code: flag.message for burst in bursts for flag in burst.flags}


@pytest.mark.parametrize(("devices", "antennas"), [(1, 1), (3, 4), (8, 8)])
@pytest.mark.parametrize("symbol", [0, 5, 11])
@pytest.mark.parametrize(
    ("lost", "text"),
    [(1, "1 sample was lost"), (3, "3 samples were lost"), (-2, "2 samples were rep")],
)
def test_lost_and_repeated_samples_are_counted(devices, antennas, symbol, lost, text):
    link, samples, _ = received(devices, antennas)
    at = inside(link, symbol)
    bursts = decode(link, np.hstack([samples[:, :at], samples[:, at + lost :]]))
    assert text in messages(bursts)["lost_samples"]
    assert not codes(bursts) & {"motion", "collided"}
    assert rows_of(bursts).flagged.all()


def test_a_long_loss_is_found_and_a_missing_end_is_not_called_motion():
    link, samples, _ = received(2, 2)
    at = inside(link, 10)
    bursts = decode(link, np.delete(samples, slice(at, at + 70), axis=1))
    assert "70 samples were lost" in messages(bursts)["lost_samples"]
    samples[:, at:] = 0.01 * gaussian(np.random.default_rng(0), *samples[:, at:].shape)
    found = messages(decode(link, samples))
    assert "lost samples" in found["collided"]
    assert not found.keys() & (CAUSES | {"motion"})


@pytest.mark.parametrize("symbol", [4, 7, 12])
@pytest.mark.parametrize(
    ("steps_db", "text"),
    [
        ([-8, -8, -8], "falls by 8 dB inside"),
        ([7, 7, 7], "rises by 7 dB inside"),
        ([0, -10, 0], "falls by 10 dB on antenna 1 "),
    ],
)
def test_a_gain_step_is_measured_and_its_rows_are_kept(symbol, steps_db, text):
    link, samples, _ = received(3, 3)
    samples[:, inside(link, symbol) :] *= 10 ** (np.array(steps_db)[:, None] / 20)
    bursts = decode(link, samples)
    found = messages(bursts)["gain_step"]
    # Inside a pilot symbol, the size of the step is less exact.
    assert text in found or (
        symbol == 7 and re.sub(r"\d+ dB", "", text) in re.sub(r"\d+ dB", "", found)
    )
    assert not codes(bursts) & {"motion", "collided"}
    assert rows_of(bursts).flagged.sum() == 960


@pytest.mark.parametrize("swapped", [[0], [1, 2]])
@pytest.mark.parametrize("cfo", [0, 0.03])
def test_i_and_q_are_swapped_back_on_some_antennas(swapped, cfo):
    link, samples, f = received(3, 3, cfo)
    clean = rms(rows_of(decode(link, samples)).f - f)
    samples[swapped] = 1j * samples[swapped].conj()
    bursts = decode(link, samples)
    assert f"on antenna {', '.join(map(str, swapped))};" in messages(bursts)["swapped"]
    assert rms(rows_of(bursts).f - f) == pytest.approx(clean, rel=0.02)


def findings(folder, link, samples):
    np.save(folder / "samples.npy", samples.astype(np.complex64))
    return " ".join(inspect(open_capture(folder / "samples.npy", sample_rate=2e6), link).findings)


def test_a_swapped_antenna_that_hides_the_bursts_is_named(tmp_path):
    link, samples, _ = received(1, 1, cfo=1 / 128)
    assert "swapped on antenna 1" in findings(tmp_path, link, np.vstack([samples, samples.conj()]))


@pytest.mark.parametrize("missing", [170, 260])
def test_a_cut_preamble_is_named_and_measured(tmp_path, missing):
    link, samples, _ = received(3, 2)
    samples[:, LEAD : LEAD + missing] = samples[:, :missing]
    found = re.search(r"cut off: about (\d+) µs", findings(tmp_path, link, samples))
    assert int(found[1]) == pytest.approx(missing / 2, abs=10)


@pytest.mark.slow
@pytest.mark.parametrize("paths", [{"fading": "tdl-a", "delay_spread_us": 1.5}, {"echo_us": 9}])
def test_a_long_delay_spread_is_named_with_a_value_that_mends_it(paths):
    channel = Channel(antennas=4, snr_db=25, **paths)
    run = simulate(profile(2), channel, bursts=6)
    assert "collided" not in codes(run.bursts)
    value = float(re.search(r"max_echo_us = ([\d.]+)", messages(run.bursts)["delay_spread"])[1])
    mended = simulate(profile(2, max_echo_us=value), channel, bursts=6)
    assert not codes(mended.bursts)
    assert mended.summary()["gap_db"] < 2


@pytest.mark.slow
@pytest.mark.parametrize(("devices", "antennas"), [(1, 2), (2, 2), (4, 4), (8, 8)])
def test_real_motion_is_still_called_motion(devices, antennas):
    run = simulate(profile(devices), Channel(antennas=antennas, doppler_hz=550), bursts=25)
    assert "motion" in codes(run.bursts)
    assert not codes(run.bursts) & CAUSES


@pytest.mark.slow
@pytest.mark.parametrize("devices", [1, 2, 4])
def test_real_collisions_get_none_of_these_flags(devices):
    rng, found = np.random.default_rng(devices), set()
    link, clean, _ = received(devices, 4)
    other = waveforms(link, *readings(link, 960, 5), first=9)[:, 0]
    for at in range(LEAD + 50, 3000, 190):
        for signal in (0.3 * gaussian(rng, devices, 200), other):
            samples = clean.copy()
            part = samples[:, at : at + signal.shape[1]]
            part += (0.5 * gaussian(rng, 4, devices) @ signal)[:, : part.shape[1]]
            found |= codes(decode(link, samples))
    assert "collided" in found
    assert not found & CAUSES


@pytest.mark.parametrize("faults", [{}, {"snr_db": 0}, {"tx_image_db": -20}, {"delay_us": 9}])
def test_clean_channels_and_other_faults_get_none_of_these_flags(faults):
    run = simulate(profile(4), Channel(antennas=3, **faults), bursts=15)
    assert not codes(run.bursts) & CAUSES


def test_a_transmit_image_does_not_lower_the_reported_snr():
    link = profile(2)
    sent = waveforms(link, *readings(link, 9600))
    # The image turns against the signal, as it does when a device shifts its band in software.
    image = 0.02 * sent.conj() * np.exp(2j * np.pi * 3e-4 * np.arange(sent.shape[-1]))
    clean, distorted = (
        np.mean([b.measurement.snr_db for b in decode(link, over_air(x, snr_db=27))], axis=0)
        for x in (sent, sent + image)
    )
    assert distorted == pytest.approx(clean, abs=0.7)
