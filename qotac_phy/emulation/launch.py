"""Run `qotac bench` on a virtual bench, in a separate process as a user would."""

import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..processes import STOP_SIGNALS, on_windows, short_garbage_collections
from ..radio.connect import load_driver
from .soapy.emulator import build_plugin
from .virtual import VirtualBench


@contextmanager
def _signals_passed_to(bench: "subprocess.Popen[str]") -> Iterator[None]:
    """Let stop signals end only the bench, which needs the emulators to close its radios."""

    def pass_on(number: int, _: object) -> None:
        # The terminal sends Ctrl-C, and Ctrl-Break on Windows, to the bench as well.
        if number != signal.SIGINT and not on_windows():
            bench.send_signal(number)

    previous = {number: signal.signal(number, pass_on) for number in STOP_SIGNALS}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def run_command(virtual: VirtualBench, arguments: list[str]) -> subprocess.CompletedProcess[str]:
    """Run `qotac bench` with these arguments, and return its exit status and its stdout."""
    radio = virtual.bench.access_point.radio
    for settings in (virtual.bench.access_point, *virtual.bench.devices):
        load_driver(settings.radio)
    # The emulators' threads stand for separate radios. Neither another thread nor a full garbage
    # collection may keep one waiting for long.
    sys.setswitchinterval(0.001)
    with tempfile.TemporaryDirectory() as folder, short_garbage_collections():
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        environment["QOTAC_EMULATED"] = "1"  # The plot and the monitor then say so in their title.
        if radio.startswith("soapy:"):  # on every virtual bench that has such a radio
            build_plugin(Path(folder))
            environment["SOAPY_SDR_PLUGIN_PATH"] = folder
        command = [sys.executable, "-m", "qotac_phy", "bench", str(virtual.write(Path(folder)))]
        with subprocess.Popen(
            [*command, *arguments], env=environment, stdout=subprocess.PIPE, text=True
        ) as bench:
            if hasattr(os, "setpriority"):  # the host's load does not slow a real radio down
                os.setpriority(os.PRIO_PROCESS, bench.pid, os.getpriority(os.PRIO_PROCESS, 0) + 5)
            with _signals_passed_to(bench):
                output = bench.communicate()[0]
    return subprocess.CompletedProcess(command, bench.returncode, output)
