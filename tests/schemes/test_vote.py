"""The non-coherent vote against its closed form, and its frame against docs/frame.md."""

import binascii
import hashlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.special import betainc
from scipy.stats import binom

from qotac_phy import Channel, InputError, Stream, Transmitter, simulate, sweep
from qotac_phy.files.profiles import profile_text
from tests.support import codes, decode, gaussian, over_air, profile, rows_of, waveforms

MAJORITY = Stream("majority", (-1, 1))


def link(devices, values_per_burst=100):
    return profile(
        devices, f=MAJORITY, g=MAJORITY, scheme="vote", values_per_burst=values_per_burst
    )


def closed_form(devices, against, antennas, snr_db):
    variance = 10 ** (-snr_db / 10)
    return betainc(antennas, antennas, (2 * against + variance) / (2 * devices + 2 * variance))


def votes(devices, against, rows, seed=0):
    """Readings `[device, row]` in which a random minority opposes a random majority."""
    rng = np.random.default_rng(seed)
    majority = rng.choice([-1, 1], rows)
    agrees = rng.permuted(np.tile(np.arange(devices)[:, None] >= against, rows), axis=0)
    return np.where(agrees, majority, -majority), majority


def test_the_air_time_does_not_depend_on_the_devices():
    lengths = {len(Transmitter(link(k, 960), k - 1).burst([1], [1])) for k in (1, 4, 128)}
    assert lengths == {448 + (4 + 44) * 144}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("devices", "against", "antennas", "bursts"),
    [(4, 1, 1, 100), (4, 0, 1, 40), (25, 5, 1, 40), (25, 5, 2, 40), (128, 32, 1, 15)],
)
def test_the_chain_meets_the_closed_form_with_2_khz_of_cfo(devices, against, antennas, bursts):
    f, majority = votes(devices, against, 100 * bursts)
    channel = Channel(antennas=antennas, offset_hz=2000, delay_us=1)
    rows = simulate(link(devices), channel, f=f, g=-f).results
    assert len(rows) >= 0.99 * len(majority)
    wrong = np.mean([rows.f != majority[rows.index], rows.g != -majority[rows.index]])
    assert wrong == pytest.approx(closed_form(devices, against, antennas, 20), abs=0.03)
    assert not rows.devices.any() and rows.flagged.mean() <= 0.03
    assert set(rows.f_low) == {-1} and set(rows.g_high) == {1}


@pytest.mark.slow
def test_a_sweep_gives_the_error_rate_of_the_closed_form():
    grid = {"model": ["ideal", "chain"], "scheme": ["vote", "qotac"]}
    rows = sweep(link(3), Channel(antennas=4, snr_db=10), grid, trials=50, workers=1)
    rates = {(row["model"], row["scheme"]): row["error_rate"] for row in rows}
    expected = sum(2 * binom.pmf(k, 3, 0.5) * closed_form(3, k, 4, 10) for k in (0, 1))
    assert rates["ideal", "vote"] == pytest.approx(expected, abs=0.02)
    assert rates["chain", "vote"] == pytest.approx(expected, abs=0.02)
    assert 0 < rates["ideal", "qotac"] < rates["chain", "qotac"] < 0.1


def test_another_function_is_refused():
    with pytest.raises(InputError, match=r'scheme vote: .*\[f\] must have function = "majority"'):
        simulate(profile(), scheme="vote")


