"""Serve the monitor's page on 127.0.0.1. Nothing that a browser sends can change the run."""

import logging
import re
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.util import find_spec
from pathlib import Path
from socketserver import ThreadingTCPServer
from typing import Any

import orjson

from ...errors import InputError, require
from ...processes import on_windows
from .view import LinkView

log = logging.getLogger(__name__)

# A foreign web page can point its own name at 127.0.0.1 (DNS rebinding), but the browser then
# sends that name as the Host. Any port is allowed, because an SSH tunnel may use another one.
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d{1,5})?", re.IGNORECASE)
_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src data:; form-action 'none'"
# All browsers share one description of the link for this long, so more of them cost little more.
_FRESH_S = 0.2


def _page_files() -> dict[str, tuple[Path, str]]:
    """Return the file and the media type for each path. Plotly's script is part of its package."""
    here, plotly = Path(__file__).parent, find_spec("plotly")
    if plotly is None or plotly.origin is None:
        raise InputError("--monitor needs the package plotly; install qotac-phy again")
    script = Path(plotly.origin).parent / "package_data" / "plotly.min.js"
    return {
        "/": (here / "page.html", "text/html"),
        "/page.css": (here / "page.css", "text/css"),
        "/page.js": (here / "page.js", "text/javascript"),
        "/plotly.js": (script, "text/javascript"),
    }


class _Server(ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 32
    # On Windows, this option would let two programs listen on one port.
    allow_reuse_address = not on_windows()

    def __init__(self, port: int, view: LinkView) -> None:
        self.files, self._view = _page_files(), view
        self._lock, self._state, self._stale_at = threading.Lock(), b"", 0.0
        super().__init__(("127.0.0.1", port), _Handler)

    def state(self) -> bytes:
        """Return the link's state as JSON, in which NaN and infinity are null."""
        with self._lock:
            if time.monotonic() >= self._stale_at:
                self._state = orjson.dumps(
                    self._view.describe(),
                    default=lambda array: array.tolist(),
                    option=orjson.OPT_SERIALIZE_NUMPY,
                )
                self._stale_at = time.monotonic() + _FRESH_S
            return self._state

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(error := sys.exception(), OSError):  # A browser may leave at any time.
            log.warning("the monitor could not answer a request: %r", error)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    #: A stalled browser holds only its own thread, and only for this many seconds.
    timeout = 60

    def do_GET(self) -> None:
        hosts, path = self.headers.get_all("Host", []), self.path.partition("?")[0]
        if len(hosts) != 1 or not _OWN_HOST.fullmatch(hosts[0]):
            self.send_error(HTTPStatus.FORBIDDEN, "Open this page as 127.0.0.1 or localhost")
        elif path == "/state":
            self._send(self.server.state(), "application/json")
        elif path in self.server.files:
            file, media_type = self.server.files[path]
            self._send(file.read_bytes(), media_type)
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def _send(self, body: bytes, media_type: str) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", f"{media_type}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("X-Content-Type-Options", "nosniff")
        cached = self.path == "/plotly.js"  # It is 5 MB, which takes a while through a tunnel.
        self.send_header("Cache-Control", "max-age=86400" if cached else "no-store")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Keep the requests out of the terminal."""


@contextmanager
def serving(view: LinkView, port: int) -> Iterator[int]:
    """Serve the page during the `with` block, and yield its port. Port 0 takes a free one."""
    require(0 <= port < 2**16, f"--monitor takes a port from 0 to 65535, not {port}")
    try:
        server = _Server(port, view)
    except OSError as error:
        raise InputError(f"--monitor {port}: {error.strerror}; choose another port") from None
    with server:
        thread = threading.Thread(
            target=server.serve_forever, args=(0.2,), name="qotac-monitor", daemon=True
        )
        thread.start()
        try:
            log.info("the monitor is at http://127.0.0.1:%d/", server.server_address[1])
            yield server.server_address[1]
        finally:
            server.shutdown()
