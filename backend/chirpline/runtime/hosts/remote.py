"""The launcher on a Dask worker: a process of its own that rebuilds the run from the deployment's tables."""

import logging
import socket
import subprocess
import sys
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from chirpline.core import __version__
from chirpline.core.errors import InputError

if TYPE_CHECKING:
    from chirpline.core.options import Options
    from chirpline.runtime.layout import Layout
    from chirpline.runtime.transport.channel import Note
    from chirpline.runtime.transport.sockets import Network

LEASE_S = 30.0
"""A launcher that hears nothing for this long takes its run to be gone."""


class LauncherProcess:
    """A Dask actor. Dask drops it when its client goes, and the launcher ends when this socket closes."""

    def __init__(self) -> None:
        self._socket, theirs = socket.socketpair()
        with theirs:
            command = [sys.executable, "-P", "-m", __name__, str(theirs.fileno())]
            self._process = subprocess.Popen(command, stdin=subprocess.DEVNULL, pass_fds=[theirs.fileno()])
        self._socket.setblocking(False)
        self._unsent = b""

    def exchange(self, orders: bytes) -> bytes | None:
        """Pass bytes to the launcher and return those that it has sent, or None if it has ended."""
        self._unsent += orders
        with suppress(OSError):
            self._unsent = self._unsent[self._socket.send(self._unsent) :]
        try:
            return self._socket.recv(1 << 22) or None
        except BlockingIOError:
            return b""
        except OSError:
            return None

    def close(self) -> None:
        self._socket.close()
        try:
            self._process.wait(2.0)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()

    __del__ = close


def assignment(layout: "Layout", network: "Network") -> "Note":
    """The first note to a remote launcher."""
    deployment = layout.graph.deployment
    return {
        "do": "assign",
        "version": __version__,
        "tables": deployment.tables,
        "made_defaults": _made_defaults(deployment.source.options),
        "folder": str(deployment.folder),
        "out_dir": str(layout.out_dir),
        "workers": layout.workers,
        "search_hosts": layout.search_hosts,
        "stream": _stream(layout),
        "network": asdict(network),
    }


def refusal(host: str, why: str) -> "Note":
    return {"event": "host refused", "why": f"On the Dask worker {host}: {why}"}


def _made_defaults(options: "Options") -> dict[str, Any]:
    """Defaults that another host would make differently, such as a live stream's time zero."""
    made = {name for name, field in type(options).model_fields.items() if field.default_factory}
    return options.model_dump(mode="json", include=made - options.model_fields_set)


def _stream(layout: "Layout") -> list[float | None]:
    stream = layout.graph.stream
    return [stream.start_ns, stream.samples, stream.sample_rate_hz, layout.graph.block_samples]


def _rebuild(note: "Note") -> tuple["Layout", "Network"]:
    from chirpline.config.deployment import Deployment
    from chirpline.config.tables import overlay
    from chirpline.pipeline.graph import Graph
    from chirpline.runtime.layout import Layout
    from chirpline.runtime.transport.keys import Keys, read_keys
    from chirpline.runtime.transport.sockets import Network, usable_transport

    if note["version"] != __version__:
        raise InputError(f"Chirpline is {__version__}, not {note['version']}. Install the same one.")
    made = note["made_defaults"]
    deployment = Deployment(overlay(note["tables"], {"source": made}), Path(note["folder"]))
    deployment.source.options.model_fields_set.difference_update(made)
    layout = Layout(Graph(deployment, Path(note["out_dir"])), note["workers"], note["search_hosts"])
    if _stream(layout) != note["stream"]:
        raise InputError("the source has another start or length there. Give every host the same files.")
    network, file = Network(**note["network"]), deployment.runtime.keys
    keys = read_keys(deployment.folder / file) if file else Keys(**note["network"]["keys"])
    address = socket.gethostbyname(network.address)
    return layout, replace(network, transport=usable_transport(network.transport), address=address, keys=keys)


def _main(file: int) -> None:
    from chirpline.runtime.hosts.launcher import Launcher
    from chirpline.runtime.hosts.processes import ignore_stop_signals
    from chirpline.runtime.transport.channel import Channel, wait_for

    ignore_stop_signals()
    logging.getLogger("chirpline").addHandler(logging.NullHandler())  # the scheduler has given these warnings
    channel = Channel(socket.socket(fileno=file))
    while not (orders := channel.receive()):
        if channel.is_closed:
            return
        wait_for([channel], LEASE_S)
    try:
        layout, network = _rebuild(orders[0])
    except Exception as error:
        channel.send(refusal(orders[0]["network"]["host"], str(error)))
        while not channel.is_closed:  # closing with orders unread could lose the refusal
            wait_for([channel], LEASE_S)
            channel.receive()
    else:
        Launcher(layout, network, channel).serve(orders[1:], LEASE_S)


if __name__ == "__main__":
    _main(int(sys.argv[1]))
