"""Each radio's own ways, through the real drivers and against its emulator."""

import time
from dataclasses import replace

import numpy as np
import pytest

from qotac_phy import BenchDevice, InputError, RadioError, doctor, receive, run_bench, transmit
from qotac_phy.emulation import virtual as emulation
from qotac_phy.emulation.virtual import VirtualBench
from qotac_phy.radio.connect import open_sink, open_source
from qotac_phy.radio.soapy import modules
from tests.support import assert_calibrated, db, profile, readings

LINK = profile(1, values_per_burst=100, sample_rate=1e6)
F, G = readings(LINK, 2000)
FREE = ["b200mini", "lime", "hackrf", "bladerf", "timestamp-pluto"]

pytestmark = pytest.mark.usefixtures("soapy_driver")


def changed(bench, access_point=None, devices=None, **keys):
    devices = tuple(replace(device, **devices or {}) for device in bench.devices)
    access_point = replace(bench.access_point, **access_point or {})
    return replace(bench, access_point=access_point, devices=devices, **keys)


def assert_near_the_bound(virtual, bursts=30):
    summary = run_bench(virtual.bench, bursts=bursts).summary()
    assert summary["bursts_whole"] == bursts
    # So few bursts may see only some of the devices' relative phases, which favour f or g.
    assert (summary["nmse_f_db"] + summary["nmse_g_db"]) / 2 < virtual.bound_db + 1.5


@pytest.mark.parametrize("module", FREE)
def test_free_running_radios_lock(module):
    with VirtualBench(module, seed=1) as virtual:
        assert_near_the_bound(virtual)


@pytest.mark.parametrize(("module", "queue"), [("lime", 2**22), ("hackrf", 15 * 2**17)])
def test_a_queue_of_seconds_locks_too(module, queue, monkeypatch):
    monkeypatch.setitem(modules._MODULES, module, modules.Module())
    with VirtualBench(module, seed=1, drift_ppm_per_s=0) as virtual:
        summary = run_bench(virtual.bench, bursts=30).summary()
    # Without drift the devices' phases hardly move, so they may stay where they serve worst.
    errors = np.linalg.inv(np.eye(2) + 100 * virtual.channel.conj().T @ virtual.channel)
    assert summary["bursts_whole"] == 30
    assert summary["nmse_f_db"] < db(abs(errors).sum() / 2) + 1.5
    assert virtual.emulators[1].queue > queue


@pytest.mark.parametrize("module", ["lime", "hackrf", "bladerf"])
def test_a_slip_is_mended_whether_or_not_the_radio_reports_it(module):
    with VirtualBench(module, seed=1) as virtual:
        f, g = readings(virtual.profile, 150 * 960)

        def slip_once(run):
            if run.reception.bursts_received and not slips:
                slips.append(virtual.medium.now)
                virtual.emulators[2].radio.slip_times = slips.copy()

        slips = []
        run = run_bench(replace(virtual.bench, resend=True), f=f, g=g, on_update=slip_once)
    assert run.devices[1].locks == 2
    assert run.bursts_whole == 150
    assert_calibrated(run.reception.results, f, g)


@pytest.mark.parametrize("module", ["pluto", "uhd", *FREE])
def test_transmit_drains_its_queue_before_it_closes(module, pluto_driver, caplog):
    with VirtualBench(module, profile=LINK, snr_db=30, ppm=0) as virtual:
        assert transmit(LINK, 0, F[0], G[0], to=virtual.bench.devices[0]) == 20
        rows = receive(LINK, virtual.bench.access_point, seconds=0.7).results
    assert rows.index.tolist() == list(range(2000))
    assert "ran dry" not in caplog.text


def test_closing_without_draining_drops_the_queue():
    with VirtualBench("lime", profile=LINK) as virtual:
        with open_sink(virtual.bench.devices[0], LINK) as sink:
            sink.write(np.ones(5000, np.complex64))
        assert not virtual.emulators[1].radio.segments


@pytest.mark.parametrize(
    ("module", "access_point", "devices", "message"),
    [
        ("uhd", {"time_source": None}, {"time_source": None}, 'anew.*time_source = "external"'),
        ("uhd", {}, {"clock_source": "internal"}, "Hz off device 0; give all radios one reference"),
        ("lime", {}, {}, 'anew.*timing = "free"'),
        ("lime", {"time_source": "external"}, {}, 'no time_source.*timing = "free"'),
        ("bladerf", {}, {}, 'no time on 2 channels.*timing = "free"'),
        ("hackrf", {"time_source": "external"}, {}, 'no hardware time.*timing = "free"'),
        (
            "b200mini",
            {"time_source": "external"},
            {"time_source": "external", "clock_source": "external"},
            'refuses this time_source.*timing = "free"',
        ),
    ],
)
def test_a_timed_bench_that_cannot_work_names_what_would(module, access_point, devices, message):
    with VirtualBench(module) as virtual, pytest.raises(RadioError, match=message):
        run_bench(changed(virtual.bench, access_point, devices, timing="timed"))


@pytest.mark.parametrize("radio", [0, 2])
@pytest.mark.parametrize(
    ("cable", "message"), [("reference", "does not lock to the external"), ("pulsed", "no pulse")]
)
def test_a_missing_cable_is_named_by_the_bench_and_by_doctor(radio, cable, message):
    with VirtualBench("uhd") as virtual:
        setattr(virtual.emulators[radio], cable, None)
        bench = virtual.bench
        with pytest.raises(RadioError, match=message):
            run_bench(bench)
        checks = doctor(bench.profile, [bench.access_point], bench.devices, seconds=0.02)
    named = [check.subject for check in checks if message in check.text]
    assert named == [virtual.emulators[radio].address]


