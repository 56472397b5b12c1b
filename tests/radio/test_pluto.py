"""The Pluto driver against the emulated Pluto. These tests hold for libiio 0.x and 1.x alike."""

import re
import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest

from qotac_phy import (
    BenchDevice,
    InputError,
    RadioError,
    RadioSettings,
    receive,
    run_bench,
    transmit,
)
from qotac_phy.emulation.virtual import VirtualBench
from qotac_phy.radio import advice, pluto
from qotac_phy.radio.connect import open_sink, open_source
from tests.support import profile, readings

LINK = profile(1, values_per_burst=100, sample_rate=1e6)
F, G = readings(LINK, 2000)
PHY, TX, RX = "iio:device0", "iio:device1", "iio:device2"
ZEROS = np.zeros(2**15, np.complex64)

pytestmark = pytest.mark.usefixtures("pluto_driver")


@pytest.fixture
def virtual():
    with VirtualBench("pluto", profile=LINK, snr_db=30, ppm=0) as bench:
        yield bench


def lose_error_numbers(monkeypatch, owner, name):
    """Make a call fail as it does with libiio 0.x on Windows, where the error number is 0."""
    original = getattr(owner, name)

    def call(*arguments, **keys):
        try:
            return original(*arguments, **keys)
        except OSError:
            pass
        raise OSError(0, "The operation completed successfully.")

    monkeypatch.setattr(owner, name, call)


def test_what_a_pluto_keeps_from_before_is_undone():
    with VirtualBench("pluto", seed=1) as virtual:
        for emulator in virtual.emulators:
            emulator.attributes |= {
                (PHY, "OUTPUT", "altvoltage0", "powerdown"): "1",
                (PHY, "OUTPUT", "altvoltage1", "powerdown"): "1",
                (PHY, "ensm_mode"): "sleep",
                (PHY, "DEBUG", "loopback"): "1",
                (RX, "INPUT", "voltage0", "sampling_frequency"): "8",
                (TX, "OUTPUT", "voltage0", "sampling_frequency"): "8",
            }
            emulator.apply()
        summary = run_bench(virtual.bench, bursts=30).summary()
    assert summary["bursts_whole"] == 30
    assert summary["nmse_f_db"] < virtual.bound_db + 1.5
    assert virtual.emulators[0].radio.tx.gain_db == -89.75
    assert virtual.emulators[1].gains_while_tuned[0] == -89.75


def test_a_deep_queue_from_an_earlier_program_loses_no_burst():
    with VirtualBench("pluto", profile=LINK, snr_db=30, ppm=0, real_time=True) as virtual:
        device = virtual.emulators[1]
        device.kernel_buffers[TX] = 40
        with open_sink(virtual.bench.devices[0], LINK) as sink:
            sink.write(np.full(10 * 2**14, 0.1, np.complex64))
            sink.drain()
            # What is still to be sent when the buffer closes would be dropped.
            now = device.radio.crystal.local(virtual.medium.now)
            ends = [s.start + len(s.samples) / LINK.sample_rate for s in device.radio.segments]
            assert max(ends, default=0) <= now + device.radio.start_delay_s


def test_a_file_arrives_whole(virtual):
    assert transmit(LINK, 0, F[0], G[0], to=virtual.bench.devices[0]) == 20
    rows = receive(LINK, virtual.bench.access_point, seconds=0.2).results
    assert rows.index.tolist() == list(range(2000))


@pytest.mark.parametrize("windows", [False, True])
def test_receiving_leaves_a_transmission_on_the_same_pluto_alone(virtual, windows, monkeypatch):
    if windows:
        lose_error_numbers(monkeypatch, pluto, "open_buffer")
    radio, emulator = virtual.bench.access_point, virtual.emulators[0]
    with open_sink(replace(radio, gain_db=-20), LINK) as sink:
        sink.write(ZEROS)
        with open_source(radio, LINK):
            assert emulator.radio.tx.gain_db == -20
        with pytest.raises(RadioError, match="transmitting on it at another sample rate"):
            open_source(radio, replace(LINK, sample_rate=2e6))
        with pytest.raises(RadioError, match="can be only one device"):
            open_sink(replace(radio, gain_db=-20, channel=1), LINK)
        assert emulator.radio.tx.gain_db == -20
    assert emulator.rates_while_streaming == []


