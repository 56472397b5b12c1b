"""Authenticated messages over TCP.

Each side first sends a nonce of 16 random bytes. Each message then has three parts: its length in 4
bytes, an HMAC-SHA256 tag, and its body as JSON. The tag covers both nonces, the direction, the
message's sequence number and the body. Nothing is encrypted, because orders and status messages are
not secret, and readings are never sent this way.
"""

import hmac
import ipaddress
import secrets
import socket
import time
from pathlib import Path
from typing import TypeVar

import msgspec

from ..errors import RadioError, require
from ..files.text import StrPath, read_text, reading

T = TypeVar("T")

MAX_MESSAGE_BYTES = 2**16
_MIN_KEY_CHARACTERS = 16
_NONCE_BYTES, _TAG_BYTES = 16, 32


def parse_address(address: str) -> tuple[str, int]:
    """Split `HOST:PORT` into the host and the port."""
    host, _, port = address.rpartition(":")
    valid = host and port.isascii() and port.isdigit() and len(port) < 6 and 0 < int(port) < 2**16
    require(valid, f"{address!r:.60} is not HOST:PORT")
    return host.strip("[]"), int(port)


def read_key(key_file: StrPath | None) -> bytes:
    """Return the key in a file, or an empty key if there is no file."""
    if key_file is None:
        return b""
    with reading(key_file), Path(key_file).open("rb") as stream:
        key = read_text(stream, 2**20).strip()
        require(len(key) >= _MIN_KEY_CHARACTERS, f"a key needs {_MIN_KEY_CHARACTERS} characters")
    return key.encode()


def shared_key(address: str, key_file: StrPath | None) -> bytes:
    """Read the key from a file. Without a file, only a loopback address is allowed."""
    if key_file is not None:
        return read_key(key_file)
    host = parse_address(address)[0]
    try:
        local = ipaddress.ip_address(host).is_loopback
    except ValueError:
        local = host == "localhost"
    require(
        local,
        f"{address} is not on loopback, so it needs a shared key file: "
        "give --key-file, or key_file in a bench file",
    )
    return b""


class Wire:
    """One end of a connection. Any failure or bad message raises `RadioError`."""

    def __init__(
        self, connection: socket.socket, key: bytes, listener: bool, timeout_s: float
    ) -> None:
        self._socket, self._listener = connection, listener
        #: The time allowed for sending or receiving one whole message.
        self.timeout_s = timeout_s
        self._sent = self._received = 0
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        ours = secrets.token_bytes(_NONCE_BYTES)
        self._write(ours)
        theirs = self._read(_NONCE_BYTES, time.monotonic() + timeout_s)
        self._key = hmac.digest(key, ours + theirs if listener else theirs + ours, "sha256")

    def _tag(self, from_listener: bool, count: int, body: bytes) -> bytes:
        return hmac.digest(self._key, bytes([from_listener]) + count.to_bytes(8) + body, "sha256")

    def _write(self, data: bytes) -> None:
        try:
            self._socket.settimeout(self.timeout_s)
            self._socket.sendall(data)
        except OSError as error:
            raise RadioError(f"the connection failed ({error})") from None

    def _read(self, count: int, deadline: float) -> bytes:
        data = b""
        while len(data) < count:
            try:
                self._socket.settimeout(max(deadline - time.monotonic(), 1e-6))
                piece = self._socket.recv(count - len(data))
            except OSError as error:
                raise RadioError(f"the connection failed ({error})") from None
            if not piece:
                raise RadioError("the other side closed the connection")
            data += piece
        return data

    def send(self, message: msgspec.Struct) -> None:
        body = msgspec.json.encode(message)
        self._write(len(body).to_bytes(4) + self._tag(self._listener, self._sent, body) + body)
        self._sent += 1

    def receive(self, kind: type[T]) -> T:
        deadline = time.monotonic() + self.timeout_s
        length = int.from_bytes(self._read(4, deadline))
        if length > MAX_MESSAGE_BYTES:
            raise RadioError(
                f"a message of {length} bytes is over the limit of {MAX_MESSAGE_BYTES}"
            )
        tag, body = self._read(_TAG_BYTES, deadline), self._read(length, deadline)
        if not hmac.compare_digest(tag, self._tag(not self._listener, self._received, body)):
            raise RadioError("a message does not match the shared key; check --key-file")
        self._received += 1
        try:
            return msgspec.json.decode(body, type=kind)
        except (msgspec.DecodeError, RecursionError, UnicodeError) as error:
            raise RadioError(f"a message is malformed ({error!r:.80})") from None

    def close(self) -> None:
        self._socket.close()
