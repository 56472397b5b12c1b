"""The Flower strategy with the real package, in one process and without a socket."""

import os
import socket

import numpy as np
import pytest

from qotac_phy import Channel, InputError

os.environ["FLWR_TELEMETRY_ENABLED"] = "0"
flwr = pytest.importorskip("flwr")

from flwr.app import Array, ArrayRecord, Error, Message, MetricRecord, RecordDict  # noqa: E402
from flwr.serverapp import strategy as strategies  # noqa: E402
from flwr.supercore.task_identity import TaskIdentity  # noqa: E402

from qotac_phy.flower import OverTheAir  # noqa: E402

START = 1000 + np.arange(600.0)
GOALS = START + np.random.default_rng(0).standard_normal((5, 600))


class Clients:
    """A grid whose node k moves half way to its own goal, on k examples. Node 5 fails."""

    def get_node_ids(self):
        return range(1, 6)

    def send_and_receive(self, messages, timeout=None):
        return [self._reply(message, message.metadata.dst_node_id) for message in messages]

    def _reply(self, message, node):
        if node == 5:
            return Message(Error(0, "out of battery"), reply_to=message)
        w, batches = (message.content["arrays"][key].numpy() for key in ("w", "batches"))
        arrays = {"w": Array((w + GOALS[node - 1]) / 2), "batches": Array(np.asarray(batches + 2))}
        metrics = MetricRecord({"num-examples": node, "loss": float(node)})
        return Message(RecordDict({"arrays": ArrayRecord(arrays), "m": metrics}), reply_to=message)


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    monkeypatch.setattr(socket, "socket", lambda *_, **__: pytest.fail("a socket was opened"))
    for name in ("task_id", "run_id", "node_id"):
        setattr(TaskIdentity, name, 1)


def run(strategy, rounds=3):
    first = ArrayRecord({"w": Array(START), "batches": Array(np.array(0))})
    return strategy.start(Clients(), first, num_rounds=rounds)


def test_differences_go_over_the_air_and_only_heard_clients_count():
    strategy = OverTheAir(over=Channel(snr_db=30, silent_devices=[0]), fraction_evaluate=0)
    result = run(strategy)
    wanted = START + 7 / 8 * (np.average(GOALS[1:4], 0, [2, 3, 4]) - START)
    assert 1e-4 < np.std(result.arrays["w"].numpy() - wanted) < 0.02
    assert (result.arrays["batches"].numpy(), result.arrays["batches"].dtype) == (6, "int64")
    assert result.train_metrics_clientapp[3]["loss"] == pytest.approx(29 / 9)
    assert np.array(strategy.nodes)[strategy.last.heard].tolist() == [2, 3, 4]


@pytest.mark.parametrize("name", ["FedAdam", "FedYogi", "FedAdagrad", "FedAvgM"])
def test_adaptive_strategies_take_their_step_from_the_airs_mean(name):
    plain, inner = (getattr(strategies, name)(fraction_evaluate=0) for _ in range(2))
    wanted = run(plain).arrays["w"].numpy()
    found = run(OverTheAir(inner, over=Channel(snr_db=60), model="ideal")).arrays["w"].numpy()
    assert 0 < np.std(found - wanted) < 0.05 * np.std(wanted - START)


@pytest.mark.parametrize("name", ["Krum", "Bulyan", "FedMedian", "FedTrimmedAvg"])
def test_a_strategy_that_needs_each_update_is_refused(name):
    with pytest.raises(InputError, match=f"{name} needs each client's own update"):
        OverTheAir(getattr(strategies, name)())


def test_a_privacy_wrapper_is_refused_inside_and_works_outside():
    def private(inner):
        return strategies.DifferentialPrivacyServerSideFixedClipping(inner, 0, 1e6, 4)

    with pytest.raises(InputError, match="Put it on the outside"):
        OverTheAir(private(strategies.FedAvg()))
    clients, first = Clients(), ArrayRecord({"w": Array(START), "batches": Array(np.zeros(1))})
    clients.get_node_ids = lambda: range(1, 5)  # The wrapper skips a round with a failed node.
    found = private(OverTheAir(model="ideal", fraction_evaluate=0)).start(clients, first, 1)
    wanted = (START + np.average(GOALS[:4], 0, [1, 2, 3, 4])) / 2
    assert 0 < np.std(found.arrays["w"].numpy() - wanted) < 0.05


def test_each_round_is_reported_in_the_metrics():
    strategy = OverTheAir(over=Channel(antennas=1), spreading=1, fraction_evaluate=0)
    metrics, last = run(strategy).train_metrics_clientapp[3], strategy.last
    assert (metrics["qotac_nmse_db"], metrics["qotac_air_time_s"]) == (
        last.nmse_db,
        last.air_time_s,
    )
    assert metrics["qotac_devices_heard"] == last.heard.sum()
    assert metrics["qotac_flags"] >= metrics["qotac_flag_weak"] == 1


def test_a_vote_needs_a_step_size_and_takes_steps_of_it():
    with pytest.raises(InputError, match="step size"):
        OverTheAir(scheme="vote")
    found = run(OverTheAir(scheme="vote", step=0.01, model="ideal", fraction_evaluate=0), rounds=1)
    assert np.allclose(np.abs(found.arrays["w"].numpy() - START), 0.01)


@pytest.mark.parametrize("name", ["FedAvg", "FedAdam"])
def test_variances_stay_positive(name):
    class Shrinking(Clients):
        def _reply(self, message, node):
            arrays = {key: Array(x.numpy() / 1000) for key, x in message.content["arrays"].items()}
            content = {"arrays": ArrayRecord(arrays), "m": MetricRecord({"num-examples": 1})}
            return Message(RecordDict(content), reply_to=message)

    inner = getattr(strategies, name)(fraction_evaluate=0)
    strategy = OverTheAir(inner, over=Channel(snr_db=10), model="ideal", unbiased=True)
    first = ArrayRecord({"bn.running_var": Array(np.full(300, 0.01))})
    assert strategy.start(Shrinking(), first, 3).arrays["bn.running_var"].numpy().min() > 0
