"""However a program ends, its radios must be silent afterwards."""

import os
import signal
import subprocess
import sys
from dataclasses import replace

import pytest

from qotac_phy import processes, run_bench
from qotac_phy.bench import device_pool, worker
from qotac_phy.bench.messages import Request
from qotac_phy.emulation.virtual import VirtualBench
from tests.support import assert_calibrated, readings, wait_until

pytestmark = pytest.mark.usefixtures("pluto_driver", "usual_signals")

SILENT_DB = -89.75


def gains(virtual):
    return [emulator.radio.tx.gain_db for emulator in virtual.emulators]


@pytest.fixture
def launched(monkeypatch):
    """Give each device its own process, also in lockstep, and list the processes."""
    found = []

    def start(*arguments, **streams):
        found.append(processes.start_detached(*arguments, **streams))
        return found[-1]

    monkeypatch.setattr(device_pool, "needs_process", lambda bench, device: True)
    monkeypatch.setattr(worker, "start_detached", start)
    return found


# A terminal that closes sends SIGHUP to the whole process group. Windows ends a program without
# running its handlers to the end, which is what SIGKILL does here.
@pytest.mark.parametrize("own_processes", [False, True])
@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGKILL])
def test_a_bench_that_is_ended_from_outside_is_silenced(folder, number, own_processes):
    code = (
        "from qotac_phy import load_bench, run_bench\n"
        "from qotac_phy.bench import device_pool\n"
        f"device_pool.needs_process = lambda bench, device: {own_processes}\n"
        "run_bench(load_bench('bench.toml'), bursts=10**6)"
    )
    with VirtualBench("pluto") as virtual:
        virtual.write(folder)
        with subprocess.Popen([sys.executable, "-c", code], start_new_session=True) as bench:
            try:
                wait_until(lambda: all(e.radio.stream_end for e in virtual.emulators[1:]))
                assert gains(virtual) == [SILENT_DB, -30, -30]
            finally:
                os.killpg(bench.pid, number)
        wait_until(lambda: gains(virtual) == [SILENT_DB] * 3)


def test_a_device_whose_process_dies_is_restarted_and_locked_again(launched, caplog):
    def kill_once(run):
        if run.reception.bursts_received and len(launched) == 2:
            launched[1].kill()

    with VirtualBench("pluto", seed=1) as virtual:
        f, g = readings(virtual.profile, 60 * 960)
        run = run_bench(replace(virtual.bench, resend=True), f=f, g=g, on_update=kill_once)
        assert gains(virtual) == [SILENT_DB] * 3
    assert "process ended with status -9" in caplog.text
    assert [device.locks for device in run.devices] == [1, 2]
    assert run.bursts_whole == 60
    assert_calibrated(run.reception.results, f, g)


def test_a_bench_that_ends_before_the_restart_silences_the_radio_and_exits_1(
    qotac, folder, launched, monkeypatch
):
    exchange = device_pool.DevicePool.exchange

    def kill_at_the_first_data(pool, now):
        if pool.controllers[1].public_state.bursts_heard:
            launched[1].kill()
        exchange(pool, now)

    monkeypatch.setattr(device_pool.DevicePool, "exchange", kill_at_the_first_data)
    with VirtualBench("pluto", seed=1) as virtual:
        outcome = qotac("bench --bursts 25", virtual.write(folder))
        assert gains(virtual) == [SILENT_DB] * 3
    assert len(launched) == 2
    assert outcome.status == 1
    assert "device 1 lost its lock, and most bursts are incomplete" in outcome.err


def test_a_restart_does_not_hold_up_the_bench(launched):
    with VirtualBench("pluto") as virtual:
        node = worker.NodeProcess(virtual.profile, 0, virtual.bench.devices[0], None)

        def state(**request):
            node.send(Request(**request))
            return node.receive().state

        try:
            assert state() == "idle"
            launched[0].kill()
            assert state() == state(start="free") == "failed"
            launched[1].send_signal(signal.SIGSTOP)
            assert state(start="free") == "failed"
            launched[1].send_signal(signal.SIGCONT)
            wait_until(lambda: state() == "idle")
        finally:
            node.close()
    assert len(launched) == 2


@pytest.mark.parametrize("may_leave_job", [False, True])
def test_on_windows_a_child_gets_its_own_console(monkeypatch, may_leave_job):
    """The flags are CREATE_NO_WINDOW, CREATE_NEW_PROCESS_GROUP and CREATE_BREAKAWAY_FROM_JOB."""

    def popen(command, creationflags, stdin, env):
        if creationflags & 0x01000000 and not may_leave_job:
            raise PermissionError(13, "Access is denied")
        return creationflags

    monkeypatch.setattr(processes, "on_windows", lambda: True)
    monkeypatch.setattr(subprocess, "Popen", popen)
    assert processes.start_detached("module") == 0x08000200 + 0x01000000 * may_leave_job
