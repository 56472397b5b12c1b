"""Exact sums, and true maxima, minima and medians."""

import itertools
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from qotac_phy import Channel, InputError, Profile, Stream, plan, run_bench, simulate
from qotac_phy.emulation.virtual import READY_PROFILE, VirtualBench
from qotac_phy.frame.digits import MODULUS, Digits
from qotac_phy.runs.deduplication import once_each
from tests.support import codes, decode, over_air, rows_of, waveforms

WORD = Stream("sum", (-32768, 32767), resolution=1)
LINK = Profile(devices=4, f=WORD, g=WORD, values_per_burst=200)


def words(devices, rows=1000):
    return np.random.default_rng(0).integers(-32768, 32768, (2, devices, rows))


def assert_exact_or_flagged(rows, f, g):
    for value, std, true in ((rows.f, rows.f_std, f), (rows.g, rows.g_std, g)):
        assert np.all(np.abs(value - true[rows.index]) <= 6 * std)
        assert rows.flagged[std > 0].all()
    for low, high, std, true in (
        (rows.f_low, rows.f_high, rows.f_std, f),
        (rows.g_low, rows.g_high, rows.g_std, g),
    ):
        assert np.all((low <= true[rows.index]) & (true[rows.index] <= high))
        assert np.array_equal(low == high, std == 0)


def test_sixteen_bits_pass_in_21_resource_elements():
    f, g = words(4, 4000)
    run = simulate(LINK, f=f, g=g, keep_cells=True)
    assert len(run.bursts[0].cells.y) == 21 * 200
    assert run.results.flagged.mean() < 0.01
    assert_exact_or_flagged(run.results, f.sum(axis=0), g.sum(axis=0))


@pytest.mark.slow
@pytest.mark.parametrize(("antennas", "devices"), [(2, 2), (8, 4)])
@pytest.mark.parametrize("snr_db", [0, 10, 15])
def test_a_row_is_exact_or_flagged_under_an_error_bar_that_holds(antennas, devices, snr_db):
    f, g = words(devices, 3000)
    run = simulate(
        replace(LINK, devices=devices), Channel(antennas=antennas, snr_db=snr_db), f=f, g=g
    )
    assert "inexact" in codes(run.bursts)
    assert_exact_or_flagged(run.results, f.sum(axis=0), g.sum(axis=0))


@pytest.mark.parametrize(
    ("changes", "settings"),
    [
        ({"spreading": 4}, {"antennas": 2}),
        ({"precoding": "joint"}, {"antennas": 2}),
        ({"autoscale": True, "scheme": "conventional"}, {}),
        ({}, {"silent_devices": [1]}),
    ],
)
def test_it_works_on_any_link(changes, settings):
    f, g = words(4)
    rows = simulate(replace(LINK, **changes), Channel(snr_db=30, **settings), f=f, g=g).results
    heard = np.delete(np.arange(4), settings.get("silent_devices", []))
    assert np.array_equal([rows.f, rows.g], [f[heard].sum(axis=0), g[heard].sum(axis=0)])
    assert not rows.f_std.any()
    assert set(rows.flagged) == {len(heard) < 4}


@pytest.mark.parametrize("base", [2, 3, 10, 256])
def test_the_widest_range_with_fractions_and_its_ends(base):
    stream = Stream("mean", (-(2**31) / 100, 2**31 / 100), resolution=0.01, base=base)
    cents = np.random.default_rng(0).integers(-(2**31), 2**31, (2, 50))
    cents[:, :3] = -(2**31), 0, 2**31
    link = Profile(devices=2, f=stream, values_per_burst=25)
    nudged = (cents - 0.3 * np.sign(cents)) / 100
    rows = simulate(link, Channel(snr_db=70), f=nudged).results
    assert rows.f.tolist() == [total / 200 for total in cents.sum(axis=0).tolist()]


def test_an_analogue_stream_goes_beside_an_exact_one():
    f, g = words(4)
    link = replace(LINK, g=Stream("mean", (-32768, 32768)))
    rows = simulate(link, Channel(snr_db=25), f=f, g=g).results
    assert np.array_equal(rows.f, f.sum(axis=0))
    assert np.std((rows.g - g.mean(axis=0)) / rows.g_std) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("stream", [WORD, replace(WORD, base=2), Stream("max", (0, 1), bins=16)])
def test_the_checksum_sees_any_three_digits_that_are_one_off(stream):
    assert all(MODULUS % d for d in range(2, 2**13))
    digits = Digits(stream, 8)
    count, heard = len(digits._sizes), np.arange(8)
    sent = sum(digits.encode(np.random.default_rng(k).uniform(*stream.range, 1), k) for k in heard)
    steps = np.concatenate([np.eye(count), -np.eye(count), np.zeros((1, count))])
    errors = steps[np.array(list(itertools.combinations(range(2 * count + 1), 3)))].sum(axis=1)
    value, std, _, _ = digits.decode(sent + errors / digits._spreads, 0 * errors, 0 * errors, heard)
    assert set(value[std == 0]) == {digits.decode(sent, 0 * sent, 0 * sent, heard)[0][0]}


