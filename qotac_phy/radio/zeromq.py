"""Stream samples to and from GNU Radio, or any other program, over ZeroMQ.

A message holds `complex64` samples, with the antennas interleaved, and has no header. The sender
binds a PUSH socket and the receiver connects a PULL socket, as GNU Radio's ZMQ blocks do. The
queues at both ends are short, and a sender waits when they are full. So a slow peer loses no
samples, and the memory stays bounded.
"""

import logging
import re
import threading
import time
from types import ModuleType

import numpy as np

from ..dsp import Block, Complex
from ..errors import InputError, RadioError, require
from ..profile import Profile
from .base import RadioSettings, Sink, Source, block_samples

log = logging.getLogger(__name__)

_ADDRESS = re.compile(r"tcp://(?P<host>[\w.*-]+|\[[0-9a-fA-F:.]+\]):(?P<port>\d{1,5})", re.ASCII)
_SAMPLE_BYTES = 8
_QUEUED_MESSAGES = 16
_SENT_SAMPLES = 2**13
# ZeroMQ drops a peer that sends a longer message than this.
_LONGEST_MESSAGE_BYTES = 2**27
_POLL_MS = 50
#: A peer that has sent or taken nothing for this long causes a warning.
PATIENCE_S = 2.0
_WARNING_INTERVAL_S = 30.0


def load_driver() -> ModuleType:
    """Import pyzmq, or raise an error that says how to install it."""
    try:
        import zmq
    except ImportError:
        raise RadioError('zmq: needs pyzmq. In the checkout, run pip install ".[zmq]"') from None
    return zmq


class _Socket:
    """A PUSH or PULL socket that knows whether a peer is connected."""

    def __init__(self, address: str, settings: RadioSettings, sending: bool) -> None:
        self.name = settings.radio
        found = _ADDRESS.fullmatch(address)
        if found is None or not 0 < int(found["port"]) < 2**16:
            raise InputError(f"{self.name}: write the address as zmq:tcp://127.0.0.1:PORT")
        for name in ("gain_db", "antenna", "clock_source", "time_source"):
            require(getattr(settings, name) is None, f"{self.name}: a stream has no {name}")
        require(settings.channel == 0, f"{self.name}: a stream has only channel 0")
        host = "127.0.0.1" if found["host"] == "localhost" else found["host"]

        self._zmq = zmq = load_driver()
        self._context = zmq.Context()
        self.socket = self._context.socket(zmq.PUSH if sending else zmq.PULL)
        self.socket.linger, self.socket.ipv6 = 0, host.startswith("[")
        self.socket.sndhwm = self.socket.rcvhwm = _QUEUED_MESSAGES
        self.socket.maxmsgsize = _LONGEST_MESSAGE_BYTES
        self._joining = zmq.EVENT_ACCEPTED if sending else zmq.EVENT_CONNECTED
        self._events = self.socket.get_monitor_socket(self._joining | zmq.EVENT_DISCONNECTED)
        #: How many peers are connected now, and how many have left.
        self.peers = self.departures = 0
        self._warned: dict[str, float] = {}
        self._closed = False
        try:
            (self.socket.bind if sending else self.socket.connect)(f"tcp://{host}:{found['port']}")
        except zmq.ZMQError as error:
            self.close()
            raise RadioError(f"{self.name}: {zmq.strerror(error.errno)}") from None
        if sending and not re.fullmatch(r"127(\.\d+){3}|\[::1\]", host):
            log.warning("%s: other hosts can connect, and the stream is not encrypted", self.name)

    def warn(self, message: str) -> None:
        """Log a warning, unless the same one was logged a short time ago."""
        now = time.monotonic()
        if now >= self._warned.get(message, now):
            self._warned[message] = now + _WARNING_INTERVAL_S
            log.warning("%s: %s", self.name, message)

    def count_peers(self, if_gone: str) -> None:
        """Update `peers`, and warn with the given text if a peer has left."""
        from zmq.utils.monitor import recv_monitor_message

        while self._events.poll(0):
            joined = recv_monitor_message(self._events)["event"] == self._joining
            self.peers += 1 if joined else -1
            self.departures += not joined
            if not joined:
                self.warn(if_gone)

    def ready(self, timeout_ms: int) -> bool:
        """Wait until a message can be sent or received. Return False after the timeout."""
        return bool(self.socket.poll(timeout_ms, self._zmq.POLLIN | self._zmq.POLLOUT))

    def close(self, linger_ms: int = 0) -> threading.Thread | None:
        """Close the socket. Return a thread that ends when its queue is empty or was dropped."""
        if self._closed:
            return None
        self._closed = True
        self.socket.disable_monitor()
        self._events.close(0)
        self.socket.close(linger_ms)
        closing = threading.Thread(target=self._context.term, name="qotac-zmq", daemon=True)
        closing.start()
        if not linger_ms:
            closing.join()
        return closing


