"""Run a device in its own process, so that other work cannot cause a transmit underflow.

A thread would share Python's global interpreter lock with the decoder and the user's code.

The two processes protect each other's radio. If the parent dies, the child sees its pipe close,
and silences the radio. If the child dies, the parent starts a new one, and silences the radio at
the end of the run.
"""

import logging
import logging.handlers
import os
import pickle
import queue
import subprocess
import sys
import threading
from contextlib import closing, suppress
from typing import IO, Any

import cloudpickle
from msgspec.structs import replace

from ..dsp import Real
from ..errors import RadioError
from ..processes import ignore_stop_signals, short_garbage_collections, start_detached
from ..profile import Profile
from ..radio.base import RadioSettings
from ..radio.connect import load_driver, silence
from .messages import Request, Status
from .node import Node
from .states import RadioState

log = logging.getLogger(__name__)

_BROKEN_PIPE = (EOFError, OSError, pickle.UnpicklingError)


def _put(stream: IO[bytes], message: object) -> None:
    stream.write(pickle.dumps(message))
    stream.flush()


class NodeProcess:
    """A `Node` in a child process, with the same arguments and methods.

    If the process dies, the status says that the radio has failed. The next request with `start`
    launches a new process, and the status stays "failed" until that one is ready.
    """

    def __init__(
        self, profile: Profile, device: int, radio: RadioSettings, readings: Real | None
    ) -> None:
        self._setup = cloudpickle.dumps((profile, device, radio))  # a profile may hold lambdas
        self._radio, self._readings = radio.radio, readings
        self._status = Status(state=RadioState.IDLE)
        self._alive = self._awaits_status = self._opened_radio = self._has_died = False
        #: Why the radio last failed.
        self.error: Exception | None = None
        self._launch()

    def _launch(self) -> None:
        """Start the process. A thread waits for it, because its imports take about a second."""
        self._process: Any = start_detached(__name__, stdout=subprocess.PIPE)
        self._alive, self._sent_readings = True, self._readings
        self._launcher = threading.Thread(target=self._hand_over, name="qotac-launch", daemon=True)
        self._launcher.start()

    def _hand_over(self) -> None:
        with suppress(*_BROKEN_PIPE):  # the next request will find the pipe broken too
            _put(self._process.stdin, (self._setup, self._sent_readings))
            pickle.load(self._process.stdout)

    def _end_process(self) -> int:
        """Close the pipe, wait for the process, and return its exit status."""
        self._launcher.join()
        with suppress(OSError):
            self._process.stdin.close()
        self._process.stdout.close()
        code = self._process.wait()
        self._alive, self._has_died = False, self._has_died or code != 0
        return code

    def _on_death(self) -> None:
        code = self._end_process()
        self.error = RadioError(f"{self._radio}: its device's process ended with status {code}")
        self._status = replace(self._status, state=RadioState.FAILED, error=str(self.error)[:500])

    def send(self, request: Request) -> None:
        if request.start and not self._alive:
            self._launch()
        # While a process restarts, the bench must keep serving the other devices.
        if request.settle or not self._has_died:
            self._launcher.join()
        if not self._alive or self._launcher.is_alive():
            return
        try:
            if self._readings is not self._sent_readings:
                self._sent_readings = self._readings
                _put(self._process.stdin, self._readings)
            self._opened_radio |= bool(request.start)
            _put(self._process.stdin, request)
            self._awaits_status = True
        except OSError:
            self._on_death()

    def load(self, readings: Real) -> None:
        """Replace the device's readings. They go to the process with the next request."""
        self._readings = readings

    def receive(self) -> Status:
        if self._awaits_status:
            self._awaits_status = False
            try:
                self._status, self.error, records = pickle.load(self._process.stdout)
            except _BROKEN_PIPE:
                self._on_death()
            else:
                for record in records:
                    logging.getLogger(record.name).handle(record)
        return self._status

    def close(self) -> None:
        """End the process, and return when its radio has been silenced."""
        self._end_process()
        if self._has_died and self._opened_radio:
            self._opened_radio = False
            try:
                silence(self._radio)
            except RadioError as error:
                log.warning("%s. If it has power, it is still on", error)


def prepare_child_process() -> IO[bytes]:
    """Prepare a device's process, and return the stream for its replies to the parent."""
    ignore_stop_signals()  # the parent gets them too, and then closes the pipe
    sys.setswitchinterval(0.001)
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a driver prints must not mix with the replies
    return replies


def main() -> None:
    """The child's main loop: read each request from stdin, and write one status to stdout."""
    replies = prepare_child_process()
    records: queue.SimpleQueue[logging.LogRecord] = queue.SimpleQueue()
    logging.getLogger("qotac_phy").addHandler(logging.handlers.QueueHandler(records))
    with suppress(*_BROKEN_PIPE):
        setup, readings = pickle.load(sys.stdin.buffer)
        profile, device, radio = pickle.loads(setup)
        with suppress(RadioError):  # opening the radio will report it
            load_driver(radio.radio)
        node = Node(profile, device, radio, readings, watched=False)
        with short_garbage_collections(), closing(node):
            _put(replies, "ready")
            while True:
                if not isinstance(message := pickle.load(sys.stdin.buffer), Request):
                    node.load(message)
                    continue
                node.send(message)
                logged = [records.get() for _ in range(records.qsize())]
                _put(replies, (node.receive(), node.error, logged))
    with suppress(OSError):
        replies.close()
