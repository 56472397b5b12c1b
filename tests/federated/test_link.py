"""A link that stays locked, on emulated radios."""

import runpy
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from qotac_phy import BenchDevice, RadioError, emulated_bench, open_device, open_link
from qotac_phy.bench.wire import Wire
from qotac_phy.emulation.virtual import VirtualBench
from tests.support import ROOT, rms

X = np.random.default_rng(0).standard_normal((2, 9000))


def assert_near(result, true):
    assert rms((result.mean - true) / result.std) < 1.3
    assert rms(result.mean - true) < 0.4 * rms(true)
    assert np.all((result.low <= true) & (true <= result.high))
    assert np.median((result.high - result.low) / result.std) < 60


def let_pass(virtual, seconds):
    until = virtual.medium.now + seconds
    while virtual.medium.now < until:
        time.sleep(0.01)


def test_one_lock_serves_rounds_that_lie_far_apart(kind):
    with VirtualBench(kind, drift_ppm_per_s=0.3) as virtual, open_link(virtual.bench) as link:
        assert_near(link.aggregate(X), X.mean(axis=0))
        let_pass(virtual, 3)
        alone = link.aggregate(X[:, :5000], weights=[0, 1])
        assert alone.heard.tolist() == [False, True]
        assert_near(alone, X[1, :5000])
        assert_near(link.aggregate(1e-4 * X[::-1], weights=[3, 1]), 1e-4 * (X[0] + 3 * X[1]) / 4)
        assert [device.locks for device in link.devices] == [1, 1]


def test_an_unplugged_device_is_left_out_or_named_and_an_error_closes_the_link(pluto_driver):
    with VirtualBench("pluto") as virtual:
        link = open_link(replace(virtual.bench, wait_s=2))
        with pytest.raises(RadioError, match="device 1 not heard"), link:
            link.aggregate(X)
            virtual.emulators[-1].radio.unplugged = virtual.medium.now, np.inf
            result = link.aggregate(X, min_devices=1)
            assert result.heard.tolist() == [True, False]
            assert_near(result, X[0])
            link.aggregate(X)
        with pytest.raises(RadioError, match="closed"):
            link.aggregate(X)


def test_a_remote_update_never_crosses_the_network(pluto_driver, monkeypatch):
    messages, send = [], Wire.send
    monkeypatch.setattr(Wire, "send", lambda wire, x: (messages.append(repr(x)), send(wire, x)))
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    models = [{"w": own, "batches": np.array(10 * k)} for k, own in enumerate(X)]
    with VirtualBench("pluto") as virtual, ThreadPoolExecutor(1) as pool:
        near, far = virtual.bench.devices

        def elsewhere():
            with open_device(address, virtual.profile, 1, far) as device:
                return [device.send(models[1], weight) for weight in (3, 1, 1)]

        bench = replace(virtual.bench, devices=(near, BenchDevice(radio="remote")), listen=address)
        with open_link(bench) as link:
            sent = pool.submit(elsewhere)
            first, second = (link.aggregate([models[0], None]) for _ in range(2))
        assert sent.result() == [True, True, False]
    assert (first.mean["batches"], second.mean["batches"]) == (8, 5)
    assert rms((first.mean["w"] - (X[0] + 3 * X[1]) / 4) / first.std["w"]) < 1.3
    assert max(len(text) for text in messages if text.startswith("Status")) < 300


def test_the_example_learns_on_a_bench_with_one_lock(pluto_driver):
    train = runpy.run_path(ROOT / "examples/federated_averaging.py")["train"]
    with VirtualBench("pluto") as virtual, open_link(virtual.bench) as link:
        accuracy = train(link.aggregate, clients=2, absent=0, rounds=6)[-1, 1]
        assert [device.locks for device in link.devices] == [1, 1]
    assert accuracy > train(None, clients=2, absent=0, rounds=6)[-1, 1] - 3 > 70


def test_an_emulated_bench_carries_rounds_from_three_devices(kind):
    x = np.random.default_rng(0).standard_normal((3, 4000))
    with emulated_bench(kind, devices=3) as bench, open_link(bench, unbiased=True) as link:
        result = link.aggregate(x)
    assert_near(result, x.mean(axis=0))
    assert (result.spreading, result.heard.sum()) == (2, 3)


def test_a_vote_runs_on_an_emulated_bench(pluto_driver):
    with emulated_bench(devices=3) as bench, open_link(bench, scheme="vote") as link:
        result = link.aggregate([X[0, :3000]] * 3)
    assert np.mean(result.mean == np.sign(X[0, :3000])) > 0.98


def test_the_guides_loop_runs_on_emulated_radios(pluto_driver):
    section = (ROOT / "docs/federated.md").read_text("utf-8").split("## Rehearsing")[1]
    names = {}
    exec(section.split("```py\n")[1].split("```")[0], names)
    assert names["result"].heard.all() and names["result"].nmse_db < -10
