"""The ready benches: their files in hardware/, what init writes, and their rehearsals."""

import json
from dataclasses import replace

import numpy as np
import pytest

from qotac_phy import load_bench
from qotac_phy.bench.device_pool import needs_process
from qotac_phy.cli.ready import Ready
from qotac_phy.emulation.virtual import VirtualBench
from qotac_phy.files.ready_benches import READY_BENCHES
from tests.support import ROOT, db

CHEAPEST = ["two-plutos", "three-plutos", "rtl-sdr"]


def ready_file(name):
    return load_bench(ROOT / f"hardware/{name}-bench.toml")


def test_the_commands_offer_every_ready_bench():
    assert list(Ready) == list(READY_BENCHES)


@pytest.mark.parametrize("name", READY_BENCHES)
def test_the_rehearsed_benches_are_the_ready_ones(name):
    def anonymous(bench):
        """Number the radios, so that only which of them are the same remains."""
        names = [radio.radio for radio in (bench.access_point, *bench.devices)]
        access_point, *devices = (
            replace(radio, radio=f"soapy:driver={names.index(radio.radio)}")
            for radio in (bench.access_point, *bench.devices)
        )
        return replace(bench, access_point=access_point, devices=tuple(devices), lockstep=False)

    with VirtualBench(name) as virtual:
        assert anonymous(virtual.bench) == anonymous(ready_file(name))


@pytest.mark.parametrize("name", READY_BENCHES)
def test_init_writes_each_ready_bench(qotac, name):
    assert qotac("init new --bench", name).status == 0
    written, ready = load_bench("new/bench.toml"), ready_file(name)
    assert (written.access_point, written.timing) == (ready.access_point, ready.timing)
    assert tuple(replace(device, values=None) for device in written.devices) == ready.devices
    for key in ("spreading", "center_frequency", "sample_rate"):
        assert getattr(written.profile, key) == getattr(ready.profile, key)


def test_init_writes_a_bench_with_a_beacon(qotac):
    assert qotac("init new --timing beacon").status == 0
    written, ready = load_bench("new/bench.toml"), ready_file("beacon")
    assert (written.access_point, written.timing) == (ready.access_point, "beacon")
    assert tuple(replace(device, values=None) for device in written.devices) == ready.devices
    assert written.profile.downlink_frequency == 2.41e9
    assert qotac("init usrps --bench soapy --timing beacon").status == 0
    assert load_bench("usrps/bench.toml").devices[0].downlink_antenna == "RX2"
    for name in ("two-plutos", "rtl-sdr"):
        assert qotac("init other --timing beacon --bench", name).refuses("its own transmitter")


def test_a_scheme_without_spreading_is_told_where_the_key_comes_from(qotac):
    assert qotac("rehearse two-plutos --scheme tdma").refuses("two-plutos has spreading")


@pytest.mark.parametrize("name", CHEAPEST)
def test_the_cheapest_benches_compute_both_functions(qotac, name, pluto_driver, request):
    if name == "rtl-sdr":
        request.getfixturevalue("soapy_driver")
    summary = json.loads(qotac("rehearse --bursts 30 --seed 1 --json", name).out)
    assert summary["bursts_whole"] == 30
    # Orthogonal spreading separates the two devices, so each has its own MMSE 1 / (1 + 2 SNR |h|²).
    with VirtualBench(name, seed=1) as virtual:
        separate_db = db(np.mean(1 / (1 + 2 * 100 * abs(virtual.channel) ** 2)))
    assert summary["bound_db"] == pytest.approx(separate_db, abs=0.1)
    # The quantisation noise of 8 bits is about half as strong as the channel's noise.
    allowed_db = 3 if name == "rtl-sdr" else 1.5
    for key in ("nmse_f_db", "nmse_g_db"):
        assert -0.5 < summary[key] - separate_db < allowed_db


def test_a_device_on_the_access_points_pluto_has_its_own_process():
    assert needs_process(ready_file("two-plutos"), 0)
