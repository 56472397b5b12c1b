"""The shipped flowgraph, compiled and run by real GNU Radio.

The test uses the `grcc` on PATH, or the one that the variable QOTAC_GRCC names.
"""

import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from qotac_phy import RadioSettings, load_profile, receive, transmit
from tests.support import ROOT, assert_calibrated, free_port, readings, rms

GRCC = os.environ.get("QOTAC_GRCC") or shutil.which("grcc")


@pytest.mark.slow
@pytest.mark.skipif(not GRCC, reason="GNU Radio is not installed: grcc was not found")
def test_two_devices_through_gnu_radios_channel_models(tmp_path):
    link = load_profile(ROOT / "hardware/profile.toml")
    f, g = readings(link, 20 * link.rows_per_burst)
    # GNU Radio has its own Python, and writes its caches into the home folder.
    environment = {"HOME": str(tmp_path), "PATH": f"{Path(GRCC).parent}{os.pathsep}{os.defpath}"}
    flowgraph = ROOT / "examples/two_devices.grc"
    subprocess.run([GRCC, "-o", tmp_path, flowgraph], env=environment, check=True)
    names = "device0", "device1", "antennas"
    address = {name: f"tcp://127.0.0.1:{free_port()}" for name in names}
    command = ["python3", tmp_path / "two_devices.py", *(f"--{k}={x}" for k, x in address.items())]

    with ThreadPoolExecutor() as pool, subprocess.Popen(command, env=environment) as running:
        try:
            antennas = RadioSettings(radio=f"zmq:{address['antennas']}", antennas=2)
            sent = [
                pool.submit(transmit, link, k, f[k], g[k], to=f"zmq:{address[f'device{k}']}")
                for k in range(2)
            ]
            rows = receive(link, antennas, bursts=20, seconds=60).results
            assert [device.result(60) for device in sent] == [20, 20]
        finally:
            running.kill()

    assert rows.index.tolist() == list(range(f.shape[1]))
    assert not rows.flagged.any()
    assert_calibrated(rows, f, g)
    # The SNR is about 20 dB, and the two channels are nearly orthogonal.
    assert rms(rows.f - f.mean(axis=0)) < 0.15 * f.mean(axis=0).std()
    assert rms(rows.g - np.sqrt(g.prod(axis=0))) < 0.15 * np.sqrt(g.prod(axis=0)).std()
