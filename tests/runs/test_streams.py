"""Samples through ZeroMQ sockets and pipes. Every peer is started here, on 127.0.0.1."""

import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import zmq
from scipy.signal import resample_poly

from qotac_phy import (
    RadioSettings,
    Transmitter,
    load_profile,
    open_capture,
    receive,
    replay,
    transmit,
)
from qotac_phy.radio import zeromq
from qotac_phy.radio.connect import open_sink, open_source
from qotac_phy.runs.warm_up import warm_up
from tests.support import (
    assert_calibrated,
    free_port,
    over_air,
    profile,
    readings,
    wait_until,
    waveforms,
)

LINK = profile(values_per_burst=100)
F, G = readings(LINK, 300)
ANTENNAS = over_air(waveforms(LINK, F, G))
# The length of the stream up to the last sample of its last burst.
LAST_SAMPLE = ANTENNAS.shape[1] - 200 - 64


@pytest.fixture
def context():
    context = zmq.Context()
    yield context
    context.destroy(0)


@pytest.fixture
def sender(context):
    """A bound PUSH socket, and its address as a radio."""
    push = context.socket(zmq.PUSH)
    push.sndtimeo = 30_000
    return push, f"zmq:tcp://127.0.0.1:{push.bind_to_random_port('tcp://127.0.0.1')}"


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(zeromq, "PATIENCE_S", 0.1)


def connected(context, radio):
    pull = context.socket(zmq.PULL)
    pull.rcvtimeo, pull.rcvhwm = 30_000, 1
    pull.connect(radio.removeprefix("zmq:"))
    return pull


@pytest.mark.slow
@pytest.mark.parametrize("message_bytes", [13, 4096, 10**7])
def test_messages_of_any_length_give_all_rows(sender, message_bytes):
    """The stream stays open, and pauses at the very end of its last burst."""
    (push, radio), data = sender, ANTENNAS[:, :LAST_SAMPLE].T.tobytes()
    warm_up(LINK)
    with ThreadPoolExecutor() as pool:
        settings = RadioSettings(radio=radio, antennas=2)
        run = pool.submit(receive, LINK, settings, bursts=3, seconds=60)
        for first in range(0, len(data), message_bytes):
            push.send(data[first : first + message_bytes])
        rows = run.result().results
    assert rows.index.tolist() == list(range(300))
    assert not rows.flagged.any()
    assert_calibrated(rows, F, G)


def test_a_sender_that_is_silent_or_gone_gives_a_warning(sender, impatient, caplog):
    push, radio = sender
    with open_source(RadioSettings(radio=radio), LINK) as source:
        wait_until(lambda: source.read() and "no samples arrive" in caplog.text)
        push.send(np.ones(3, np.complex64).tobytes() + b"cut")
        wait_until(lambda: source.read().end == 3)
        push.close(0)
        wait_until(lambda: source.read() and "no sender is at this address" in caplog.text)
        assert "has disconnected" in caplog.text
        assert source.read().position > 3, "a new sender's samples must follow a gap"


def test_transmit_waits_for_its_receiver_and_loses_nothing(context, impatient, caplog, tmp_path):
    radio = f"zmq:tcp://127.0.0.1:{free_port()}"
    transmit(LINK, 1, F[1], G[1], to=tmp_path / "sent.sigmf-meta")
    expected, data = (tmp_path / "sent.sigmf-data").read_bytes(), b""
    with ThreadPoolExecutor() as pool:
        run = pool.submit(transmit, LINK, 1, F[1], G[1], to=radio)
        wait_until(lambda: "no receiver is connected" in caplog.text or run.done())
        pull = connected(context, radio)
        while len(data) < len(expected):
            data += pull.recv()
        assert run.result() == 3
    assert data == expected


def test_a_slow_receiver_holds_the_sender_back(context, impatient, caplog):
    radio, written, pieces = f"zmq:tcp://127.0.0.1:{free_port()}", [], 128

    def send(sink):
        for _ in range(pieces):
            sink.write(np.ones(2**16, np.complex64))
            written.append(True)

    with open_sink(RadioSettings(radio=radio), LINK) as sink, ThreadPoolExecutor() as pool:
        slow, run = connected(context, radio), pool.submit(send, sink)
        wait_until(lambda: "more slowly than real time" in caplog.text or run.done())
        held_back_at = len(written)
        slow.close(0)
        wait_until(lambda: "queued samples are lost" in caplog.text or run.done())
        fast = connected(context, radio)
        while not run.done():
            fast.poll(10) and fast.recv()
        run.result()
    assert held_back_at < pieces / 2
    assert "queued samples are lost" in caplog.text


