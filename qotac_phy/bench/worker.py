"""Run a device in its own process, so that other work cannot cause a transmit underflow.

A thread would share Python's global interpreter lock with the decoder and the user's code.
"""

import logging
import logging.handlers
import os
import pickle
import queue
import signal
import subprocess
import sys
from contextlib import closing, suppress
from typing import IO, Any

import cloudpickle

from ..dsp import Real
from ..errors import RadioError
from ..radio.connect import load_driver
from .messages import Request, Status
from .node import Node


def _put(stream: IO[bytes], message: object) -> None:
    stream.write(pickle.dumps(message))
    stream.flush()


class NodeProcess:
    """A `Node` in a child process, with the same arguments and methods.

    When the pipe to the process closes, the process silences its radio and ends.
    """

    def __init__(self, *arguments: Any) -> None:
        packed = cloudpickle.dumps(arguments)  # a profile may hold a user's lambdas
        self._process: Any = subprocess.Popen(
            [sys.executable, "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
        )
        self._packed: bytes | None = packed
        #: Why the radio last failed.
        self.error: Exception | None = None

    def _gone(self) -> RadioError:
        self.error = RadioError(f"a device's process ended with status {self._process.wait()}")
        return self.error

    def send(self, request: Request) -> None:
        try:
            if self._packed is not None:
                _put(self._process.stdin, self._packed)
                self._packed = None
            _put(self._process.stdin, request)
        except OSError:
            raise self._gone() from None

    def load(self, readings: Real) -> None:
        try:
            _put(self._process.stdin, readings)
        except OSError:
            raise self._gone() from None

    def receive(self) -> Status:
        try:
            status, self.error, records = pickle.load(self._process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            raise self._gone() from None
        for record in records:
            logging.getLogger(record.name).handle(record)
        return status

    def close(self) -> None:
        """End the process, and return when its radio has been silenced."""
        with suppress(OSError):
            self._process.stdin.close()
        self._process.wait()
        self._process.stdout.close()


def serve() -> None:
    """The child's main loop: read each request from stdin, and write one status to stdout."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # the bench gets these too, and closes the pipe
    sys.setswitchinterval(0.001)
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a driver prints must not mix with the replies
    records: queue.SimpleQueue[logging.LogRecord] = queue.SimpleQueue()
    logging.getLogger("qotac_phy").addHandler(logging.handlers.QueueHandler(records))
    with suppress(EOFError, BrokenPipeError):
        profile, device, radio, readings = pickle.loads(pickle.load(sys.stdin.buffer))
        with suppress(RadioError):  # opening the radio will report it
            load_driver(radio.radio)
        with closing(Node(profile, device, radio, readings)) as node:
            while True:
                if not isinstance(message := pickle.load(sys.stdin.buffer), Request):
                    node.load(message)
                    continue
                node.send(message)
                logged = [records.get() for _ in range(records.qsize())]
                _put(replies, (node.receive(), node.error, logged))
