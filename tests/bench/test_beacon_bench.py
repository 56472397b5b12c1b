"""Benches whose devices follow a beacon, on emulated radios through the real drivers."""

import json
import re
import subprocess
import sys
import threading
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from qotac_phy import BenchDevice, InputError, RadioError, doctor, load_bench, open_link, run_bench
from qotac_phy.bench.beacon.follower import Follower
from qotac_phy.bench.beacon.on_radio import FollowingRadio
from qotac_phy.bench.beacon.pool import FollowerProcess
from qotac_phy.emulation.medium import Medium
from qotac_phy.emulation.radio import PERFECT, Chain, Radio
from qotac_phy.emulation.virtual import READY_PROFILE, VirtualBench
from tests.support import ROOT, assert_calibrated, db, free_port, readings, rms, wait_until


def virtual_bench(kind="pluto", drift=0.05, **changes):
    profile = replace(READY_PROFILE, **changes)
    return VirtualBench(kind, profile=profile, ppm=25, drift_ppm_per_s=drift, beacon=True)


def test_a_rehearsal_comes_close_to_the_bound(qotac, kind):
    summary = json.loads(qotac("rehearse --timing beacon --bursts 30 --json", kind).out)
    assert summary["bursts_whole"] == 30
    assert abs(summary["nmse_f_db"] - summary["bound_db"]) < 2


@pytest.mark.parametrize(
    ("radio", "fault"), [(2, "overflow_times"), (2, "underflow_times"), (0, "underflow_times")]
)
def test_resend_delivers_every_row_after_lost_samples(pluto_driver, radio, fault):
    with virtual_bench() as virtual:
        f, g = readings(virtual.profile, 60 * 960)
        pending = [getattr(virtual.emulators[radio].radio, fault)]

        def lose_samples(run):
            if run.bursts_whole and pending:
                pending.pop().append(0)

        run = run_bench(replace(virtual.bench, resend=True), f=f, g=g, on_update=lose_samples)
    assert run.bursts_resent and run.bursts_whole == 60 and run.devices[1].locks == 2
    assert_calibrated(run.reception.results, f, g)


def test_a_device_leaves_and_comes_back_with_the_rows_that_are_due(kind):
    """Before it leaves, an underflow at the access point delays the time base by 1 ms."""
    with virtual_bench(kind, sample_rate=640e3, values_per_burst=2000) as virtual:
        f, g = readings(virtual.profile, 50 * 2000)
        access_point, _, device = (emulator.radio for emulator in virtual.emulators)

        def disturb(run):
            if run.bursts_whole and device.unplugged == (0, 0):
                access_point.start_delay_s, now = 0.001, virtual.medium.now
                access_point.underflow_times.append(now)
                device.unplugged = now + 0.7, now + 0.9

        run = run_bench(replace(virtual.bench, resend=True), f=f, g=g, on_update=disturb)
    assert run.bursts_whole == 50 and run.devices[1].locks >= 2
    assert_calibrated(run.reception.results, f, g)


def test_a_remote_device_tells_its_length_by_radio(pluto_driver, folder):
    Path("key").write_text("sixteen characters")
    with virtual_bench(drift=0) as virtual:
        f, g = readings(virtual.profile, 5000)
        virtual.write(folder)
        np.savetxt("d.csv", np.c_[f[1], g[1]], "%.6f", ",", header="f,g", comments="")
        own, other = virtual.bench.devices
        line = "-m qotac_phy follow profile.toml --device 1 --values d.csv --key-file key --json"
        command = [sys.executable, *line.split(), "--radio", other.radio]
        make_follower = partial(
            Follower,
            virtual.profile,
            0,
            np.stack([f[0], g[0]]),
            has_timestamps=False,
            key=b"sixteen characters",
        )
        bench = replace(virtual.bench, devices=(BenchDevice(radio="remote"),) * 2, key_file="key")
        with subprocess.Popen(command, stdout=subprocess.PIPE) as remote:
            try:
                wait_until(lambda: virtual.medium.now > 0)
                with closing(FollowerProcess(make_follower, own)):
                    run = run_bench(bench)
                status = json.loads(remote.communicate(timeout=60)[0])
            finally:
                remote.terminate()
    assert (run.bursts_sent, status["bursts_sent"], len(run.reception.results)) == (6, 6, 5000)
    assert status["crystal_ppm"] == pytest.approx(25, abs=0.3)
    assert_calibrated(run.reception.results, f, g)
    assert all(emulator.radio.tx.gain_db == -89.75 for emulator in virtual.emulators)