def test_a_timed_device_that_is_late_is_told_its_latency():
    with VirtualBench("uhd") as virtual:
        first, second = (emulator.radio for emulator in virtual.emulators[1:])
        second.latency_s = first.latency_s + 50e-6
        with pytest.raises(RadioError, match=r"device 1 arrives \+50.0 µs.*latency_us = 50.0"):
            run_bench(virtual.bench)
        devices = (virtual.bench.devices[0], replace(virtual.bench.devices[1], latency_us=50))
        assert run_bench(replace(virtual.bench, devices=devices), bursts=3).bursts_whole == 3


@pytest.mark.parametrize("unix", [False, True])
def test_a_start_time_counts_from_a_pulse(unix):
    at_s = round(time.time()) + 3.25 if unix else 0.25
    with VirtualBench("uhd", profile=LINK) as virtual:
        virtual.medium.idle(0.37)
        transmit(LINK, 0, F[0, :100], G[0, :100], to=virtual.bench.devices[0], at_s=at_s)
        after_pulse = virtual.emulators[1].radio.segments[0].start - virtual.medium.next_pulse()
    assert after_pulse % 1 == pytest.approx(0.25, abs=1e-5)


@pytest.mark.parametrize("module", ["lime", "hackrf", "timestamp-pluto"])
def test_a_start_time_is_refused_where_a_radio_keeps_none(module):
    with VirtualBench(module) as virtual, pytest.raises(RadioError, match="no --at"):
        transmit(LINK, 0, F[0], G[0], to=virtual.bench.devices[0], at_s=5)


@pytest.mark.parametrize(("module", "width"), [("uhd", 1e6), ("lime", 5e6), ("hackrf", 1.75e6)])
def test_the_narrowest_filter_that_fits_is_set(module, width):
    with VirtualBench(module) as virtual:
        virtual.emulators[1].radio.tx.bandwidth = 200e3
        with open_sink(virtual.bench.devices[0], LINK):
            assert virtual.emulators[1].radio.tx.bandwidth == width


def test_plutos_behind_soapysdr_are_sent_to_their_own_driver():
    devices = tuple(BenchDevice(radio=f"soapy:driver=plutosdr,uri=usb:{k}") for k in range(2))
    with VirtualBench("lime") as virtual, pytest.raises(InputError, match="pluto:URI"):
        replace(virtual.bench, devices=devices)


def test_a_bladerf_does_not_report_an_underflow():
    with VirtualBench("bladerf") as virtual, open_sink(virtual.bench.devices[0], LINK) as sink:
        sink.write(np.zeros(2**14, np.complex64))
        virtual.emulators[1].radio.slip_times = [0]
        sink.write(np.zeros(2**14, np.complex64))
        assert (virtual.emulators[1].radio.slip_times, sink.slips) == ([], 0)


@pytest.fixture
def rtl_sdr():
    with VirtualBench("rtl-sdr") as virtual:
        yield virtual


@pytest.mark.parametrize(
    ("link", "message"),
    [
        ({"center_frequency": 2.45e9}, "refuses 2450000000 Hz.* takes 24 to 1764 MHz"),
        ({"sample_rate": 6e5}, "refuses 600000 samples/s.* takes 0.225 to 0.3 or 0.9 to 3.2 MS/s"),
    ],
)
def test_an_rtl_sdr_states_its_range(rtl_sdr, link, message):
    with pytest.raises(RadioError, match=message):
        open_source(rtl_sdr.bench.access_point, replace(rtl_sdr.profile, **link))


def test_an_rtl_sdr_delivers_short_buffers_and_cannot_transmit(rtl_sdr):
    with open_source(rtl_sdr.bench.access_point, rtl_sdr.profile) as source:
        assert source.read().end == 2**14
        assert rtl_sdr.medium.now == pytest.approx(2**14 / 1e6)
        with pytest.raises(RadioError, match=r'radio\'s; use timing = "free"'):
            source.check_timing(shared=True)
    with pytest.raises(RadioError, match="has 0 transmit channel"):
        open_sink(rtl_sdr.bench.access_point, rtl_sdr.profile)


@pytest.mark.parametrize(("gain_db", "outcome"), [(20, "note"), (35, "ok")])
def test_doctor_knows_the_last_bit_of_an_8_bit_radio(rtl_sdr, gain_db, outcome):
    """The noise is near -45 dBFS at the lower gain. That is well above the last of 12 bits."""
    radio = replace(rtl_sdr.bench.access_point, gain_db=gain_db)
    (check,) = (c for c in doctor(rtl_sdr.profile, [radio], seconds=0.02) if "antenna" in c.subject)
    assert check.outcome == outcome
    assert ("Raise the gain" in check.text) == (outcome == "note")


def test_a_hackrf_with_its_long_buffers_can_be_the_access_point(monkeypatch, pluto_driver):
    setup = replace(emulation._SETUPS["rtl-sdr"], receiver="hackrf")
    monkeypatch.setitem(emulation._SETUPS, "rtl-sdr", setup)
    with VirtualBench("rtl-sdr", seed=1) as virtual:
        assert run_bench(virtual.bench, bursts=10).bursts_whole == 10
    assert virtual.emulators[0].receive_buffer == 131_072
