"""Silence a transmitter if the program that uses it ends without closing it.

A Pluto keeps sending its carrier after the program has gone. Signal handlers are not enough to
prevent this: they work only in the main thread, they miss a crash and SIGKILL, and Windows ends
a program soon after its console is closed. So each open transmitter has a small process that
waits on a pipe. If the pipe closes without a message, that process silences the radio.
"""

import subprocess
import sys
from contextlib import suppress

from ..processes import ignore_stop_signals, start_detached


class Watchdog:
    """The process that watches over the radio with this address."""

    def __init__(self, radio: str) -> None:
        nowhere = subprocess.DEVNULL
        self._process = start_detached(__name__, radio, stdout=nowhere, stderr=nowhere)

    def stop(self) -> None:
        """End the process without touching the radio. It may be called twice."""
        if self._process.poll() is None:
            with suppress(OSError):
                self._process.communicate(b"closed")


def main() -> None:
    ignore_stop_signals()
    if not sys.stdin.buffer.read():
        from .connect import silence

        silence(sys.argv[1])
