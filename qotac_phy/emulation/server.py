"""The TCP server of an emulated radio. It listens only on 127.0.0.1."""

import socket
import socketserver
import threading
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import IO, Self


class LoopbackServer(ABC):
    """A server on a free port that calls `serve` on a new thread for each connection."""

    def __init__(self) -> None:
        emulator = self

        class Handler(socketserver.BaseRequestHandler):
            def handle(self) -> None:
                self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                with suppress(OSError), self.request.makefile("rwb") as stream:
                    emulator.serve(stream)

        self._server = socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler)
        self._server.daemon_threads = True
        self.port = self._server.server_address[1]
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    @abstractmethod
    def serve(self, stream: IO[bytes]) -> None:
        """Talk to one client until it leaves."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._server.shutdown()
        self._server.server_close()
