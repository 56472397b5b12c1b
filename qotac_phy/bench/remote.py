"""Devices on other hosts. The bench listens on a TCP port, and each host connects to it."""

import logging
import queue
import socket
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress

from numpy.typing import ArrayLike

from ..errors import InputError, RadioError
from ..files.text import StrPath
from ..profile import Profile
from ..radio.base import RadioSettings
from ..schemes import SchemeChoice, inputs_of, with_scheme
from ..schemes.inputs import OtherInputs
from .config import REMOTE, Bench
from .messages import PROTOCOL, Hello, Request, Status, Welcome
from .node import Node, link_identity
from .states import RadioState
from .wire import Wire, parse_address, shared_key
from .worker import NodeProcess

log = logging.getLogger(__name__)

# A running bench waits this long for a remote device, and then goes on without it.
_TIMEOUT_S = 2.0
# The timeout while the other side may be opening a radio.
_PATIENT_S = 30.0
_GREETINGS_AT_ONCE = 16


class RemoteDevice:
    """The bench's connection to a device on another host."""

    def __init__(self, wire: Wire) -> None:
        self._wire = wire
        self.closed = False

    def send(self, request: Request) -> None:
        self._wire.timeout_s = _PATIENT_S if request.settle else _TIMEOUT_S
        self._wire.send(request)

    def receive(self) -> Status:
        return self._wire.receive(Status)

    def close(self) -> None:
        self.closed = True
        self._wire.close()


class Listener:
    """Accept remote devices.

    Each new connection is checked on its own thread, so that a slow one cannot delay the bench.
    """

    def __init__(self, bench: Bench) -> None:
        self._bench, self._key = bench, shared_key(bench.listen, bench.key_file)
        host, port = parse_address(bench.listen)
        try:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            self._server = socket.create_server((host, port), family=family)
        except OSError as error:
            raise InputError(f"cannot listen on {bench.listen}: {error.strerror}") from None
        self._server.settimeout(0.1)
        self._devices: dict[int, RemoteDevice] = {}
        self._lock, self._stop = threading.Lock(), threading.Event()
        self._greetings = threading.Semaphore(_GREETINGS_AT_ONCE)
        #: The devices that have joined, with their numbers. The device pool takes them from here.
        self.joined: queue.SimpleQueue[tuple[int, RemoteDevice]] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._accept, name="qotac-listener", daemon=True)
        self._thread.start()

    def _accept(self) -> None:
        while not self._stop.is_set():
            with suppress(OSError):
                connection, peer = self._server.accept()
                if self._greetings.acquire(blocking=False):
                    threading.Thread(
                        target=self._greet, args=(connection, peer[0]), daemon=True
                    ).start()
                else:
                    connection.close()

    def _refusal(self, hello: Hello) -> str:
        """Return why this device may not join, or an empty text if it may."""
        devices, k = self._bench.devices, hello.device
        if hello.protocol != PROTOCOL:
            return f"the bench speaks protocol {PROTOCOL}"
        if hello.link != link_identity(self._bench.profile):
            return "the bench has another profile or another scheme"
        if not (0 <= k < len(devices) and devices[k].radio == REMOTE):
            return f"the bench has no remote device {k}"
        return (
            f"device {k} has joined already"
            if k in self._devices and not self._devices[k].closed
            else ""
        )

    def _greet(self, connection: socket.socket, peer: str) -> None:
        try:
            wire = Wire(connection, self._key, listener=True, timeout_s=_TIMEOUT_S)
            try:
                hello = wire.receive(Hello)
            except RadioError:
                wire.send(Welcome("the greeting was not understood"))
                raise
            with self._lock:
                refusal = self._refusal(hello)
                wire.send(Welcome(refusal))
                if refusal:
                    raise RadioError(refusal)
                self._devices[hello.device] = RemoteDevice(wire)
                self.joined.put((hello.device, self._devices[hello.device]))
        except (RadioError, OSError) as error:
            log.warning("refused a connection from %s: %s", peer, error)
            connection.close()
        finally:
            self._greetings.release()

    def close(self) -> None:
        self._stop.set()
        self._thread.join()
        self._server.close()
        for device in self._devices.values():
            device.close()


