"""Signals, full disks and locked files: nothing is lost, and the message says where it is."""

import errno
import json
import multiprocessing
import os
import resource
import shlex
import signal
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from qotac_phy import Channel, InputError, load_bench, load_profile, replay, simulate, sweep
from qotac_phy.cli import console
from qotac_phy.dsp import Block
from qotac_phy.experiments import workers
from qotac_phy.files.recordings.recording import live_recording
from qotac_phy.runs.collect import collecting
from qotac_phy.runs.interrupt import stop_requests
from tests.support import ROOT, over_air, profile, readings, wait_until, waveforms

pytestmark = pytest.mark.usefixtures("usual_signals")

# A combiner that sends a signal to its own process when it is called.
COMBINER = """
import signal
calls = []
def mine(H, noise_variance, c):
    calls.append(H)
    if len(calls) == {call}:
        for _ in range({times}):
            signal.raise_signal({number})
    return (H @ c[..., None])[..., 0] / H.shape[1]
"""


def hidden_files():
    return [path.name for path in Path().glob(".*")]


def table(name):
    return np.genfromtxt(name, delimiter=",", names=True)


@contextmanager
def disk_that_fills_at(size):
    """A write that crosses this size is cut short, and the next one fails, as on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.slow
@pytest.mark.parametrize("line", ["replay air", "simulate link.toml --bursts 400 --record air"])
@pytest.mark.parametrize(
    ("number", "times"), [(signal.SIGINT, 1), (signal.SIGTERM, 1), (signal.SIGHUP, 2)]
)
def test_an_interrupted_run_keeps_its_rows(qotac, line, number, times):
    def matched(H, noise_variance, c):
        return (H @ c[..., None])[..., 0] / H.shape[1]

    whole = simulate(load_profile("link.toml"), bursts=400, record="air", combiner=matched).results
    recorded = Path("air.sigmf-meta").read_text()
    Path("r.csv").write_text("earlier")
    Path("mine.py").write_text(COMBINER.format(call=1, number=int(number), times=times))
    outcome = qotac(line, "--out", "r.csv", "--combiner", "mine.py:mine")
    assert outcome.status == 130
    assert "r.partial.csv" in outcome.err
    rows = table("r.partial.csv")
    assert 0 < len(rows) < len(whole)
    assert rows["f"] == pytest.approx(whole.f[: len(rows)], abs=1e-3)
    assert (Path("r.csv").read_text(), Path("air.sigmf-meta").read_text()) == ("earlier", recorded)
    assert hidden_files() == []


def test_a_terminated_transmit_leaves_no_scratch_file(folder):
    line = "transmit link.toml --device 0 --values - --to sent.sigmf-meta"
    command = [sys.executable, "-m", "qotac_phy", *line.split()]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as process:
        process.stdin.write(b"1,1\n" * 100)
        process.stdin.flush()
        try:
            wait_until(hidden_files)
        finally:
            process.send_signal(signal.SIGHUP)
        assert process.wait() == 130
    assert hidden_files() == []


def test_under_nohup_a_closed_terminal_ends_nothing():
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        with stop_requests() as stop:
            signal.raise_signal(signal.SIGHUP)
        assert not stop.is_set()
    finally:
        signal.signal(signal.SIGHUP, before)


@pytest.mark.parametrize("room_for_metadata", [True, False])
def test_a_live_recording_on_a_full_disk_replays(folder, room_for_metadata):
    link = profile(values_per_burst=100)
    samples = over_air(waveforms(link, *readings(link, 2000)))
    step, block_bytes = samples.shape[1] // 4, samples.shape[1] // 4 * 16
    with ExitStack() as disk, pytest.raises(OSError), live_recording("air", link, 2) as recording:
        disk.enter_context(disk_that_fills_at(2 * block_bytes + 1001))
        try:
            for start in range(0, samples.shape[1], step):
                recording.write(Block(samples[:, start : start + step], start), 2.45e9)
        finally:
            disk.enter_context(disk_that_fills_at(10**6 if room_for_metadata else 100))
    assert Path("air.sigmf-data").stat().st_size == 2 * block_bytes
    has_hash = "core:sha512" in json.loads(Path("air.sigmf-meta").read_text())["global"]
    assert has_hash == room_for_metadata
    assert replay("air").bursts_received >= 9


@pytest.mark.parametrize("suffix", [".csv", ".jsonl", ".npy"])
def test_live_rows_on_a_full_disk_end_with_a_whole_burst(folder, suffix):
    bursts = simulate(load_profile("link.toml"), bursts=20).bursts
    out = Path("r" + suffix)
    with pytest.raises(OSError), collecting(out, None, live=True) as collector:
        collector.add(bursts[:1])
        with disk_that_fills_at(int(3.5 * out.stat().st_size)):
            collector.add(bursts[1:])
    if suffix == ".npy":
        assert len(np.load(out)) == 300
    else:
        assert out.read_text().count("\n") == 300 + (suffix == ".csv")
        assert out.read_text().endswith("\n")


@pytest.mark.parametrize("size", [50, 30_000, None])
def test_a_mat_file_on_a_full_disk_gives_one_error(qotac, size, monkeypatch, tmp_path):
    """The rows go through a temporary file, so either that file or the result may fail."""
    line = "simulate link.toml --bursts 9 --out r.mat"
    assert qotac(line).status == 0
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    if size is None:
        Path("r.mat").unlink()
        Path("r.mat").symlink_to("/dev/full")
        outcome = qotac(line)
        assert len(np.load(outcome.err.split("Its rows are in ")[1].split()[0])) == 900
        assert "error: r.mat: No space left" in outcome.err
    else:
        earlier = Path("r.mat").read_bytes()
        with disk_that_fills_at(size):
            outcome = qotac(line)
        assert Path("r.mat").read_bytes() == earlier
    assert outcome.status == 2
    assert hidden_files() == []


@pytest.mark.parametrize("locked", ["r.csv", "r.jsonl"])
def test_a_file_that_is_open_on_windows_loses_no_result(qotac, monkeypatch, locked):
    def replace(source, target, original=os.replace):
        if Path(target).name == locked:
            raise PermissionError(errno.EACCES, "Access is denied", str(source))
        original(source, target)

    Path(locked).write_text("open in Excel")
    monkeypatch.setattr(os, "replace", replace)
    capture = ROOT / "captures/two-devices/simulated"
    outcome = qotac("replay --out r.csv --reports r.jsonl", capture)
    assert outcome.status == 2
    assert f"{locked}: cannot be replaced" in outcome.err
    assert "r.new.csv" in outcome.err
    assert len(table("r.new.csv")) == 2500
    assert Path(locked).read_text() == "open in Excel"


@pytest.mark.parametrize("name", ["mine.py", "mine.txt", "neighbour.py"])
def test_no_output_replaces_a_users_code(qotac, name):
    code = COMBINER.format(call=0, number=0, times=0)
    for file in ("mine.py", "mine.txt", "neighbour.py"):
        Path(file).write_text(code)
    combiner = f"{name.replace('neighbour', 'mine')}:mine"
    capture = ROOT / "captures/two-devices/simulated"
    assert qotac("replay --combiner", combiner, "--reports", name, capture).refuses(name)
    assert Path(name).read_text() == code


def test_a_control_character_in_a_column_name_gives_a_valid_svg(qotac):
    Path("v.csv").write_text("a\x01b,g\n" + "1,1\n2,1\n" * 5)
    line = "simulate link.toml --values v.csv --values v.csv --plot p.svg --columns"
    assert qotac(line, "a\x01b,g").status == 0
    ElementTree.parse("p.svg")
    assert r"a\x01b" in Path("p.svg").read_text()


@pytest.mark.parametrize("path", [r"C:\Users\me\a.csv", r"C:\temp\new.csv", r"data\device0.csv"])
def test_a_windows_path_in_double_quotes_gets_advice(qotac, path):
    qotac("init new")
    bench = Path("new/bench.toml")
    text = bench.read_text()
    bench.write_text(text.replace("device0.csv", path))
    with pytest.raises(InputError, match="single quotes"):
        load_bench(bench)
    bench.write_text(text.replace('"device0.csv"', f"'{path}'"))
    assert load_bench(bench).devices[0].values.endswith(path)


def test_a_suggested_command_suits_cmd_exe(monkeypatch):
    words = ["qotac", "replay", r"C:\my data\a&b.raw", "--rate", "2e6"]
    assert shlex.split(console.shell_command(words)) == words
    monkeypatch.setattr(console, "on_windows", lambda: True)
    assert console.shell_command(words) == r'qotac replay "C:\my data\a&b.raw" --rate 2e6'


@pytest.mark.slow
def test_a_sweep_runs_on_spawned_workers_and_asks_windows_for_at_most_61(monkeypatch):
    def windows_pool(count, **options):
        assert count <= 61
        return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), **options)

    run = partial(sweep, profile(), Channel(), {"snr_db": [10]}, model="ideal", trials=4)
    forked = run(workers=1)
    monkeypatch.setattr(workers, "ProcessPoolExecutor", windows_pool)
    monkeypatch.setattr(workers, "on_windows", lambda: True)
    assert run(workers=100) == forked


# A combiner that works in the sweep's own process, and never returns in a worker.
STUCK_IN_A_WORKER = """
import multiprocessing, pathlib, time
def mine(H, noise_variance, c):
    if multiprocessing.parent_process():
        pathlib.Path("started").touch()
        time.sleep(3600)
    return (H @ c[..., None])[..., 0]
"""


@pytest.mark.slow
def test_an_interrupted_sweep_does_not_wait_for_its_workers(folder):
    Path("mine.py").write_text(STUCK_IN_A_WORKER)
    line = "sweep --vary snr_db=0:30:5 --model ideal --combiner mine.py:mine --out t.csv"
    command = [sys.executable, "-m", "qotac_phy", *line.split()]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            wait_until(Path("started").exists)
            process.send_signal(signal.SIGINT)
            message = process.communicate(timeout=120)[1]
        finally:
            process.kill()
    assert process.returncode == 130
    assert "Traceback" not in message
