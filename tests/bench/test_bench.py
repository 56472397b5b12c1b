"""Benches of emulated radios, through the real drivers."""

import json
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import msgspec
import numpy as np
import pytest

from qotac_phy import (
    BenchDevice,
    Function,
    InputError,
    RadioError,
    Stream,
    aggregate,
    join,
    load_bench,
    replay,
    run_bench,
)
from qotac_phy.bench import device_pool
from qotac_phy.bench.messages import Request, Status, Welcome
from qotac_phy.bench.node import Node
from qotac_phy.bench.wire import Wire, shared_key
from qotac_phy.emulation.radio import PERFECT
from qotac_phy.emulation.virtual import VirtualBench
from tests.support import ROOT, assert_calibrated, profile, readings, rms, rows_of


def rehearse(*arguments):
    return json.loads(
        subprocess.check_output([sys.executable, ROOT / "hardware/rehearse", *arguments, "--json"])
    )


def test_a_rehearsal_is_near_the_bound(kind):
    summary = rehearse(kind)
    assert summary["bursts_sent"] == summary["bursts_received"] == 200
    for name in ("nmse_f_db", "nmse_g_db"):
        assert -0.5 < summary[name] - summary["bound_db"] < 1.5  # 200 bursts sample the phases
    assert summary["bursts_flagged"] <= 10
    if kind == "pluto":
        assert [d["crystal_ppm"] for d in summary["devices"]] == pytest.approx([-20, 20], abs=0.1)


def test_the_air_advances_by_sample_count(kind):
    def run(pause):
        with VirtualBench(kind, seed=1) as virtual:
            return run_bench(
                virtual.bench, bursts=10, on_update=lambda _: sum(range(pause))
            ).reception.results.f

    np.testing.assert_array_equal(run(0), run(10**6))


@pytest.mark.parametrize("fault", ["unplugged", "muted"])
def test_a_device_that_drops_out_is_locked_again(kind, fault):
    with VirtualBench(kind, seed=1) as virtual:
        f, g = readings(virtual.profile, 260 * 960)
        setattr(virtual.emulators[2].radio, fault, (1.6, 1.8))
        run = run_bench(virtual.bench, f=f, g=g)
    assert [device.locks for device in run.devices] == [1, 2]
    bursts = [burst for burst in run.reception.bursts if not burst.withheld]
    assert [burst.results.devices[0] for burst in (bursts[0], bursts[-1])] == [2, 2]
    assert {1, 2} == set(run.reception.results.devices)
    assert_calibrated(rows_of(b for b in bursts if not b.flags), f, g)


@pytest.mark.parametrize("radio", [0, 1], ids=["overflow", "underflow"])
def test_free_running_radios_recover_from_a_slip(pluto_driver, radio):
    with VirtualBench("pluto", seed=1) as virtual:
        f, g = readings(virtual.profile, 160 * 960)
        virtual.emulators[radio].radio.slip_times = [1.2]
        run = run_bench(virtual.bench, f=f, g=g)
    bursts, index = run.reception.bursts, run.reception.results.index
    assert len(set(index)) == len(index)
    assert max(run.reception.bursts_received, *(d.bursts_heard for d in run.devices)) <= 160
    assert [(burst.number, burst.flags) for burst in bursts[-10:]] == [
        (n, ()) for n in range(150, 160)
    ]
    assert_calibrated(rows_of(b for b in bursts if not b.flags), f, g)


def test_the_loop_follows_a_drifting_crystal(pluto_driver):
    with VirtualBench("pluto", drift_ppm_per_s=1, seed=1, analogue=PERFECT) as virtual:
        summary = run_bench(virtual.bench, bursts=100).summary()
    assert summary["nmse_f_db"] < virtual.bound_db + 1.5


@pytest.mark.parametrize("remedy", [{"spreading": 2}, {"precoding": "joint"}])
def test_more_devices_than_antennas(soapy_driver, remedy):
    with VirtualBench("soapy", profile=profile(4, sample_rate=1e6, **remedy)) as virtual:
        summary = run_bench(virtual.bench, bursts=20).summary()
    assert summary["nmse_g_db"] < min(virtual.bound_db + 2, -14)


