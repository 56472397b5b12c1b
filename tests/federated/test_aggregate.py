"""Models over a simulated channel."""

import tracemalloc
from collections import OrderedDict, deque
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from msgspec import structs

from qotac_phy import Channel, InputError, RadioError, aggregate, open_link
from qotac_phy.federated.packing import link_profile, offer_of, pack, shared_scales
from qotac_phy.federated.tensors import Update
from tests.support import db, profile, rms

MODELS = pytest.mark.parametrize("model", ["chain", "ideal"])


def vectors(devices, length=4000, seed=0):
    return np.random.default_rng(seed).standard_normal((devices, length))


def nmse_db(found, true):
    return db(rms(found - true) ** 2 / rms(true) ** 2)


def state(k):
    rng = np.random.default_rng(k)
    return OrderedDict(
        weight=rng.normal(0, 1e-6, (30, 70)).astype(np.float32),
        batches=np.array(10**12 + 3 * k),
        bias=rng.normal(0, 100, 90).astype(np.float16),
        huge=rng.normal(0, 1e20, 60),
        frozen=np.zeros(5),
        steps=rng.integers(0, 3, 50, np.uint8),
    )


@MODELS
def test_a_state_dict_comes_back_as_it_went_with_each_tensor_accurate(model):
    states = [state(k) for k in range(4)]
    air = aggregate(states, Channel(snr_db=30), weights=[1, 1, 2, 4], model=model)
    for result in (air.mean, air.std, air.low, air.high):
        assert type(result) is OrderedDict
        assert [(k, x.shape, x.dtype) for k, x in result.items()] == [
            (k, x.shape, x.dtype) for k, x in states[0].items()
        ]
    true = {k: np.average([s[k].astype(float) for s in states], 0, [1, 1, 2, 4]) for k in states[0]}
    for key in ("weight", "bias", "huge"):
        assert nmse_db(air.mean[key].astype(float), true[key]) < -30
    assert rms((air.mean["weight"] - true["weight"]) / air.std["weight"]) == pytest.approx(
        1, abs=0.15
    )
    for key in ("weight", "bias", "huge", "frozen", "steps"):
        assert np.all((air.low[key] <= true[key]) & (true[key] <= air.high[key]))
    assert air.mean["batches"] == 10**12 + 6
    assert (air.low["batches"], air.high["batches"]) == (10**12 + 6, 10**12 + 7)
    assert not air.mean["frozen"].any()
    assert np.abs(air.mean["steps"] - true["steps"]).max() < 0.6


@MODELS
@pytest.mark.parametrize("choices", [{}, {"spreading": 1}, {"precoding": "joint"}])
def test_sparse_updates_lie_inside_their_intervals(model, choices):
    x = vectors(8, 12_000) * (np.random.default_rng(1).random((8, 12_000)) < 0.01)
    found, true = aggregate(x, Channel(antennas=2), model=model, **choices), x.mean(axis=0)
    assert np.all((found.low <= true) & (true <= found.high))
    if "spreading" not in choices:  # The interval says more than the peaks alone do.
        assert np.median(found.high - found.low) < 0.5 * 2 * np.abs(x).max(axis=1).mean()


@MODELS
@pytest.mark.parametrize("choices", [{}, {"precoding": "joint"}])
def test_the_interval_of_dense_updates_is_a_few_error_bars_wide(model, choices):
    x = vectors(4)
    found = aggregate(x, Channel(antennas=8), model=model, **choices)
    assert 5 < np.median((found.high - found.low) / 2 / found.std) < 13


@pytest.mark.parametrize("length", [1, 40])
def test_lists_of_arrays_of_one_shape_give_one_unrounded_array(length):
    given = [[np.full(length, k), np.full(length, 3 * k)] for k in range(2)]
    found = aggregate(given, Channel(snr_db=60))
    for part in (found.mean, found.std, found.low, found.high):
        assert (type(part), part.shape, part.dtype) == (np.ndarray, (2, length), float)
    assert np.allclose(found.mean, [[0.5], [1.5]], atol=0.02)


@pytest.mark.parametrize(
    "form",
    [
        pd.DataFrame,
        lambda x: pd.DataFrame(x).convert_dtypes(),
        lambda x: [pd.Series(row) for row in x],
        lambda x: x.astype(object),
        lambda x: x.astype(str),
        lambda x: [list(map(Decimal, row)) for row in x],
        deque,
    ],
)
def test_tables_and_other_kinds_of_numbers_give_the_result_of_an_array(form):
    x = vectors(3, 50)
    found, wanted = (aggregate(given, model="ideal").mean for given in (form(x), x))
    assert type(found) is np.ndarray
    assert np.array_equal(found, wanted)


def test_a_narrow_type_is_rounded_outwards():
    x = vectors(3, 500).astype(np.float16)
    found = aggregate([{"w": own} for own in x], Channel(snr_db=100), model="ideal")
    true = x.astype(float).mean(axis=0)
    assert np.all((found.low["w"] <= true) & (true <= found.high["w"]))
    assert np.max(found.high["w"] - found.low["w"]) < 0.01