def test_bad_addresses_are_refused(qotac):
    Path("v.csv").write_text("f,g\n1,1\n")
    send = "transmit link.toml --device 0 --values v.csv --to"
    for address in "zmq:", "zmq:tcp://:5555", "zmq:tcp://127.0.0.1", "zmq:tcp://127.0.0.1:99999":
        done = qotac(send, address)
        assert done.status == 2 and "zmq:tcp://127.0.0.1:PORT" in done.err
    with socket.create_server(("127.0.0.1", 0)) as taken:
        radio = f"zmq:tcp://127.0.0.1:{taken.getsockname()[1]}"
        assert "in use" in qotac(send, radio).err
        assert "has no gain" in qotac(send, radio, "--gain", 3).err


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_raw_targets_get_the_samples_of_a_recording(qotac):
    Path("v.csv").write_text("f,g\n" + "20,1\n" * 150)
    send = "transmit link.toml --device 0 --values v.csv --to"
    assert qotac(send, "a.sigmf-meta").status == qotac(send, "a.cf32").status == 0
    expected = Path("a.sigmf-data").read_bytes()
    assert Path("a.cf32").read_bytes() == expected
    os.mkfifo("pipe")
    with ThreadPoolExecutor() as pool:
        piped = pool.submit(Path("pipe").read_bytes)
        assert qotac(send, "pipe").status == 0
        assert piped.result() == expected
    command = [sys.executable, "-m", "qotac_phy", *send.split(), "-"]
    assert subprocess.check_output(command) == expected
    first = Transmitter(load_profile("link.toml"), 0).burst([20] * 100, [1] * 100)
    np.testing.assert_allclose(np.frombuffer(expected, "<c8")[: len(first)], first, atol=1e-6)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
@pytest.mark.parametrize("frequency", [None, LINK.center_frequency + 1])
def test_a_pipe_gives_its_rows_while_it_is_open(tmp_path, frequency):
    """The pipe pauses inside a sample of the second burst, and again at the end of the third."""
    pipe, out = tmp_path / "pipe", tmp_path / "rows.csv"
    os.mkfifo(pipe)
    warm_up(LINK)
    data = ANTENNAS.T.tobytes()
    middle, last = len(data) // 2 + 3, LAST_SAMPLE * 16

    def decode():
        capture = open_capture(pipe, format="cf32", channels=2, center_frequency=frequency)
        return replay(capture, LINK, out=out)

    def rows_written():
        return out.read_text().count("\n") - 1 if out.exists() else 0

    with ThreadPoolExecutor() as pool:
        run = pool.submit(decode)
        with pipe.open("wb", buffering=0) as stream:
            stream.write(data[:middle])
            wait_until(lambda: rows_written() == 100 or run.done())
            time.sleep(0.3)
            stream.write(data[middle:last])
            wait_until(lambda: rows_written() == 300 or run.done())
            stream.write(data[last:])
        assert run.result().describe() == "300 rows from 3 bursts"
    rows = np.genfromtxt(out, delimiter=",", names=True)
    assert np.all(np.abs(rows["f"] - F.mean(axis=0)) < 6 * rows["f_std"])


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_at_another_sample_rate_gives_its_rows_while_it_is_open(tmp_path):
    pipe, out = tmp_path / "pipe", tmp_path / "rows.csv"
    os.mkfifo(pipe)
    warm_up(LINK)
    samples = resample_poly(np.pad(ANTENNAS, ((0, 0), (0, 2000))), 2, 1, axis=1)

    def decode():
        capture = open_capture(pipe, format="cf32", channels=2, sample_rate=2 * LINK.sample_rate)
        return replay(capture, LINK, out=out)

    with ThreadPoolExecutor() as pool:
        run = pool.submit(decode)
        with pipe.open("wb", buffering=0) as stream:
            stream.write(samples.T.astype("<c8").tobytes())
            wait_until(lambda: run.done() or (out.exists() and out.read_text().count("\n") == 301))
        assert run.result().describe() == "300 rows from 3 bursts"