def test_transmitting_leaves_the_clock_of_a_receiving_pluto_alone(virtual):
    radio = virtual.bench.access_point
    with open_source(radio, LINK) as source:
        source.read()
        with open_sink(replace(radio, gain_db=-20, channel=1), LINK):
            assert virtual.emulators[0].radio.tx.gain_db == -20
    assert virtual.emulators[0].rates_while_streaming == []


@pytest.mark.parametrize(
    ("board", "chip", "words"),
    [
        ("Rev.B", "ad9363a", "has no second channel$"),
        ("Rev.C", "ad9363a", "fw_setenv mode 2r2t$"),
        ("Rev.C", "ad9364", "undoes 2r2t, so first run: fw_setenv attr_val ad9361$"),
    ],
)
def test_the_advice_for_a_second_channel_fits_the_board(virtual, board, chip, words):
    emulator = virtual.emulators[1]
    emulator.identity = {"hw_model": f"Analog Devices PlutoSDR {board}", "ad9361-phy,model": chip}
    with pytest.raises(RadioError, match=f"antennas = 1.*spreading.*{words}"):
        open_source(RadioSettings(radio=emulator.address, antennas=2), LINK)


def test_a_refused_frequency_comes_with_the_range_that_the_radio_states(virtual):
    key = PHY, "OUTPUT", "altvoltage0", "frequency_available"
    virtual.emulators[0].attributes[key] = "[70000000 1 6000000000]"
    with pytest.raises(RadioError, match="takes 70 to 6000 MHz"):
        open_source(virtual.bench.access_point, replace(LINK, center_frequency=7e9))


@pytest.mark.parametrize(
    ("radios", "message"),
    [
        (("ip:a", "ip:b", "ip:b"), "A Pluto can be only one device"),
        (("usb:1.4.5", "usb:1.4.5", "usb:1.5.5"), "opened only once. Use its ip: address"),
    ],
)
def test_a_bench_refuses_to_share_a_pluto_in_a_way_that_cannot_work(radios, message):
    access_point, *devices = (f"pluto:{uri}" for uri in radios)
    with VirtualBench("pluto") as virtual, pytest.raises(InputError, match=message):
        replace(
            virtual.bench,
            access_point=RadioSettings(radio=access_point),
            devices=tuple(BenchDevice(radio=radio, channel=k) for k, radio in enumerate(devices)),
        )


def test_a_failure_without_an_error_number_is_not_called_a_success(virtual, monkeypatch):
    virtual.emulators[0].radio.unplugged = (0, 9)
    lose_error_numbers(monkeypatch, pluto.load_driver()[1], "Context")
    with pytest.raises(RadioError, match="cannot connect; check the cable"):
        open_source(virtual.bench.access_point, LINK)


@pytest.mark.parametrize(
    ("platform", "install", "connect"),
    [
        ("linux", "apt-get install", "the address$"),
        ("win32", "conda install -c conda-forge", "USB driver"),
        ("darwin", "conda install -c conda-forge", "usb_ethernet_mode = ncm"),
    ],
)
def test_the_advice_fits_the_operating_system(monkeypatch, tmp_path, platform, install, connect):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", platform)
        patch.setattr(sys, "prefix", str(tmp_path))
        patch.setattr(shutil, "which", lambda name: name)
        texts = advice.install_pluto(), advice.install_soapy()
        network, usb = advice.pluto_connection("ip:a"), advice.pluto_connection("usb:1.4.5")
        (tmp_path / "conda-meta").mkdir()
        in_conda = advice.install_pluto() + advice.install_soapy() + advice.install_compiler()
    assert all(install in text for text in texts)
    assert re.search(connect, network)
    assert "one program at a time" in usb
    assert "apt-get" not in in_conda