def test_free_running_radios_fall_back_from_precoding(pluto_driver, caplog):
    with VirtualBench("pluto", profile=profile(4, sample_rate=1e6, precoding="joint")) as virtual:
        summary = run_bench(virtual.bench, bursts=30).summary()
    assert "fall back" in caplog.text
    assert summary["nmse_f_db"] == pytest.approx(summary["predicted_db"], abs=1)


def test_aggregate_over_a_bench(pluto_driver):
    vectors = np.random.default_rng(0).standard_normal((2, 5001))
    with VirtualBench("pluto", snr_db=30, seed=1) as virtual:
        assert rms(aggregate(vectors, virtual.bench).mean - vectors.mean(0)) < 0.05


def test_the_command_with_files_of_readings(qotac, folder, pluto_driver):
    with VirtualBench("pluto", seed=1) as virtual:
        f, g = readings(virtual.profile, 2000)
        for k in range(2):
            np.save(f"{k}.npy", [f[k], g[k]])
        devices = [
            replace(device, values=f"{k}.npy") for k, device in enumerate(virtual.bench.devices)
        ]
        virtual.bench = replace(virtual.bench, devices=tuple(devices))
        outcome = qotac("bench --out r.npy --record air", virtual.write(folder))
    assert "3 of 3 bursts" in outcome.out
    assert rms(np.load("r.npy")["f"] - f.mean(0)) < 2
    np.testing.assert_array_equal(replay("air").results.f, np.load("r.npy")["f"])


def test_a_device_that_is_never_heard_is_named(pluto_driver):
    with VirtualBench("pluto") as virtual:
        virtual.emulators[2].radio.muted = (0, 1e9)
        with pytest.raises(RadioError, match="device 1 is not heard"):
            run_bench(replace(virtual.bench, wait_s=1.5))


def test_a_remote_device_joins_and_bad_messages_are_refused(folder, pluto_driver, caplog):
    Path("key").write_text("sixteen characters or more\n")
    Path("wrong").write_text("another key altogether")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        where = probe.getsockname()
    address = f"127.0.0.1:{where[1]}"
    with VirtualBench("pluto", seed=1) as virtual, ThreadPoolExecutor() as pool:
        link, (near, far) = virtual.profile, virtual.bench.devices
        f, g = readings(link, 5000)
        np.save("near.npy", [f[0], g[0]])
        devices = (replace(near, values="near.npy"), BenchDevice(radio="remote"))
        running = pool.submit(
            run_bench, replace(virtual.bench, devices=devices, listen=address, key_file="key")
        )
        with pytest.raises(RadioError, match="shared key"):
            join(address, link, 1, far, key_file="wrong")
        with pytest.raises(InputError, match="another profile"):
            join(address, replace(link, spreading=2), 1, far, key_file="key")
        with pytest.raises(InputError, match="no remote device 0"):
            join(address, link, 0, far, key_file="key")
        with socket.create_connection(where) as connection:
            connection.sendall(b"\xff" * 20)
            while connection.recv(1000):
                pass
        with socket.create_connection(where) as connection:
            wire = Wire(connection, b"sixteen characters or more", listener=False, timeout_s=30)
            wire.send(Status(state="idle"))
            assert wire.receive(Welcome).refusal
        with socket.create_connection(where):  # one that stays mute holds up nobody
            join(address, link, 1, far, f=f[1], g=g[1], key_file="key")
        run = running.result()
    assert rms(run.reception.results.f - f.mean(0)) < 2
    assert run.summary()["nmse_f_db"] is None  # the bench never learns the remote readings
    assert "over the limit" in caplog.text
    assert "malformed" in caplog.text