@pytest.mark.parametrize("sends_peaks", [True, False])
def test_the_rows_fill_the_range_and_never_pass_it(sends_peaks):
    update = Update.of({"one": np.eye(1, 4096)[0].astype(np.float32), "flat": np.ones(10)})
    offer = offer_of(update) if sends_peaks else structs.replace(offer_of(update), peaks=[])
    link = link_profile(profile(1))
    scales = shared_scales([offer], np.ones(1), update, link)
    assert 0.9 < pack(link, update, scales.divisors, 1, [0]).max() / link.f.range[1] <= 1


@pytest.mark.slow
def test_torch_tensors_come_back_as_tensors():
    torch = pytest.importorskip("torch")
    nets = [
        torch.nn.Sequential(torch.nn.Linear(30, 20), torch.nn.BatchNorm1d(20)) for _ in range(3)
    ]
    nets[0].load_state_dict(aggregate([net.state_dict() for net in nets]).mean)
    lists = [[p.to(torch.bfloat16) for p in net.parameters()] for net in nets]
    mean = aggregate(lists, Channel(snr_db=40)).mean
    assert mean[0].dtype == torch.bfloat16
    assert torch.allclose(mean[0], sum(own[0] for own in lists) / 3, atol=0.01)


def test_a_large_value_needs_a_tensor_of_its_own_or_gets_a_warning(caplog):
    small = 1e-3 * vectors(4, 1900)
    mean = aggregate([[own, np.array([50.0])] for own in small]).mean
    assert type(mean) is list
    assert nmse_db(mean[0], small.mean(axis=0)) < -22
    assert not caplog.text
    aggregate(np.c_[small, [50] * 4])
    assert "far larger than the rest" in caplog.text


@MODELS
def test_clients_come_and_go(model):
    x, channel = vectors(5), Channel(silent_devices=[3], snr_db=30)
    given, weights = [x[0], None, x[2], x[3], np.nan * x[4]], [1, 1, 3, 5, 0]
    air = aggregate(given, channel, weights=weights, min_devices=2, model=model)
    assert air.heard.tolist() == [True, False, True, False, False]
    assert nmse_db(air.mean, (x[0] + 3 * x[2]) / 4) < -30
    with pytest.raises(RadioError, match="device 1, 3 not heard"):
        aggregate(given, channel, weights=weights, min_devices=3, model=model)
    with pytest.raises(RadioError, match="device 3 not heard"):
        aggregate(x, channel, model=model)


def test_a_device_that_fades_in_and_out_is_in_every_value_or_in_none():
    x = vectors(2, 20_000) + np.c_[[0, 5]]
    for seed in range(4):
        air = aggregate(x, Channel(antennas=2, gain_db=[0, -26]), min_devices=1, seed=seed)
        errors = (air.mean - x[air.heard].mean(axis=0)) / air.std
        assert max(map(rms, np.split(errors, 20))) < 2


@pytest.mark.slow
def test_one_more_antenna_never_costs_much():
    x = vectors(10, 40_000)
    found = [aggregate(x, Channel(antennas=n), model="ideal") for n in range(1, 24)]
    errors = [nmse_db(air.mean, x.mean(axis=0)) for air in found]
    assert np.diff(errors).max() < 5.5
    assert errors[9] < errors[8] + 0.5
    assert (found[0].spreading, found[-1].spreading) == (10, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "choices"),
    [
        ({"antennas": 2}, {}),
        ({"snr_db": 5, "echo_us": 1, "gain_db": 3}, {"spreading": 1}),
        ({"antennas": 2}, {"precoding": "joint"}),
        ({"antennas": 4}, {"scheme": "conventional"}),
        ({"antennas": 2}, {"scheme": "tdma"}),
    ],
)
def test_the_fast_model_agrees_with_the_chain(settings, choices):
    x = (vectors(6, 30_000) + 0.5 * vectors(1, 30_000, seed=1)) * np.c_[1:2:6j]
    chain, ideal = (
        aggregate(x, Channel(**settings), model=m, **choices) for m in ("chain", "ideal")
    )
    errors = [nmse_db(air.mean, x.mean(axis=0)) for air in (chain, ideal)]
    assert errors[0] == pytest.approx(errors[1], abs=1)
    assert errors[0] < -9
    assert rms((ideal.mean - x.mean(axis=0)) / ideal.std) == pytest.approx(1, abs=0.05)
    assert chain.air_time_s == ideal.air_time_s
    assert all(getattr(chain, key) == value for key, value in choices.items())


@pytest.mark.slow
def test_the_fast_model_holds_no_more_than_two_copies():
    x = vectors(20, 500_000).astype(np.float32)
    tracemalloc.start()
    aggregate(x, model="ideal")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.5 * x.nbytes


def test_each_round_of_a_link_fades_anew():
    with open_link(model="ideal") as link:
        first, second = (link.aggregate(vectors(3)).std for _ in range(2))
    assert not np.allclose(first, second, rtol=0.01)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (
            [{"a": np.ones(3)}, {"b": np.ones(3)}],
            "entry 'a' is .3,. on device 0 and missing on device 1",
        ),
        ([{"a": np.ones(3)}, {"a": np.r_[1, 2, np.inf]}], "device 1: entry 'a'.*finite"),
        ([{"a": "text"}], "entry 'a'.*real numbers"),
        ({"a": np.ones(3)}, "per device"),
        ([None, None], "no values"),
    ],
)
def test_bad_models_are_named(given, cause):
    with pytest.raises(InputError, match=cause):
        aggregate(given)
