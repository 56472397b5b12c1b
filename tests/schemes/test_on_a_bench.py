"""Schemes on emulated radios, through the real drivers."""

import socket
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from qotac_phy import BenchDevice, InputError, Stream, join, receive, replay, run_bench, transmit
from qotac_phy.emulation.virtual import READY_PROFILE, VirtualBench
from tests.schemes.test_own_scheme import Twice, variant
from tests.support import readings, rms

MAJORITY, SUM = Stream("majority", (-1, 1)), Stream("sum", (-1, 1))
VOTE = replace(
    READY_PROFILE, devices=3, f=MAJORITY, g=MAJORITY, scheme="vote", values_per_burst=200
)
SUMS = replace(READY_PROFILE, f=SUM, g=SUM)


def test_sounding_bursts_keep_the_devices_of_a_vote_in_step(kind, folder):
    """Uncorrected, this drift would move a Pluto by over 10 kHz during the run."""
    votes = np.tile(np.random.default_rng(0).choice([-1, 1], 200 * 150), (3, 1))
    with VirtualBench(kind, profile=VOTE, drift_ppm_per_s=2.5 * (kind == "pluto")) as virtual:
        run = run_bench(virtual.bench, f=votes, g=-votes, record="air")
    rows, summary = run.reception.results, run.summary()
    assert summary["bursts_received"] == 150
    assert [device.locks for device in run.devices] == [1, 1, 1]
    assert np.mean(rows.f != votes[0]) == summary["error_rate"]["f"] < 0.01
    assert np.array_equal(replay("air").results.f, rows.f)


def test_a_voter_that_drops_out_is_locked_again(pluto_driver):
    with VirtualBench("pluto", profile=VOTE, seed=1) as virtual:
        virtual.emulators[2].radio.unplugged = (1.6, 1.8)
        run = run_bench(virtual.bench, bursts=200)
    assert [device.locks for device in run.devices] == [1, 2, 1]


def test_a_remote_device_needs_the_same_scheme(pluto_driver):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with VirtualBench("pluto", profile=SUMS) as virtual, ThreadPoolExecutor() as pool:
        near, far = virtual.bench.devices
        bench = replace(virtual.bench, devices=(near, BenchDevice(radio="remote")), listen=address)
        running = pool.submit(run_bench, bench, bursts=5, scheme=Twice())
        with pytest.raises(InputError, match="another scheme"):
            join(address, SUMS, 1, far)
        join(address, SUMS, 1, far, scheme=Twice())
        summary = running.result().summary()
    assert summary["bursts_received"] == 5
    assert summary["nmse_f_db"] < -10 and summary["predicted_db"] is None


def test_icc_carries_given_data(pluto_driver):
    link = replace(SUMS, scheme="icc")
    (f, g), data = readings(link, 3000), np.random.default_rng(0).integers(4, size=(2, 3000))
    with VirtualBench("pluto", profile=link, snr_db=30) as virtual:
        rows = run_bench(virtual.bench, f=f, g=g, inputs={"data": data}).reception.results
    assert np.mean(rows.extra["data"] != data.T) < 1e-3
    assert rms(rows.f - f.sum(axis=0)) < 0.3 * f.sum(axis=0).std()


def test_a_mistake_in_a_later_burst_ends_the_run(pluto_driver):
    def transmit(self, readings, device, rng):
        return Twice.transmit(self, readings, device, rng) / np.sign(readings["f"][:, None])

    f = np.full((2, 5000), 0.1)
    f[1, 4000] = 0
    with (
        VirtualBench("pluto", profile=SUMS) as virtual,
        pytest.raises(InputError, match="scheme twice: transmit returned NaN"),
    ):
        run_bench(virtual.bench, f=f, g=f, scheme=variant(transmit=transmit))


def test_transmit_and_receive_take_a_scheme(pluto_driver):
    link = replace(SUMS, devices=1)
    f, g = readings(link, 9600)
    with VirtualBench("pluto", profile=link, snr_db=35) as virtual:
        transmit(link, 0, f[0], g[0], to=virtual.bench.devices[0], scheme=Twice())
        rows = receive(link, virtual.bench.access_point, bursts=10, scheme=Twice()).results
    assert len(rows) == 9600
    assert rms(rows.extra["each"][:, 0] - f[0]) < 0.05
