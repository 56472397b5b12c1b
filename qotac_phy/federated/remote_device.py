"""A device that joins a link on another host, and sends its updates only through its radio."""

import math
import threading
from contextlib import closing
from typing import Any, Self

import numpy as np
from msgspec.structs import replace

from ..bench.messages import Offer, Request, Status
from ..bench.remote import serve_bench
from ..bench.wire import shared_key
from ..bench.worker import NodeProcess
from ..errors import RadioError, require
from ..files.text import StrPath
from ..profile import Profile
from ..radio.base import RadioSettings
from ..schemes import SchemeChoice, with_scheme
from ..transmitter.device import Transmitter
from .packing import is_vote, link_profile, offer_of, pack, warn_if_uneven
from .tensors import Update


class Device:
    """The result of `open_device`. Call `close`, or leave its `with` block, to stop the radio.

    Example:
        This function needs a radio and a running bench. The example of `open_device` shows how to
        emulate both.

        >>> from qotac_phy import open_device
        >>> def run_client(profile, train):
        ...     device = open_device("127.0.0.1:7846", profile, 1, "pluto:usb:1.4.5")
        ...     try:
        ...         while device.send(train()):
        ...             print("The update was sent.")
        ...     finally:
        ...         device.close()
    """

    def __init__(
        self,
        address: str,
        profile: Profile,
        device: int,
        radio: RadioSettings,
        key: bytes,
        wait_s: float,
    ) -> None:
        self._profile, self._changed = profile, threading.Condition()
        self._device = device
        self._waiting: tuple[Update, Offer] | None = None
        self._serial = self._offered = 0
        self._stop = self._joined = self._ended = self._warned = False
        self._error: Exception | None = None
        self._node = NodeProcess(profile, device, radio, np.zeros((1, 0)))
        self._thread = threading.Thread(
            target=self._run, args=(address, device, key, wait_s), name="qotac-device", daemon=True
        )
        self._thread.start()
        with self._changed:
            self._changed.wait_for(lambda: self._joined or self._ended)
        if self._error:
            raise self._error

    def _run(self, address: str, device: int, key: bytes, wait_s: float) -> None:
        try:
            with closing(self._node):
                serve_bench(address, self._profile, device, self._node, key, wait_s, self._answer)
        except Exception as error:
            self._error = error
        with self._changed:
            self._ended = True
            self._changed.notify_all()

    def _answer(self, request: Request, status: Status) -> Status | None:
        """Add a waiting offer to the status, and load its rows once the scales have arrived."""
        with self._changed:
            self._joined, waiting = True, self._waiting
            if waiting and request.taken == waiting[1].serial:
                self._waiting = waiting = None
            self._changed.notify_all()
        if waiting and (terms := request.terms) and terms.serial == waiting[1].serial:
            seed = terms.serial, self._device
            self._node.load(pack(self._profile, waiting[0], terms.scales, terms.factor, seed)[None])
        if waiting and self._offered != waiting[1].serial:
            self._offered, status = waiting[1].serial, replace(status, offer=waiting[1])
        return None if self._stop else status

    def send(self, update: Any, weight: float = 1.0) -> bool:
        """Offer an update for the next round, and wait until that round has ended.

        Parameters:
            update: A vector, a mapping of tensors or a list of tensors.
            weight: The update's weight in the mean, such as the number of training examples.

        Returns:
            True if a round has taken the update, and False if the link has closed.
        """
        require(math.isfinite(weight) and 0 <= weight <= 1e18, "a weight must be 0 or more")
        own = Update.of(update)
        self._serial += 1
        offer = offer_of(own, float(weight), self._serial)
        self._warned = self._warned or is_vote(self._profile) or warn_if_uneven(own)
        with self._changed:
            self._waiting = own, offer
            self._changed.wait_for(lambda: self._waiting is None or self._ended)
            if self._waiting and self._error:
                raise RadioError(str(self._error)) from self._error
            return self._waiting is None

    def close(self) -> None:
        """Leave the link, and stop the radio."""
        self._stop = True
        self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def open_device(
    address: str,
    profile: Profile,
    device: int,
    radio: str | RadioSettings,
    *,
    key_file: StrPath | None = None,
    wait_s: float = 30.0,
    scheme: SchemeChoice = None,
) -> Device:
    """Join, as one device, the link that `open_link` has opened on another host.

    Parameters:
        address: The `HOST:PORT` on which the bench listens.
        profile: The bench's profile. Only its `[link]` table is used.
        device: This device's number, counted from 0.
        radio: This device's radio, such as "pluto:usb:1.4.5", or its settings.
        key_file: The file with the key that the bench and its devices share.
        wait_s: How long to try to reach the bench, in seconds.
        scheme: An instance of `Scheme`, if the link uses a scheme of your own.

    Returns:
        A `Device`, whose `send` method offers one update for each round.

    Example:
        In this example, the radios are emulated, and a thread stands for the device's host.

        >>> import socket, threading
        >>> from dataclasses import replace
        >>> import numpy as np
        >>> from qotac_phy import BenchDevice, emulated_bench, open_device, open_link
        >>> with socket.create_server(("127.0.0.1", 0)) as free:
        ...     address = f"127.0.0.1:{free.getsockname()[1]}"
        >>> def send_update(profile, radio):
        ...     with open_device(address, profile, 1, radio) as device:
        ...         device.send(np.full(1000, 3.0))
        >>> with emulated_bench("pluto", devices=2) as bench:
        ...     near, far = bench.devices
        ...     bench = replace(bench, devices=(near, BenchDevice(radio="remote")), listen=address)
        ...     client = threading.Thread(target=send_update, args=(bench.profile, far))
        ...     with open_link(bench) as link:
        ...         client.start()
        ...         result = link.aggregate([np.full(1000, 1.0), None])
        ...     client.join()
        >>> round(result.mean.mean())
        2
    """
    profile, key = link_profile(with_scheme(profile, scheme)), shared_key(address, key_file)
    Transmitter(profile, device)
    radio = RadioSettings(radio=radio) if isinstance(radio, str) else radio
    return Device(address, profile, device, radio, key, wait_s)
