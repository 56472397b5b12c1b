"""Taking a step with a round's result, in NumPy and in PyTorch."""

import os
import runpy

import numpy as np
import pytest

from qotac_phy import Channel, InputError, aggregate
from tests.support import ROOT

NOISY = {"over": Channel(antennas=2, snr_db=10), "model": "ideal"}


@pytest.fixture
def torch():
    if os.environ.get("QOTAC_REQUIRE_TORCH"):
        return __import__("torch")
    return pytest.importorskip("torch")


def shrinking(name):
    """Return a model, and ten updates that each bring the entry `name` from 1 to almost 0."""
    rng = np.random.default_rng(0)
    updates = [
        {name: rng.uniform(1e-4, 1e-3, 200) - 1, "w": rng.normal(0, 3, 200), "n": np.array(2)}
        for _ in range(10)
    ]
    return {name: np.ones(200), "w": np.ones(200, np.float32), "n": np.array(2**60)}, updates


@pytest.mark.parametrize("name", ["bn.running_var", "bn/moving_variance:0", "stats/var", "3"])
def test_variances_stay_positive_and_the_rest_is_the_model_plus_the_mean(name):
    model, updates = shrinking(name)
    found = aggregate(updates, unbiased=True, **NOISY)
    new, plain = found.apply(model | {"fixed": np.arange(3)}), model[name] + found.mean[name]
    assert plain.min() < 0
    assert np.array_equal(new[name], np.maximum(plain, found.std[name]))
    assert new["w"].dtype == np.float32
    assert np.allclose(new["w"], 1 + found.mean["w"], atol=1e-6)
    assert (new["n"], new["fixed"].tolist()) == (2**60 + 2, [0, 1, 2])
    assert (model[name] == 1).all()


def test_variances_can_be_named_and_are_found_in_a_list():
    model, updates = shrinking("log_var")
    found = aggregate(updates, unbiased=True, **NOISY)
    assert found.apply(model)["log_var"].min() < 0
    assert found.apply(model, variances=["log_var"])["log_var"].min() > 0
    for count in (2, 3):  # The first two arrays have one shape, so their mean is stacked.
        found = aggregate([list(own.values())[:count] for own in updates], unbiased=True, **NOISY)
        new = found.apply(list(model.values())[:count])
        assert type(new) is list
        assert new[1].min() < 0 < new[0].min()


def test_a_vector_of_integers_is_not_rounded_and_a_wrong_model_is_named():
    found = aggregate([[0, 1, 2], [1, 2, 3]], Channel(snr_db=60), model="ideal")
    assert np.allclose(found.apply([0, 0, 0], step=-1), [-0.5, -1.5, -2.5], atol=0.02)
    with pytest.raises(InputError, match=r"\(3,\) in the updates, but \(4,\) in the model"):
        found.apply(np.zeros(4))


def test_a_network_with_batch_norm_stays_finite(torch):
    torch.manual_seed(0)
    net = torch.nn.Sequential(torch.nn.Conv2d(1, 64, 3), torch.nn.BatchNorm2d(64, momentum=1.0))
    model, updates = {key: x.clone() for key, x in net.state_dict().items()}, []
    for _ in range(10):
        net.load_state_dict(model)
        net(0.01 * torch.randn(8, 1, 8, 8))
        updates.append({key: x - model[key] for key, x in net.state_dict().items()})
    found = aggregate(updates, unbiased=True, **NOISY)
    assert (model["1.running_var"] + found.mean["1.running_var"]).min() < 0
    net.load_state_dict(found.apply(model))
    assert net.eval()(torch.randn(8, 1, 8, 8)).isfinite().all()
    assert net[1].num_batches_tracked == 1
    with pytest.raises(InputError, match="state_dict"):
        found.apply(net)


@pytest.mark.slow
def test_the_convolutional_example_learns_at_10_db(torch):
    torch.set_num_threads(1)
    train = runpy.run_path(ROOT / "examples/federated_cnn.py")["train"]
    assert train("qotac", seed=0, rounds=12)[-1, 1] > 75


@pytest.mark.parametrize("dtype", ["bfloat16", "float16", "float32", "int16"])
def test_the_interval_of_a_torch_tensor_is_rounded_outwards(torch, dtype):
    torch.manual_seed(0)
    x = (10 * torch.randn(3, 2, 500)).to(getattr(torch, dtype))
    found = aggregate([list(own) for own in x], Channel(snr_db=140), model="ideal")
    low, high, true = torch.stack(found.low), torch.stack(found.high), x.double().mean(dim=0)
    assert type(found.mean) is list
    assert low.dtype == high.dtype == found.apply(list(x[0]))[0].dtype == x.dtype
    assert ((low.double() <= true) & (true <= high.double())).all()
    assert (high - low).max() <= 2
