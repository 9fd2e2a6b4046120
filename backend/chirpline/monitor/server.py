"""The scheduler's side of `--monitor`: it binds the address and keeps the web server's process."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from chirpline.core.errors import InputError

LOOPBACK = "127.0.0.1"
_FAREWELL_S = 1.0
_BACKLOG = 256


@contextmanager
def serving(address: str, out_dir: Path) -> Iterator[str]:
    """Serve the run in `out_dir` at HOST:PORT for as long as the context lasts, and give the page's URL."""
    with _listener(address) as listener:
        host, port = listener.getsockname()[:2]
        arguments = (listener.fileno(), os.getpid(), time.time(), Path(out_dir).absolute())
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "chirpline.monitor.process", *map(str, arguments)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            bufsize=0,
            pass_fds=[listener.fileno()],
            process_group=0,  # out of reach of Ctrl-C, so that the page shows the run draining
        )
    try:
        url = f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"
        print(f"Monitor: {url}", file=sys.stderr, flush=True)
        yield url
    finally:
        with suppress(subprocess.TimeoutExpired):
            process.communicate(b"\n", timeout=_FAREWELL_S)
        process.kill()
        process.wait()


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
        raise InputError(
            f"--monitor {address}: {reason}. Give a free port at an address of this machine; "
            "port 0 picks one."
        ) from error
