"""The real driver stacks, against emulated radios on 127.0.0.1."""

import json
import re
import signal
import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from qotac_phy import RadioError, doctor, receive, replay, transmit
from qotac_phy.dsp import Block
from qotac_phy.emulation.radio import PERFECT, Chain
from qotac_phy.emulation.virtual import VirtualBench
from qotac_phy.radio import pluto, soapy
from qotac_phy.radio.base import Source
from qotac_phy.radio.connect import open_sink
from qotac_phy.radio.reader import ReadAhead
from tests.support import assert_calibrated, profile, readings, rms, wait_until, waveforms

LINK = profile(1, values_per_burst=100)
F, G = readings(LINK, 6000)


@pytest.fixture
def virtual(kind, folder):
    with VirtualBench(kind, profile=LINK, snr_db=30) as bench:
        bench.write(folder)
        yield bench


def receiving(virtual, options):
    return f"receive profile.toml --from {virtual.bench.access_point.radio} --gain 30 {options}"


def put_on_air(virtual):
    """The device's 60 bursts, without its driver."""
    radio = virtual.emulators[1].radio
    radio.tx = Chain(rate=LINK.sample_rate)
    virtual.medium.burst(radio, waveforms(LINK, F, G).ravel(), 0.002)


def is_quiet(emulator):
    if hasattr(emulator, "last_sample"):
        return emulator.last_sample == 0
    return emulator.radio.tx.gain_db == -89.75 and not emulator.open_buffers


def test_transmit_receive_and_record(qotac, virtual):
    np.save("values.npy", np.column_stack([F[0], G[0]]))
    ours = virtual.bench.devices[0]
    line = "transmit profile.toml --device 0 --values values.npy --gain"
    assert qotac(line, ours.gain_db, "--to", ours.radio).status == 0
    assert is_quiet(virtual.emulators[1])
    assert qotac(receiving(virtual, "--bursts 60 --out r.npy --record air")).status == 0
    rows = np.load("r.npy")
    assert rows["index"].tolist() == list(range(6000))
    assert rms(rows["f"] - F[0]) < 1
    assert not rows["flagged"].any()
    np.testing.assert_array_equal(replay("air").results.f, rows["f"])
    assert qotac(receiving(virtual, "--record air")).refuses("never replaces")


def test_lost_samples_are_counted_and_shift_no_row(virtual, caplog):
    put_on_air(virtual)
    virtual.emulators[0].radio.slip_times = [0.01]
    reception = receive(LINK, virtual.bench.access_point, seconds=0.1)
    assert reception.lost_samples in (6000, 32768)
    assert "1 overflow" in caplog.text
    assert reception.bursts_missing >= 4
    assert_calibrated(reception.results, F, G)


def test_a_pulled_cable_leaves_valid_files_and_the_earlier_result(qotac, virtual):
    put_on_air(virtual)
    virtual.emulators[0].radio.unplugged = (0.02, 9)
    Path("r.csv").write_text("earlier")
    outcome = qotac(receiving(virtual, "--out r.csv --record air"))
    assert outcome.status == 1
    assert "check the cable" in outcome.err
    assert Path("r.csv").read_text() == "earlier"
    rows = np.genfromtxt("r.partial.csv", delimiter=",", names=True)
    assert len(rows) >= 1000
    np.testing.assert_array_equal(replay("air").results.f, rows["f"])


@pytest.mark.usefixtures("usual_signals")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_stopping_a_receiver_leaves_valid_files(virtual, number):
    put_on_air(virtual)
    line = receiving(virtual, "--out r.npy --record air")
    with subprocess.Popen([sys.executable, "-m", "qotac_phy", *line.split()]) as process:
        try:
            wait_until(Path("r.npy").exists)
        finally:
            process.send_signal(number)
    assert process.returncode == 0
    assert "core:sha512" in json.loads(Path("air.sigmf-meta").read_text())["global"]
    np.testing.assert_array_equal(replay("air").results.f, np.load("r.npy")["f"])


def test_stopping_a_transmitter_leaves_it_quiet(virtual):
    line = f"transmit profile.toml --device 0 --values - --to {virtual.bench.devices[0].radio}"
    command = [sys.executable, "-m", "qotac_phy", *line.split()]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdin.write(b"1,1\n" * 100)
        process.stdin.flush()
        try:
            wait_until(lambda: virtual.emulators[1].radio.segments)
        finally:
            process.terminate()
        assert b"Traceback" not in process.stderr.read()
    assert is_quiet(virtual.emulators[1])