class ZmqSource(Source):
    """Receives from a PUSH socket. If no samples arrive for 50 ms, `read` gives an empty block."""

    may_pause = True

    def __init__(self, address: str, settings: RadioSettings, profile: Profile) -> None:
        self._link = _Socket(address, settings, sending=False)
        self.antennas = settings.antennas or 1
        if settings.antennas is None:
            log.info("%s: taking the stream as one antenna (see --antennas)", settings.radio)
        self._step = self.antennas * _SAMPLE_BYTES
        self._block_bytes = block_samples(profile) * self._step
        # A message may end anywhere, even inside a sample.
        self._bytes = bytearray()
        self._position = self._departures = 0
        self._last_arrival = time.monotonic()

    def read(self) -> Block:
        link = self._link
        link.count_peers("the sender has disconnected; waiting for it to return")
        wait_ms = _POLL_MS * (len(self._bytes) < self._step)
        while len(self._bytes) < self._block_bytes and link.ready(wait_ms):
            self._bytes += link.socket.recv()
            self._last_arrival, wait_ms = time.monotonic(), 0
        size = min(len(self._bytes), self._block_bytes) // self._step * self._step
        samples = np.frombuffer(self._bytes[:size], "<c8").reshape(-1, self.antennas)
        del self._bytes[:size]
        block = Block(np.ascontiguousarray(samples.T), self._position)
        self._position = block.end
        if wait_ms:
            self._pause()
        return block

    def _pause(self) -> None:
        """Handle a pause in the stream."""
        link = self._link
        if link.departures > self._departures and not link.peers:
            # What a new sender sends does not continue the old stream, so mark a gap.
            self._departures = link.departures
            self._position += 1
            self._bytes.clear()
        if time.monotonic() - self._last_arrival > PATIENCE_S:
            link.warn(
                "connected, but no samples arrive"
                if link.peers
                else "no sender is at this address; waiting for a ZMQ PUSH Sink to bind to it"
            )

    def close(self) -> None:
        self._link.close()


class ZmqSink(Sink):
    """Sends to a PULL socket, as fast as the peer takes the samples."""

    def __init__(self, address: str, settings: RadioSettings, profile: Profile) -> None:
        self._link = _Socket(address, settings, sending=True)
        self._sample_rate = profile.sample_rate
        # By how many seconds the peer has fallen behind real time.
        self._lag_s = 0.0

    def _count_peers(self) -> None:
        self._link.count_peers("the receiver has disconnected, and the queued samples are lost")
        if self._link.peers > 1:
            self._link.warn("several receivers are connected, and each gets a part of the samples")

    def write(self, samples: Complex) -> None:
        link, samples = self._link, np.asarray(samples, "<c8")
        for first in range(0, len(samples), _SENT_SAMPLES):
            message = samples[first : first + _SENT_SAMPLES]
            self._count_peers()
            while not self._wait():
                if self._is_stopped():
                    return
                self._count_peers()
            link.socket.send(message.tobytes())
            self._lag_s = max(self._lag_s - len(message) / self._sample_rate, 0)

    def _is_stopped(self) -> bool:
        return self.stop_waiting is not None and self.stop_waiting.is_set()

    def _wait(self) -> bool:
        """Wait a short time for room in the queue, and warn if the peer is far behind."""
        link, start = self._link, time.monotonic()
        ready = link.ready(_POLL_MS)
        self._lag_s += time.monotonic() - start
        if self._lag_s > PATIENCE_S:
            self._lag_s = 0
            link.warn(
                "the receiver takes the samples more slowly than real time; waiting for it"
                if link.peers
                else "no receiver is connected; waiting for a ZMQ PULL Source to connect"
            )
        return ready

    def drain(self) -> None:
        """Wait until the peer has taken all samples. This also closes the socket."""
        self._count_peers()
        closing = self._link.close(linger_ms=0 if self._is_stopped() else -1)
        while closing is not None and closing.is_alive() and not self._is_stopped():
            closing.join(PATIENCE_S)
            if closing.is_alive():
                self._link.warn("waiting for the receiver to take the last samples")

    def close(self) -> None:
        self._link.close()
