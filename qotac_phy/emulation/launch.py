"""Run `qotac bench` on a virtual bench, in a process of its own as a user would."""

import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from ..radio.connect import load_driver
from .soapy.emulator import build_plugin
from .virtual import VirtualBench


def run_command(virtual: VirtualBench, arguments: list[str]) -> subprocess.CompletedProcess[str]:
    """Its stdout is returned, and its stderr is this process's."""
    radio = virtual.bench.access_point.radio
    load_driver(radio)
    # The emulators' threads stand for separate radios, so none may keep the others waiting long.
    sys.setswitchinterval(0.001)
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        if radio.startswith("soapy:"):
            build_plugin(Path(folder))
            environment["SOAPY_SDR_PLUGIN_PATH"] = folder
        command = [sys.executable, "-m", "qotac_phy", "bench", str(virtual.write(Path(folder)))]
        with subprocess.Popen(
            [*command, *arguments], env=environment, stdout=subprocess.PIPE, text=True
        ) as bench:
            if hasattr(os, "setpriority"):  # a radio is never kept waiting by its host's load
                os.setpriority(os.PRIO_PROCESS, bench.pid, os.getpriority(os.PRIO_PROCESS, 0) + 5)
            # Ctrl-C reaches the bench by itself, which needs the emulators to close its radios.
            interrupt = signal.signal(signal.SIGINT, lambda *_: None)
            terminate = signal.signal(signal.SIGTERM, lambda *_: bench.terminate())
            try:
                output = bench.communicate()[0]
            finally:
                signal.signal(signal.SIGINT, interrupt)
                signal.signal(signal.SIGTERM, terminate)
    return subprocess.CompletedProcess(command, bench.returncode, output)
