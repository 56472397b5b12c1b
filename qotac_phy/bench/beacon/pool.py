"""The devices of a bench with a beacon.

A device on this host is started with its settings and its readings, and then runs exactly like
`qotac follow`. The access point sends it no message, and learns only whether it has failed.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from functools import partial

import cloudpickle

from ...dsp import Real
from ...errors import InputError, RadioError
from ...processes import short_garbage_collections, start_detached
from ...radio.base import RadioSettings
from ..config import REMOTE, Bench
from ..device_pool import BaseDevicePool
from ..messages import Status
from ..states import RadioState, State, change_state
from ..wire import read_key
from ..worker import prepare_child_process
from .follower import Follower
from .on_radio import FollowingRadio
from .settings import is_pluto


class FollowerThread:
    """A device on a thread of this process."""

    def __init__(self, follower: Follower, radio: RadioSettings, watched: bool = True) -> None:
        self._stop = threading.Event()
        self.device = FollowingRadio(follower, radio, self._stop, watched)
        #: The error that has ended the device.
        self.error: Exception | None = None
        self._thread = threading.Thread(target=self._run, name="qotac-device", daemon=True)
        self._thread.start()

    @property
    def is_running(self) -> bool:
        return self._thread.is_alive()

    def _run(self) -> None:
        try:
            self.device.run()
        except Exception as error:
            self.error = error

    def stop(self) -> None:
        self._stop.set()

    def close(self) -> None:
        """Return when the radio has been silenced."""
        self.stop()
        self._thread.join()


class FollowerProcess:
    """A device in its own process, where decoding cannot delay it. It ends when stdin closes."""

    def __init__(self, make_follower: Callable[[], Follower], radio: RadioSettings) -> None:
        self._name, setup = radio.radio, cloudpickle.dumps((make_follower, radio))
        self._process = start_detached(__name__, stdout=subprocess.PIPE)
        self._error: Exception | None = None
        assert self._process.stdin is not None
        with suppress(OSError):  # `error` then reports that the process has ended
            self._process.stdin.write(setup)
            self._process.stdin.flush()

    @property
    def error(self) -> Exception | None:
        if self._error is None and (code := self._process.poll()):
            assert self._process.stdout is not None
            self._error = RadioError(f"{self._name}: its device's process ended with status {code}")
            with suppress(EOFError, pickle.UnpicklingError):
                self._error = pickle.load(self._process.stdout)
        return self._error

    def stop(self) -> None:
        assert self._process.stdin is not None
        with suppress(OSError):
            self._process.stdin.close()

    def close(self) -> None:
        """Return when the radio has been silenced."""
        assert self._process.stdout is not None
        self.stop()
        self._process.wait()
        self._process.stdout.close()


class FollowerPool(BaseDevicePool):
    """Starts the local devices of a bench with a beacon. A remote device runs `qotac follow`."""

    def __init__(self, bench: Bench, readings: Sequence[Real | None]) -> None:
        super().__init__(bench, readings)
        key = read_key(bench.key_file)
        self._followers: list[FollowerThread | FollowerProcess] = []
        for controller, own in zip(self.controllers, readings, strict=True):
            rows = None if own is None else own.shape[1]
            controller.status = Status(state=RadioState.RUNNING, rows=rows)
            change_state(controller.public_state, State.STARTING)
            change_state(controller.public_state, State.SEARCHING)
        with ExitStack() as stack:
            for k, radio in enumerate(bench.devices):
                if radio.radio == REMOTE:
                    continue
                make_follower = partial(
                    Follower,
                    bench.profile,
                    k,
                    readings[k],
                    has_timestamps=not is_pluto(radio),
                    key=key,
                    latency_us=radio.latency_us,
                    seed=bench.seed,
                )
                # Only emulated radios run in lockstep, and they need no watchdog.
                device = (
                    FollowerThread(make_follower(), radio, watched=False)
                    if bench.lockstep
                    else FollowerProcess(make_follower, radio)
                )
                self._followers.append(stack.enter_context(closing(device)))
            self._stack = stack.pop_all()

    def exchange(self, now: int) -> None:
        """Raise the error of a local device that has ended. Nothing is sent to the devices."""
        for follower in self._followers:
            if follower.error is not None:
                raise follower.error

    def stop_devices(self) -> None:
        for follower in self._followers:
            follower.stop()


def main() -> None:
    """Run the device that stdin describes, until stdin closes. Any error is pickled to stdout."""
    replies = prepare_child_process()
    make_follower, radio = pickle.load(sys.stdin.buffer)
    stop = threading.Event()

    def wait_for_parent() -> None:
        os.read(0, 1)
        stop.set()

    threading.Thread(target=wait_for_parent, daemon=True).start()
    try:
        with short_garbage_collections():
            FollowingRadio(make_follower(), radio, stop).run()
    except (InputError, RadioError) as error:
        with replies:
            pickle.dump(error, replies)
        sys.exit(1)