def test_a_non_coherent_scheme_follows_a_beacon(pluto_driver):
    vote = replace(READY_PROFILE.f, function="majority", range=(-1, 1))
    with virtual_bench(scheme="vote", f=vote, g=vote, values_per_burst=100) as virtual:
        f = np.tile(np.random.default_rng(0).choice([-1.0, 1.0], 4000), (2, 1))
        rows = run_bench(virtual.bench, f=f, g=-f).reception.results
    assert len(rows) == 4000 and np.mean(rows.f == f[0]) > 0.97


def test_a_pluto_switches_off_within_a_second_of_the_last_beacon(pluto_driver):
    class EnoughError(Exception):
        pass

    with virtual_bench() as virtual:
        access_point, device = (emulator.radio for emulator in virtual.emulators[:2])

        def watch(run):
            now = virtual.medium.now
            if run.bursts_whole and access_point.muted == (0, 0):
                assert device.tx.gain_db == -30
                access_point.muted = now, np.inf
            elif run.bursts_whole and device.tx.gain_db == -89.75:
                raise EnoughError

        ends = []
        original = virtual.medium.burst

        def note_end(radio, samples, start):
            if radio is device and samples.any():
                ends.append(start + len(samples) / 1e6)
            original(radio, samples, start)

        virtual.medium.burst = note_end
        with pytest.raises(EnoughError):
            run_bench(virtual.bench, bursts=1000, on_update=watch)
    assert 0 < max(ends) - access_point.muted[0] < 1


def test_doctor_checks_the_downlink(pluto_driver):
    with virtual_bench(drift=0) as virtual:
        bench = virtual.bench
        virtual.emulators[2].radio.receive_path = 0
        checks = doctor(
            bench.profile, [bench.access_point], bench.devices, seconds=0.2, timing="beacon"
        )
    found = {check.subject: check for check in checks}
    near, far = (device.radio for device in bench.devices)
    crystal_ppm = float(re.search(r"crystal (\S+) ppm", found[f"{near} downlink"].text)[1])
    assert crystal_ppm == pytest.approx(-25, abs=0.05)
    assert found[f"{near} duplex"].outcome == "ok"
    assert found[f"{bench.access_point.radio} duplex"].outcome == "ok"
    assert "hears no beacon" in found[f"{far} downlink"].text


def test_a_hackrf_is_refused(soapy_driver):
    with virtual_bench("hackrf") as virtual:
        follower = Follower(virtual.profile, 0, None, has_timestamps=True)
        with pytest.raises(RadioError, match=r"half duplex.*qotac join"):
            FollowingRadio(follower, virtual.bench.devices[0], threading.Event()).run()


@pytest.mark.slow
def test_a_devices_process_reports_why_it_failed():
    radio = BenchDevice(radio=f"pluto:ip:127.0.0.1:{free_port()}")
    process = FollowerProcess(lambda: Follower(READY_PROFILE, 0, None, has_timestamps=False), radio)
    with closing(process):
        wait_until(lambda: process.error)
        assert "needs downlink_frequency" in str(process.error)


def test_the_ready_file_loads_and_unfit_benches_are_refused(qotac):
    bench = load_bench(ROOT / "hardware/beacon-bench.toml")
    assert bench.profile == replace(READY_PROFILE, downlink_frequency=2.41e9)
    with pytest.raises(InputError, match="downlink_frequency"):
        replace(bench, profile=READY_PROFILE)
    with pytest.raises(InputError, match="precoding"):
        replace(bench, profile=replace(bench.profile, precoding="joint"))
    with pytest.raises(InputError, match="ip: address"):
        replace(bench, devices=(BenchDevice(radio="pluto:usb:1.2.3"), bench.devices[1]))
    with pytest.raises(InputError, match=r"half duplex.*qotac join"):
        replace(bench, devices=(BenchDevice(radio="soapy:driver=hackrf"), bench.devices[1]))
    with pytest.raises(InputError, match="cannot also be a device"):
        replace(bench, devices=(BenchDevice(radio=bench.access_point.radio), bench.devices[1]))
    with virtual_bench() as virtual, pytest.raises(InputError, match="federated learning"):
        open_link(virtual.bench).__enter__()
    assert qotac("rehearse two-plutos --timing beacon").refuses("its own transmitter")


@pytest.mark.parametrize(("spacing_hz", "level_db"), [(10e6, -38), (20e6, -56), (40e6, -68)])
def test_an_emulated_radio_hears_its_own_transmitter(spacing_hz, level_db):
    medium = Medium(1e-12)
    radio = medium.add(Radio(analogue=PERFECT, rx=Chain(frequency=2.45e9 - spacing_hz)))
    medium.start_receiving(radio)
    medium.burst(radio, np.ones(2000, np.complex64), 0)
    assert db(rms(medium.receive(radio, 1, 1000, 0)[0]) ** 2) == pytest.approx(level_db, abs=0.1)