def test_an_error_in_mid_stream_leaves_the_transmitter_quiet(virtual):
    virtual.emulators[1].radio.analogue = PERFECT
    with pytest.raises(KeyError), open_sink(virtual.bench.devices[0], LINK) as sink:
        sink.write(np.full(400000, 0.5, np.complex64))
        raise KeyError
    assert np.abs(virtual.emulators[1].radio.segments[0].samples) == pytest.approx(0.5, abs=1e-3)
    assert is_quiet(virtual.emulators[1])


@pytest.mark.parametrize(
    ("link", "settings", "message"),
    [
        ({"sample_rate": 3e5}, {}, r"300000 samples/s.* takes 0\.\d+ to (61.44|32) MS/s"),
        ({"center_frequency": 1e7}, {}, "10000000 Hz.* takes (325 to 3800|70 to 6000) MHz"),
        ({}, {"gain_db": 99}, "gain of 99"),
        ({}, {"antennas": 3}, "channel"),
        ({}, {"antenna": "LNAW"}, "LNAW"),
    ],
)
def test_a_setting_that_is_refused_rounded_or_ignored_is_an_error(virtual, link, settings, message):
    with pytest.raises(RadioError, match=message):
        receive(
            replace(LINK, **link), replace(virtual.bench.access_point, **settings), seconds=0.01
        )


def test_timed_bursts_go_out_at_their_time(soapy_driver):
    with VirtualBench("soapy", profile=LINK) as virtual:
        device = replace(virtual.bench.devices[0], time_source=None)
        radio = virtual.emulators[1].radio
        with open_sink(device, LINK) as sink:
            now_ns = sink.time_ns()
            sink.write_at(np.ones(100, np.complex64), now_ns - 10**6)
            assert (sink.slips, radio.segments) == (1, [])
        transmit(LINK, 0, F[0, :100], G[0, :100], to=device, at_s=now_ns / 1e9 + 0.05)
        assert radio.segments[0].start == pytest.approx(0.05, abs=1e-6)
        with pytest.raises(RadioError, match="already past"):
            transmit(LINK, 0, F[0], G[0], to=device, at_s=0)


def test_doctor_says_how_to_fix_each_fault(qotac, virtual):
    out = qotac("doctor bench.toml --seconds 0.05").out
    assert "receives on 2 channel(s)" in out
    assert 0 < float(re.search(r"this host: sustains a duty of about ([\d.]+)", out)[1]) <= 0.9
    virtual.emulators[0].radio.slip_times = [virtual.medium.now + 0.01]
    virtual.emulators[1].radio.unplugged = (0, 99)
    loud = replace(virtual.bench.access_point, gain_db=71, time_source=None)
    checks = doctor(LINK, [loud], virtual.bench.devices, seconds=0.05)
    faults = " ".join(check.text for check in checks if check.outcome == "fault")
    for fix in ("Lower sample_rate", "Lower the gain", "check the cable"):
        assert fix in faults


@pytest.mark.parametrize(
    ("module", "driver", "words"),
    [("iio", pluto, "install.*pyadi-iio"), ("SoapySDR", soapy, "install.*soapysdr-module")],
)
def test_a_missing_driver_gives_its_install_command(monkeypatch, module, driver, words):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(RadioError, match=words):
        driver.load_driver()


def test_a_mismatched_libiio_is_recognised(qotac, folder, monkeypatch):
    Path("iio.py").write_text(f"raise AttributeError('{'/a/long/path' * 9}: undefined symbol: x')")
    monkeypatch.delitem(sys.modules, "iio", raising=False)
    monkeypatch.syspath_prepend(folder)
    out = qotac("doctor").out
    assert "not the version that pylibiio needs" in out
    assert "undefined symbol: x" in out


def test_reading_never_waits_for_decoding():
    class Counter(Source):
        antennas, position, closed = 1, 0, threading.Event()

        def read(self):
            if self.position == 1000:
                raise RadioError("the end")
            self.position += 10
            return Block(np.zeros((1, 10)), self.position - 10)

        def close(self):
            self.closed.set()

    with ReadAhead(source := Counter(), backlog_samples=300) as ahead:
        assert source.closed.wait(30)
        assert (ahead.read().end, ahead.lost_samples, ahead.overflows) == (300, 700, 1)
        with pytest.raises(RadioError, match="the end"):
            ahead.read()