def test_only_loopback_goes_without_a_key():
    assert shared_key(load_bench(ROOT / "hardware/pluto-bench.toml").listen, None) == b""
    with pytest.raises(InputError, match="needs a shared key"):
        shared_key("0.0.0.0:7846", None)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("gain_db = 30", "gain = 30", r"\[access_point\] unknown key 'gain'.*'gain_db'"),
        ('"free"', '"timed"', "cannot time its bursts"),
        ("192.168.4.1", "192.168.3.1", "the same radio"),
        ("[[device]]", '[[device]]\nradio = "remote"\n[[device]]', "lists 3 devices"),
    ],
)
def test_a_wrong_bench_file_names_the_cause(folder, old, new, message):
    Path("profile.toml").write_text((ROOT / "hardware/profile.toml").read_text())
    Path("bench.toml").write_text(
        (ROOT / "hardware/pluto-bench.toml").read_text().replace(old, new, 1)
    )
    with pytest.raises(InputError, match=f"^bench.toml: .*{message}"):
        load_bench("bench.toml")


def test_soapy_radios_can_run_free_too(soapy_driver):
    with VirtualBench("soapy", seed=1) as virtual:
        own = {"clock_source": "internal", "time_source": None}
        devices = tuple(replace(device, **own) for device in virtual.bench.devices)
        virtual.bench = replace(virtual.bench, timing="free", devices=devices)
        summary = run_bench(virtual.bench, bursts=50).summary()
    assert summary["nmse_f_db"] < virtual.bound_db + 1.5


@pytest.mark.parametrize("fault", ["unplugged", "muted", "slip"])
def test_with_resend_a_file_arrives_whole_through_a_dropout(kind, fault, folder):
    with VirtualBench(kind, seed=1) as virtual:
        f, g = readings(virtual.profile, 120 * 960 - 7)
        if fault == "slip":
            virtual.emulators[2 * (kind == "pluto")].radio.slip_times = [1.7]
        else:
            setattr(virtual.emulators[2].radio, fault, (1.7, 1.9))
        run = run_bench(replace(virtual.bench, resend=True), f=f, g=g, record="air")
    rows = run.reception.results
    assert rows.index.tolist() == list(range(f.shape[1]))
    assert set(rows.devices) == {2}
    assert run.bursts_sent == run.bursts_whole == 120
    assert run.bursts_resent > 0 or (kind, fault) == ("soapy", "slip")
    assert_calibrated(rows, f, g)
    np.testing.assert_array_equal(replay("air").results.f, rows.f)


def test_devices_in_processes_of_their_own_give_the_same_rows(pluto_driver, monkeypatch):
    def run():
        square = Function("square", lambda d, k: d**2, lambda x, heard: x)
        link = profile(sample_rate=1e6, f=Stream(square, (0, 1)))
        with VirtualBench("pluto", profile=link, seed=1) as virtual:
            assert device_pool.needs_process(replace(virtual.bench, lockstep=False), 0)
            rows = run_bench(virtual.bench, bursts=5).reception.results
        assert [emulator.radio.tx.gain_db for emulator in virtual.emulators] == [-89.75] * 3
        return rows.f

    threads = run()
    monkeypatch.setattr(device_pool, "needs_process", lambda bench, device: True)
    np.testing.assert_array_equal(run(), threads)


def test_a_process_reports_why_its_radio_does_not_open(pluto_driver, monkeypatch):
    monkeypatch.setattr(device_pool, "needs_process", lambda bench, device: True)
    with VirtualBench("pluto") as virtual:
        devices = (virtual.bench.devices[0], replace(virtual.bench.devices[1], gain_db=9))
        with pytest.raises(RadioError, match="refuses a gain of 9"):
            run_bench(replace(virtual.bench, devices=devices))


def test_a_locked_device_has_moved_its_oscillator_onto_the_centre_carrier(pluto_driver):
    with VirtualBench("pluto", ppm=40, seed=1) as virtual:
        summary = run_bench(virtual.bench, bursts=20).summary()
    for emulator, ppm in zip(virtual.emulators[1:], (-40, 40), strict=True):
        assert emulator.radio.tx.frequency * (1 + ppm * 1e-6) == pytest.approx(2.45e9, abs=100)
    assert summary["bursts_flagged"] == 0