@pytest.mark.parametrize("devices", [4, 5])
@pytest.mark.parametrize(("name", "rank"), [("min", 0), ("max", -1), ("median", None)])
def test_order_statistics_are_the_centre_of_their_bin(devices, name, rank):
    f = np.random.default_rng(0).uniform(-10, 50, (devices, 300))
    f[:, 0], f[:, 1], f[:, 2:100] = 50, -10, f[:, 2:100] / 20 + 21
    link = Profile(devices=devices, f=Stream(name, (-10, 50), bins=30), values_per_burst=50)
    own = np.sort(f, axis=0)[(devices - 1) // 2 if rank is None else rank]
    true = np.minimum(np.floor(own / 2) * 2 + 1, 49)
    good, poor = (simulate(link, Channel(snr_db=snr), f=f).results for snr in (25, -5))
    assert np.allclose(good.f, true)
    assert not good.flagged.any()
    assert poor.flagged.any()
    assert np.all(np.abs(poor.f - true[poor.index]) <= 3 * poor.f_std + 1e-9)


def test_one_miscounted_empty_bin_is_no_confident_maximum():
    digits, heard = Digits(Stream("max", (0, 16), bins=16), 3), np.arange(3)
    sums = sum(digits.encode(np.array([2.5 + k]), k) for k in heard)
    sums[0, 15] += 1 / digits._spreads[15]
    value, std, low, high = digits.decode(sums, 0 * sums + 0.01, 0 * sums + 0.06, heard)
    assert low[0] <= 4.5 <= high[0]
    assert abs(value[0] - 4.5) < 3 * std[0]


def test_copies_of_a_burst_mend_each_other():
    link = replace(LINK, devices=2)
    f, g = words(2, 200)
    sent = np.tile(waveforms(link, f, g), (1, 4, 1))
    copies = decode(link, over_air(sent, snr_db=16))
    assert all(burst.results.flagged.any() for burst in copies)
    rows = rows_of(itertools.chain(*once_each(link, [copies])))
    assert len(rows) == 200
    assert np.array_equal(rows.f_std > 0, np.all([b.results.f_std for b in copies], axis=0))
    assert rows.flagged.sum() < min(burst.results.flagged.sum() for burst in copies)
    assert_exact_or_flagged(rows, f.sum(axis=0), g.sum(axis=0))


def test_a_bench_delivers_a_whole_file_exactly(pluto_driver):
    stream = replace(WORD, base=3)
    link = replace(READY_PROFILE, f=stream, g=stream, values_per_burst=50)
    f, g = words(2, 1500)
    with VirtualBench("pluto", profile=link) as virtual:
        run = run_bench(replace(virtual.bench, resend=True), f=f, g=g)
    rows = run.reception.results
    assert run.bursts_resent > 0
    assert np.array_equal([rows.f, rows.g], [f.sum(axis=0), g.sum(axis=0)])
    assert not rows.flagged.any()


@pytest.mark.slow
def test_the_plan_foretells_the_share_that_passes(qotac):
    found = plan(LINK, 8, 16)
    (four,) = (own for own in found.bases if own.base == 4)
    measured = 1 - simulate(LINK, Channel(snr_db=16), bursts=100).results.flagged.mean()
    assert four.passing == pytest.approx(measured, abs=0.08)
    assert four.passing < 0.99 <= found.base.passing
    Path("a.toml").write_text(
        '[link]\ndevices = 4\n[f]\nfunction = "sum"\nrange = [0, 9]\nresolution = 1'
    )
    assert "recommended" in qotac("plan a.toml --antennas 8 --snr 20").out
    assert json.loads(qotac("plan a.toml --antennas 8 --snr 20 --json").out)["exact"]["base"] > 2


@pytest.mark.parametrize(
    ("function", "keys", "cause"),
    [
        ("product", {"resolution": 1}, "resolution does not apply"),
        ("sum", {"resolution": 1e-10}, "range divided by the resolution"),
        ("sum", {"resolution": 0}, "resolution must be"),
        ("sum", {"resolution": 1, "base": 2.5}, "whole number"),
        ("sum", {"base": 4}, "base does not apply"),
        ("mean", {"resolution": 1, "correlation": 0.5}, "takes no"),
        ("max", {"bins": 8, "sharpness": 3}, "sharpness does not apply"),
        ("median", {}, "needs bins"),
    ],
)
def test_bad_keys(function, keys, cause):
    with pytest.raises(InputError, match=cause):
        Stream(function, (1, 10), **keys)