def _connect(address: str, wait_s: float) -> socket.socket:
    deadline = time.monotonic() + wait_s
    while True:
        try:
            return socket.create_connection(parse_address(address), timeout=_TIMEOUT_S)
        except OSError as error:
            if time.monotonic() > deadline:
                raise RadioError(f"no bench answers at {address} ({error})") from None
            time.sleep(0.1)


def join(
    address: str,
    profile: Profile,
    device: int,
    radio: str | RadioSettings,
    *,
    f: ArrayLike | None = None,
    g: ArrayLike | None = None,
    inputs: OtherInputs = None,
    scheme: SchemeChoice = None,
    key_file: StrPath | None = None,
    wait_s: float = 30.0,
) -> None:
    """Run one device of a bench that is on another host, and return when the bench ends.

    The readings stay on this host. Only orders and status messages cross the network.

    Parameters:
        address: `HOST:PORT`, where the bench listens.
        profile: The same profile that the bench uses.
        device: This device's number. The bench file must give it `radio = "remote"`.
        radio: The transmitting radio, as an address or with its settings.
        f: This device's readings for f, one for each row. Without them, it sends random readings.
        g: Its readings for g, if the profile has a second function.
        inputs: Its readings of any other columns that the scheme takes, as `{column: [row]}`.
        scheme: The same scheme that the bench uses, if it is not the profile's.
        key_file: A file with the key that both hosts share. Only 127.0.0.1 works without one.
        wait_s: How long to wait for the bench to answer.

    Raises:
        RadioError: If the radio fails, or the bench cannot be reached.

    Example:
        In this example, the radios are emulated, and a thread stands for the device's host.

        >>> import socket, threading
        >>> from dataclasses import replace
        >>> from qotac_phy import BenchDevice, emulated_bench, join, run_bench
        >>> with socket.create_server(("127.0.0.1", 0)) as free:
        ...     address = f"127.0.0.1:{free.getsockname()[1]}"
        >>> with emulated_bench("pluto", devices=2) as bench:
        ...     near, far = bench.devices
        ...     bench = replace(bench, devices=(near, BenchDevice(radio="remote")), listen=address)
        ...     other_host = threading.Thread(target=join, args=(address, bench.profile, 1, far))
        ...     other_host.start()
        ...     run = run_bench(bench, bursts=5)
        ...     other_host.join()
        >>> run.bursts_whole
        5
    """
    key = shared_key(address, key_file)
    radio = RadioSettings(radio=radio) if isinstance(radio, str) else radio
    profile, random = with_scheme(profile, scheme), f is None and g is None and not inputs
    node = Node(profile, device, radio, None if random else inputs_of(profile).check(f, g, inputs))
    with closing(node):
        serve_bench(address, profile, device, node, key, wait_s)


def serve_bench(
    address: str,
    profile: Profile,
    device: int,
    node: Node | NodeProcess,
    key: bytes,
    wait_s: float,
    answer: Callable[[Request, Status], Status | None] = lambda _, status: status,
) -> None:
    """Connect to a bench, pass its requests to a node, and send back each status.

    `answer` may change a status before it is sent. If it returns None, the device leaves.
    """
    node.send(Request())  # a process takes longer to start than the bench would wait
    node.receive()
    with _connect(address, wait_s) as connection:
        wire = Wire(connection, key, listener=False, timeout_s=_PATIENT_S)
        wire.send(Hello(PROTOCOL, device, link_identity(profile)))
        if refusal := wire.receive(Welcome).refusal:
            raise InputError(f"{address}: {refusal}")
        log.info("joined %s as device %d", address, device)
        request, opened = Request(), False
        while not request.end:
            request = wire.receive(Request)
            node.send(request)
            status = node.receive()
            opened |= status.state == RadioState.RUNNING
            if node.error is not None and (
                not opened or isinstance(node.error, InputError)
            ):  # the radio never worked, so do not retry
                raise node.error
            if (reply := answer(request, status)) is None:
                return
            wire.send(reply)