def test_the_frame_is_as_specified():
    text = (
        '{"f":{"function":"majority","range":[-1.0,1.0]},'
        '"g":{"function":"majority","range":[-1.0,1.0]},"link":{"coherent":false,"devices":5,'
        '"elements":4,"prefix":16,"scheme":"vote","values_per_burst":100}}'
    )
    fingerprint = hashlib.sha256(text.encode()).hexdigest()[:16]
    f, g = votes(2, 1, 100)[0]
    burst = Transmitter(link(5), 3).burst(f, g, number=7)

    def hashed(label, count):
        return np.frombuffer(hashlib.shake_128(f"qotac {label}".encode()).digest(count), np.uint8)

    def symbol(start):
        spectrum = np.fft.fft(burst[start : start + 128])[np.r_[-48:0, 1:49]]
        return spectrum / 128 / np.sqrt(10**-1.3 / 96)

    signature = np.unpackbits(hashed(f"signature {fingerprint}", 5))[:36].tolist()
    assert (np.abs(symbol(320))[1::2] > 0.5).tolist() == [0, 0, 1, 0] * 3 + signature
    body = np.array([symbol(start + 16) for start in range(448, len(burst), 144)])
    assert len(body) == 4 + 5

    mixed = (7 * 101 + 100) * 0x9E3779B1 % 2**32
    word = f"{mixed << 16 | binascii.crc_hqx(mixed.to_bytes(4), 0xFF02):048b}"
    word = np.array(list(map(int, word))) ^ np.unpackbits(hashed(f"header {fingerprint}", 6))
    bit = word[(np.arange(48) + 12 * np.arange(4)[:, None]) % 48]
    phases = np.exp(2j * np.pi * hashed("energy header 3", 192).reshape(4, 48) / 256)
    header = np.stack([1 - bit, bit], axis=-1) * phases[..., None] * np.sqrt(2 * 10**0.5)
    np.testing.assert_allclose(body[:4], header.reshape(4, 96), atol=0.1)

    checks = np.arange(5)[:, None] * 96 + (6 * np.arange(16) + np.arange(5)[:, None]) % 96
    power = np.abs(body[4:].ravel()) ** 2
    np.testing.assert_allclose(power[checks], 0, atol=1e-6)
    expected = 2 * np.stack([f < 0, f > 0, g < 0, g > 0], axis=1).ravel()
    np.testing.assert_allclose(np.delete(power, checks), expected, atol=1e-3)


H = gaussian(np.random.default_rng(1), 2, 3)
F = np.tile(votes(1, 0, 300)[0], (3, 1))


def test_a_sounding_burst_measures_each_device():
    sent = np.array([Transmitter(link(3), k).burst([], [], number=9) for k in range(3)])
    sent[2] = np.roll(sent[2], 3)
    (burst,) = decode(link(3), over_air(sent, H))
    assert (burst.number, len(burst.results), burst.flags) == (9, 0, ())
    assert np.diff(burst.measurement.delay_samples) == pytest.approx([0, 3], abs=0.1)


def test_chunks_and_swapped_i_and_q_change_no_vote():
    samples = over_air(waveforms(link(3), F, F), H)
    for chunk, stream in ((None, samples), (777, samples), (None, samples.conj() + 0.3)):
        assert np.array_equal(rows_of(decode(link(3), stream, chunk)).f, F[0])


def test_devices_on_different_bursts_are_withheld():
    sent = waveforms(link(3), F, F)
    sent[2] = np.roll(sent[2], 1, axis=0)
    bursts = decode(link(3), over_air(sent, np.array([[1, 1j, -1]])))
    assert len(bursts) == 3 and all(burst.withheld for burst in bursts)
    assert "burst_numbers" in codes(bursts)


def test_samples_that_are_lost_unnoticed_give_no_clean_row():
    samples = over_air(waveforms(link(3), F, F), H)
    first, *others = decode(link(3), np.delete(samples, np.s_[1500:1644], axis=1))
    assert first.flags and np.all(first.results.flagged)
    assert not codes(others[1:])
    assert codes(decode(link(3), samples[:, :1700])) == {"cut"}


@pytest.mark.slow
def test_a_header_that_is_barely_readable_gives_no_wrong_number():
    run = simulate(link(4, 200), Channel(antennas=1, snr_db=-6), bursts=200)
    numbers = [burst.number for burst in run.bursts if not burst.withheld]
    assert 20 < len(numbers) < 180 and max(numbers) < 200


def test_a_strong_spur_is_flagged():
    run = simulate(link(3), Channel(antennas=2, tone_db=0), bursts=5)
    assert len(run.results) and run.results.flagged.all()


def test_a_coherent_profile_calls_it_another_profile():
    samples = over_air(waveforms(link(3), F, F), H)
    assert codes(decode(replace(link(3), scheme="qotac"), samples)) == {"other_profile"}


def test_inspect_finds_the_right_number_of_channels(qotac):
    line = "inspect --format cf32 --rate 2e6 --channels 4 --profile"
    Path("raw.cf32").write_bytes(over_air(waveforms(link(3), F, F), H).T.tobytes())
    Path("vote.toml").write_text(profile_text(link(3)))
    assert "--channels 2" in qotac(line, "vote.toml", "raw.cf32").out
