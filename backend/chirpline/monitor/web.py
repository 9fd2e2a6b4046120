"""The read-only web server: a thread for each connection, and a bounded number of those."""

import io
import ipaddress
import json
import socket
import socketserver
import sys
import threading
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import parse_qs, unquote, urlsplit

from chirpline.monitor import metrics
from chirpline.monitor.files import read_within
from chirpline.monitor.watcher import Watcher
from chirpline.telemetry.snapshot import FLAGS_FILE

MOST_CONNECTIONS = 64
LARGEST_REQUEST_BYTES = 32 << 10
PATIENCE_S = 10.0
PAGE = Path(__file__).with_name("page")
_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
    "Allow": "GET, HEAD",
}


class Reply(NamedTuple):
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK


class WebServer(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, listener: socket.socket, watcher: Watcher) -> None:
        socketserver.BaseServer.__init__(self, listener.getsockname(), _Handler)
        self.socket = listener
        self.watcher = watcher
        self.loopback = ipaddress.ip_address(listener.getsockname()[0]).is_loopback
        self.connections: dict[socket.socket, bool] = {}
        """Oldest first, and whether each has made its request."""
        self.lock = threading.Lock()

    def process_request(self, request: Any, client_address: Any) -> None:
        with self.lock:
            if len(self.connections) >= MOST_CONNECTIONS:
                # A newcomer always gets in. The oldest idle client makes room, or else the oldest of all.
                leaver = min(self.connections, key=self.connections.__getitem__)
                del self.connections[leaver]
                with suppress(OSError):
                    leaver.shutdown(socket.SHUT_RDWR)
            self.connections[request] = False
        super().process_request(request, client_address)

    def shutdown_request(self, request: Any) -> None:
        with self.lock:
            self.connections.pop(request, None)
        super().shutdown_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(error := sys.exception(), OSError):  # a client that leaves is no news
            print(f"warning: the monitor failed to answer a request: {error!r}", file=sys.stderr)


class _Handler(BaseHTTPRequestHandler):
    server: WebServer
    timeout = PATIENCE_S

    def handle(self) -> None:
        """Reads the request first, to hold it to a far smaller size than the base class would."""
        head, line = bytearray(), b"?"
        while line.strip() and len(head) <= LARGEST_REQUEST_BYTES:
            head += (line := self.rfile.readline(LARGEST_REQUEST_BYTES))
        with self.server.lock:
            if self.request not in self.server.connections:
                return
            self.server.connections[self.request] = True
        self.rfile.close()
        self.rfile, self._oversize = io.BytesIO(head), len(head) > LARGEST_REQUEST_BYTES
        self.handle_one_request()

    def do_GET(self) -> None:
        try:
            self._send(self._reply())
        except ValueError:
            self.send_error(HTTPStatus.BAD_REQUEST)

    do_HEAD = do_GET

    def send_error(self, code: int, message: str | None = None, explain: str | None = None) -> None:
        unknown_method = code == HTTPStatus.NOT_IMPLEMENTED
        self._send(_refusal(HTTPStatus.METHOD_NOT_ALLOWED if unknown_method else HTTPStatus(code)))

    def log_message(self, format: str, *args: Any) -> None:
        """The run's log is no place for requests."""

    def _reply(self) -> Reply:
        if self._oversize:
            return _refusal(HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE)
        if self.server.loopback and not _is_local(self.headers.get("Host", "localhost")):
            return Reply(b"Ask for this page as localhost or 127.0.0.1.\n", status=HTTPStatus.FORBIDDEN)
        url = urlsplit(self.path)
        return _route(self.server.watcher, unquote(url.path), parse_qs(url.query))

    def _send(self, reply: Reply) -> None:
        self.send_response_only(reply.status)
        own = {"Content-Type": reply.content_type, "Content-Length": str(len(reply.body))}
        for name, value in (_HEADERS | own).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(reply.body)


def _route(watcher: Watcher, path: str, query: dict[str, list[str]]) -> Reply:
    try:
        match path.split("/"):
            case ["", "healthz"]:
                verdict = watcher.look()["verdict"]
                status = HTTPStatus.SERVICE_UNAVAILABLE if verdict["level"] == "bad" else HTTPStatus.OK
                return Reply(
                    f"{verdict['title']}. {verdict['detail']}".strip().encode() + b"\n", status=status
                )
            case ["", "metrics"]:
                return Reply(metrics.exposition(watcher.look()), metrics.CONTENT_TYPE)
            case ["", "view"]:
                view = watcher.next_view(int(query["after"][0])) if "after" in query else watcher.look()
                return Reply(json.dumps(view, separators=(",", ":")).encode(), "application/json")
            case ["", "plots", name] if name.endswith(".png"):
                return Reply(read_within(watcher.folder, "plots", name), "image/png")
            case ["", name] if name == FLAGS_FILE:
                return Reply(read_within(watcher.folder, name), "image/png")
            case ["", name] if content_type := _TYPES.get(Path(name := name or "index.html").suffix):
                if name in (file.name for file in PAGE.iterdir()):
                    return Reply((PAGE / name).read_bytes(), content_type)
    except OSError:
        pass
    return _refusal(HTTPStatus.NOT_FOUND)


def _refusal(status: HTTPStatus) -> Reply:
    return Reply(f"{status.phrase}\n".encode(), status=status)


def _is_local(host: str) -> bool:
    """False for a name that another web site could point at this machine, to read the page in a browser."""
    name = urlsplit(f"//{host}").hostname or ""
    with suppress(ValueError):
        return bool(ipaddress.ip_address(name))
    return name in ("localhost", socket.gethostname().lower())
