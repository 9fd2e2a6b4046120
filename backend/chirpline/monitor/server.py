"""The scheduler's side of `--monitor`: it binds the address and keeps the web server's process."""

import errno
import logging
import os
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from chirpline.core.errors import InputError, RunError

LOOPBACK = "127.0.0.1"
_FAREWELL_S = 1.0
_RESTART_S = 2.0
_BACKLOG = 256
log = logging.getLogger("chirpline")


class Monitor:
    """Serves the run in `out_dir` at HOST:PORT until it is closed."""

    def __init__(self, address: str, out_dir: Path) -> None:
        self._address = address
        self._arguments = os.getpid(), time.time(), Path(out_dir).absolute()
        self._start()
        self.url = f"http://{self._address}/"
        print(f"Monitor: {self.url}", file=sys.stderr, flush=True)

    def revive(self) -> None:
        """Replace the server if it has died. If its port is taken, a later call tries again."""
        if self._process.poll() is not None and time.monotonic() > self._started_s + _RESTART_S:
            log.warning("The web server of --monitor died, and is being replaced.")
            self.close()
            with suppress(InputError, RunError, OSError):
                self._start()

    def close(self) -> None:
        with suppress(subprocess.TimeoutExpired, ValueError):
            self._process.communicate(b"\n", timeout=_FAREWELL_S)
        self._process.kill()
        self._process.wait()

    def _start(self) -> None:
        self._started_s = time.monotonic()
        with _listener(self._address) as listener:
            host, port = listener.getsockname()[:2]
            self._address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
            arguments = map(str, (listener.fileno(), *self._arguments))
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "chirpline.monitor.process", *arguments],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                bufsize=0,
                pass_fds=[listener.fileno()],
                process_group=0,  # out of reach of Ctrl-C, so that the page shows the run draining
            )


def split_address(address: str) -> tuple[str, int]:
    """The host and port of HOST:PORT, [IPV6]:PORT, :PORT or PORT. The last two mean loopback."""
    host, _, port = address.rpartition(":")
    if not (port.isascii() and port.isdigit() and len(port) <= 5 and int(port) < 1 << 16):
        raise ValueError("it must end in a port from 0 to 65535")
    host = host.removeprefix("[").removesuffix("]")
    return LOOPBACK if host in ("", "localhost") else host, int(port)


def _listener(address: str) -> socket.socket:
    try:
        host, port = split_address(address)
        family, *_, place = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        return socket.create_server(place, family=family, backlog=_BACKLOG)
    except ValueError as error:
        raise InputError(f"--monitor {address}: {error}. Write it as in {LOOPBACK}:8080.") from error
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        # A port that is busy now may be free when a service manager tries again.
        raise (RunError if error.errno == errno.EADDRINUSE else InputError)(
            f"--monitor {address}: {reason}. Give a free port at an address of this machine; "
            "port 0 picks one."
        ) from error