def test_a_bench_that_delivers_nothing_usable_exits_1(qotac, folder, pluto_driver):
    with VirtualBench("pluto", profile=profile(16, sample_rate=1e6)) as virtual:
        outcome = qotac("bench --bursts 3", virtual.write(folder))
    assert outcome.status == 1
    assert "nothing usable" in outcome.err
    assert max(map(len, outcome.out.splitlines())) <= 80


def test_the_messages_of_the_first_release_are_understood():
    old = b'{"start":"free","seed":0,"cancel":false,"latch_ns":null,"orders":[],"end":false}'
    assert msgspec.json.decode(old, type=Request) == Request(start="free")
    old = b'{"state":"running","error":"","written":5,"slips":0,"late":0,"rows":null}'
    assert msgspec.json.encode(msgspec.json.decode(old, type=Status)) == old


def test_a_bench_lines_its_files_up_by_time(pluto_driver, folder):
    for k, seconds in enumerate(([0, 1, 3, 4], [0, 1, 2, 3, 4])):
        Path(f"{k}.csv").write_text("t,f,g\n" + "".join(f"12:00:0{s},{9 * s},1\n" for s in seconds))
    with VirtualBench("pluto", snr_db=35) as virtual:
        devices = [replace(d, values=f"{k}.csv") for k, d in enumerate(virtual.bench.devices)]
        bench = replace(virtual.bench, devices=tuple(devices), time="t", missing="hold")
        rows = run_bench(bench).reception.results
    assert rows.time.tolist() == [f"12:00:0{s}" for s in range(5)]
    assert np.allclose(rows.f, [0, 9, 13.5, 27, 36], atol=2)


def test_orders_that_come_too_late_cost_their_bursts_but_not_the_lock(pluto_driver, monkeypatch):
    send, held = Node.send, []

    def delay_some_orders(node, request):
        orders = request.orders
        held.extend((node, order) for order in orders if 10 <= order.number < 16 and order.count)
        request.orders = [order for order in orders if (node, order) not in held]
        # They reach the device once it has written past their place in its stream.
        due = [o for own, o in held if own is node and node.receive().written > o.at]
        held[:] = [(own, o) for own, o in held if not (own is node and o in due)]
        request.orders += due
        send(node, request)

    monkeypatch.setattr(Node, "send", delay_some_orders)
    with VirtualBench("pluto", seed=1) as virtual:
        run = run_bench(virtual.bench, bursts=40)
    assert [device.locks for device in run.devices] == [1, 1]
    assert run.bursts_whole == 34


def test_after_an_underflow_one_sounding_burst_restores_the_lock(pluto_driver, monkeypatch):
    send, soundings = Node.send, []

    def count(node, request):
        soundings.extend(order for order in request.orders if not order.count)
        send(node, request)

    def slip_once(run):
        if run.reception.bursts_received and not before:
            before.append(len(soundings))
            virtual.emulators[1].radio.slip_times = [0]

    before = []
    monkeypatch.setattr(Node, "send", count)
    with VirtualBench("pluto", seed=1) as virtual:
        run = run_bench(replace(virtual.bench, resend=True), bursts=50, on_update=slip_once)
    assert (run.devices[0].locks, run.bursts_whole) == (2, 50)
    assert len(soundings) == before[0] + 1
    assert run.summary()["nmse_f_db"] < virtual.bound_db + 1.5


def test_a_bench_compiles_nothing_once_its_radios_are_open(pluto_driver, folder):
    code = """
from numba.core.dispatcher import Dispatcher
from qotac_phy import run_bench
from qotac_phy.emulation.virtual import VirtualBench

def record(self, signature, original=Dispatcher.compile):
    if virtual.medium.now:
        print(self.py_func.__name__)
    return original(self, signature)

with VirtualBench("pluto") as virtual:
    Dispatcher.compile = record
    print(run_bench(virtual.bench, bursts=5, out="r.csv", reports="r.jsonl").bursts_whole)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["5"]
