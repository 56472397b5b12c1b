"""The devices of one run, wherever they are, and what is known of their readings."""

import pickle
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from typing import Any

from numpy.typing import ArrayLike, NDArray

from ..dsp import Real
from ..errors import RadioError, require
from ..files.readings.load import load_readings, read_together
from ..frame.codec import codec_of
from ..metrics.synthetic import draw_readings
from ..results import Burst
from .config import REMOTE, Bench
from .device_state import Member
from .messages import Request
from .node import Node
from .remote import Listener
from .states import RadioState, State
from .worker import NodeProcess

DEFAULT_BURSTS = 200


def needs_process(bench: Bench, device: int) -> bool:
    """Air that waits starves nobody, and a radio that is shared opens in one process only."""
    radios = [radio.radio for radio in (bench.access_point, *bench.devices)]
    return not bench.lockstep and radios.count(bench.devices[device].radio) == 1


def _local_node(bench: Bench, device: int, readings: Real | None) -> Node | NodeProcess:
    radio = bench.devices[device]
    if needs_process(bench, device):
        with suppress(pickle.PicklingError, TypeError):  # a user's function that cannot travel
            return NodeProcess(bench.profile, device, radio, readings)
    return Node(bench.profile, device, radio, readings, radio.radio != bench.access_point.radio)


def local_readings(
    bench: Bench, f: ArrayLike | None, g: ArrayLike | None
) -> tuple[list[Real | None], NDArray[Any] | None]:
    """Each device's, where this host has them, and the rows' times."""
    profile, options, time = bench.profile, bench._reading, None
    paths = [device.values for device in bench.devices if device.values]
    if f is None and len(paths) == profile.devices:
        together = read_together(paths, profile, options)
        f, g, time = together.f, together.g, together.time
    if f is not None:
        require(bench._all_local, "readings cannot be handed to a remote device: it reads its own")
        return list(codec_of(profile).all_readings(f, g)), time
    loaded = [
        load_readings(d.values, profile, **vars(options)) if d.values else None
        for d in bench.devices
    ]
    counts = {readings.shape[1] for readings in loaded if readings is not None}
    require(len(counts) < 2, f"the devices have unequally many readings: {sorted(counts)}")
    return loaded, None


class Crew:
    def __init__(self, bench: Bench, readings: Sequence[Real | None]) -> None:
        self._bench, self._readings = bench, readings
        self.members = [Member(bench, k) for k in range(bench.profile.devices)]
        self._nodes: dict[int, Node | NodeProcess] = {}
        self._listener = None
        with ExitStack() as stack:
            for k, device in enumerate(bench.devices):
                if device.radio != REMOTE:
                    node = stack.enter_context(closing(_local_node(bench, k, self._readings[k])))
                    self._nodes[k] = self.members[k].link = node
            # Processes take a while to start, and no radio should be streaming meanwhile.
            for node in self._nodes.values():
                node.send(Request())
            for node in self._nodes.values():
                node.receive()
            if len(self._nodes) < len(self.members):
                self._listener = stack.enter_context(closing(Listener(bench)))
            self._stack = stack.pop_all()

    def load(self, device: int, readings: Real) -> None:
        """Give a device on this host new readings."""
        self._nodes[device].load(readings)

    def exchange(self, now: int) -> None:
        while self._listener is not None and not self._listener.joined.empty():
            k, link = self._listener.joined.get()
            self.members[k].link = link
        for member in self.members:
            member.ask(now)
        for member in self.members:
            member.listen(now)
        for k, node in self._nodes.items():
            # A failure before the first lock is a mistake to report, not a dropout to ride out.
            if node.error is not None and not self.members[k].view.locks:
                raise node.error

    def rows(self, bursts: int | None) -> int:
        """How many pairs to send: all that every device has, within the number of bursts."""
        limits = [m.status.rows for m in self.members if m.status.rows is not None]
        if bursts is not None or not limits:
            limits.append((bursts or DEFAULT_BURSTS) * self._bench.profile.rows_per_burst)
        return min(limits)

    def known_readings(self, burst: Burst) -> Real | None:
        """`[device, stream, row]`, to judge the result by. None if a host keeps its own."""
        assert burst.number is not None
        readings = draw_readings(self._bench.profile, self._bench.seed, burst.number)
        readings = readings[..., : len(burst.results)]
        for k, (member, own) in enumerate(zip(self.members, self._readings, strict=True)):
            if own is not None:
                readings[k] = own.take(burst.results.index, axis=1, mode="clip")
            elif member.status.rows is not None:
                return None
        return readings

    def not_locked(self) -> RadioError:
        reasons = {State.ABSENT: "has not joined", State.STARTING: "does not start"}
        listed = "; ".join(
            f"device {m.device} {reasons.get(m.state, 'is not heard')}"
            if m.status.state != RadioState.FAILED
            else f"device {m.device} failed: {m.status.error}"
            for m in self.members
            if not m.locked
        )
        return RadioError(
            f"no lock within {self._bench.wait_s:g} s: {listed}. "
            "Check gains and cables with qotac doctor"
        )

    def dismiss(self) -> None:
        for link in (member.link for member in self.members if member.link):
            with suppress(RadioError):
                link.send(Request(end=True))
                link.receive()

    def close(self) -> None:
        self._stack.close()
