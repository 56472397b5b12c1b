"""Helpers for processes that drive radios: stop signals, child processes and short pauses.

This module imports only the standard library, so that a child process starts quickly.
"""

import gc
import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# SIGHUP is a closed terminal or a lost SSH connection, and SIGBREAK is Ctrl-Break on Windows.
# Batch systems send SIGUSR1, SIGUSR2 or SIGXCPU when a job's time is up.
_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK", "SIGUSR1", "SIGUSR2", "SIGXCPU")
#: The signals of this operating system that ask a program to end.
STOP_SIGNALS = tuple(getattr(signal, name) for name in _NAMES if hasattr(signal, name))

# Windows' CREATE_NO_WINDOW and CREATE_NEW_PROCESS_GROUP: the child gets its own hidden console.
_OWN_CONSOLE = 0x08000000 | 0x00000200
# Windows' CREATE_BREAKAWAY_FROM_JOB. An SSH server ends all processes of a session's job object.
_LEAVE_JOB = 0x01000000


def ignore_stop_signals() -> None:
    """Ignore all stop signals. This is for a child that must clean up after its parent."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def start_detached(module: str, *arguments: str, **streams: Any) -> "subprocess.Popen[bytes]":
    """Run a module's `main()` in a new Python process that does not end with the terminal.

    The child's standard input is a pipe, which closes when this process ends for any reason.
    `streams` may give `stdout` and `stderr`, as for `subprocess.Popen`.
    """
    command = [sys.executable, "-c", f"from {module} import main; main()", *arguments]
    environment = {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
    options = {"stdin": subprocess.PIPE, "env": os.environ | environment, **streams}
    if not on_windows():
        return subprocess.Popen(command, start_new_session=True, **options)
    try:
        return subprocess.Popen(command, creationflags=_OWN_CONSOLE | _LEAVE_JOB, **options)
    except PermissionError:  # the job object does not let its processes leave
        return subprocess.Popen(command, creationflags=_OWN_CONSOLE, **options)


@contextmanager
def short_garbage_collections() -> Iterator[None]:
    """Hide the objects that exist now from the garbage collector, until the `with` block ends.

    A full collection stops all threads while it visits every object of NumPy, Numba and the
    other libraries. That can take longer than a radio's transmit queue lasts.
    """
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


def on_windows() -> bool:
    return sys.platform == "win32"
