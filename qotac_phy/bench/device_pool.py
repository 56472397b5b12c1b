"""The devices of one run, on this host or on others, and their readings."""

import pickle
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..dsp import Real
from ..errors import InputError, RadioError, require
from ..files.readings.load import load_readings, read_together
from ..metrics.synthetic import draw_readings
from ..radio.connect import can_share
from ..results import Burst
from ..schemes import inputs_of
from ..schemes.inputs import OtherInputs
from .config import REMOTE, Bench, all_devices_local, reading_options
from .controller import DeviceController
from .messages import Request
from .node import Node
from .remote import Listener
from .states import RadioState, State
from .worker import NodeProcess

DEFAULT_BURSTS = 200


def needs_process(bench: Bench, device: int) -> bool:
    """Return True if the device needs its own process.

    It does not in lockstep mode, where the emulated radios wait for the host. It cannot have one
    if it shares a radio that opens in only one process.
    """
    radios = [radio.radio for radio in (bench.access_point, *bench.devices)]
    radio = bench.devices[device].radio
    return not bench.lockstep and (radios.count(radio) == 1 or can_share(radio))


def _local_node(bench: Bench, device: int, readings: Real | None) -> Node | NodeProcess:
    radio = bench.devices[device]
    if needs_process(bench, device):
        with suppress(pickle.PicklingError, TypeError):  # a user's function may not pickle
            return NodeProcess(bench.profile, device, radio, readings)
    return Node(bench.profile, device, radio, readings, radio.radio != bench.access_point.radio)


def local_readings(
    bench: Bench, f: ArrayLike | None, g: ArrayLike | None, inputs: OtherInputs = None
) -> tuple[list[Real | None], NDArray[Any] | None]:
    """Return each device's readings `[column, row]`, and the time of each row if it is known.

    A device's entry is None if it is remote, or if it sends random readings.
    """
    profile, options, time = bench.profile, reading_options(bench), None
    paths = [device.values for device in bench.devices if device.values]
    given = f is not None or g is not None or bool(inputs)
    if not given and len(paths) == profile.devices:
        together = read_together(paths, profile, options)
        f, g, inputs, time, given = together.f, together.g, together.inputs, together.time, True
    if given:
        require(
            all_devices_local(bench),
            "readings cannot be handed to a remote device: it reads its own",
        )
        return list(inputs_of(profile).check_all(f, g, inputs)), time
    loaded = [
        load_readings(d.values, profile, device=k, **vars(options)) if d.values else None
        for k, d in enumerate(bench.devices)
    ]
    counts = {readings.shape[1] for readings in loaded if readings is not None}
    require(len(counts) < 2, f"the devices have different numbers of rows: {sorted(counts)}")
    return loaded, None


class BaseDevicePool(ABC):
    """The devices of one run, with their readings. `close` returns when their radios are silent."""

    def __init__(self, bench: Bench, readings: Sequence[Real | None]) -> None:
        self._bench, self._readings, self._stack = bench, readings, ExitStack()
        self.controllers = [DeviceController(bench, k) for k in range(bench.profile.devices)]

    @abstractmethod
    def exchange(self, now: int) -> None:
        """Look after the devices once for each block of samples. Raise any error that is fatal."""

    @abstractmethod
    def stop_devices(self) -> None:
        """Tell all devices that the run has ended."""

    def rows(self, bursts: int | None) -> int:
        """Return how many rows to send: as many as every device has, in at most `bursts` bursts."""
        limits = [c.status.rows for c in self.controllers if c.status.rows is not None]
        if bursts is not None or not limits:
            limits.append((bursts or DEFAULT_BURSTS) * self._bench.profile.rows_per_burst)
        return min(limits)

    def known_readings(self, burst: Burst) -> Real | None:
        """Return the true readings of a burst, `[device, column, row]`, to measure its error.

        The result is None if a remote device has readings of its own, which this host never sees.
        """
        assert burst.number is not None
        profile, rows = self._bench.profile, len(burst.results)
        if any(
            own is None and c.status.rows is not None
            for c, own in zip(self.controllers, self._readings, strict=True)
        ):
            return None
        if any(own is None for own in self._readings):
            readings = draw_readings(profile, self._bench.seed, burst.number)[..., :rows]
        else:
            readings = np.empty((profile.devices, len(inputs_of(profile).columns), rows))
        for k, own in enumerate(self._readings):
            if own is not None:
                readings[k] = own.take(burst.results.index, axis=1, mode="clip")
        return readings

    def lock_error(self) -> RadioError:
        """Return an error that names the devices that are not locked, and why."""
        reasons = {State.ABSENT: "has not joined", State.STARTING: "does not start"}
        listed = "; ".join(
            f"device {c.device} {reasons.get(c.state, 'is not heard')}"
            if c.status.state != RadioState.FAILED
            else f"device {c.device} failed: {c.status.error}"
            for c in self.controllers
            if not c.locked
        )
        return RadioError(
            f"no lock within {self._bench.wait_s:g} s: {listed}. "
            "Check gains and cables with qotac doctor"
        )

    def close(self) -> None:
        self._stack.close()


class DevicePool(BaseDevicePool):
    """Start the local devices, accept the remote ones, and exchange messages with all of them."""

    def __init__(self, bench: Bench, readings: Sequence[Real | None]) -> None:
        require(
            bench.timing != "beacon",
            'federated learning exchanges messages with each device, so it needs timing = "free" '
            'or "timed"',
        )
        super().__init__(bench, readings)
        self._nodes: dict[int, Node | NodeProcess] = {}
        self._listener = None
        with ExitStack() as stack:
            for k, device in enumerate(bench.devices):
                if device.radio != REMOTE:
                    node = stack.enter_context(closing(_local_node(bench, k, self._readings[k])))
                    self._nodes[k] = self.controllers[k].connection = node
            # Wait until all processes have started, before any radio begins to stream.
            for node in self._nodes.values():
                node.send(Request())
            for node in self._nodes.values():
                node.receive()
            if len(self._nodes) < len(self.controllers):
                self._listener = stack.enter_context(closing(Listener(bench)))
            self._stack = stack.pop_all()

    def load(self, device: int, readings: Real) -> None:
        """Replace the readings of a device on this host."""
        self._nodes[device].load(readings)

    def exchange(self, now: int) -> None:
        """Send each device its pending orders, and read its status."""
        while self._listener is not None and not self._listener.joined.empty():
            k, connection = self._listener.joined.get()
            self.controllers[k].connection = connection
        for controller in self.controllers:
            controller.send_request(now)
        for controller in self.controllers:
            controller.receive_status(now)
        for k, node in self._nodes.items():
            # A failure before the first lock points to a wrong setting, so it ends the run.
            # So does a mistake in a scheme. After any other failure, the radio is opened again.
            locks = self.controllers[k].public_state.locks
            if node.error is not None and (not locks or isinstance(node.error, InputError)):
                raise node.error

    def stop_devices(self) -> None:
        for connection in (c.connection for c in self.controllers if c.connection):
            with suppress(RadioError):
                connection.send(Request(end=True))
                connection.receive()
