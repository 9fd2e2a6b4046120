"""Where workers run. `cluster` adds other machines to this one."""

import secrets
import time

from chirpline.runtime.hosts import processes
from chirpline.runtime.hosts.launcher import Launcher, make_voltage_buffer
from chirpline.runtime.layout import Layout, Unit
from chirpline.runtime.transport.channel import Channel, Note, wait_for
from chirpline.runtime.transport.keys import Keys, new_keys, read_keys
from chirpline.runtime.transport.sockets import Network, usable_transport

LOCAL = "local"
_QUIT_S = 10.0


class Hosts:
    """This machine alone. Making one checks the settings; `with` starts and ends the processes."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.voltage_buffer = None if layout.graph.deployment.runtime.dask else make_voltage_buffer(layout)
        transport = usable_transport(layout.graph.deployment.runtime.transport)
        keys = self._keys() if transport == "tcp" or layout.graph.deployment.runtime.keys else None
        self.network = Network(
            secrets.token_hex(8), transport, LOCAL, keys=keys if transport == "tcp" else None
        )

    def __enter__(self) -> "Hosts":
        self._launch()
        return self

    def __exit__(self, *exception: object) -> None:
        self._channel.send({"do": "quit"})
        deadline_s = time.monotonic() + _QUIT_S
        while not self._channel.is_closed and time.monotonic() < deadline_s:
            wait_for([self._channel], 0.1)
            self._channel.receive()
        self._channel.close()
        processes.kill(self._pid)

    def place(self, unit: Unit, index: int, taken: dict[str, str]) -> str | None:
        """A host for a worker, given the host of each rank that is taken; None if there is none for now."""
        return LOCAL

    def send(self, host: str, order: Note) -> None:
        self._channel.send(order)

    def receive(self, timeout_s: float) -> list[Note]:
        wait_for([self._channel], timeout_s)
        notes = self._channel.receive()
        if self._channel.is_closed:
            self._channel.close()
            why = processes.kill(self._pid).replace("its process", "its launcher")
            notes.append({"event": "host lost", "host": LOCAL, "why": why})
            self._launch()
        return notes

    def _keys(self) -> Keys:
        deployment = self._layout.graph.deployment
        return (
            read_keys(deployment.folder / deployment.runtime.keys) if deployment.runtime.keys else new_keys()
        )

    def _launch(self) -> None:
        self._pid, self._channel = processes.fork("chirpline", self._serve)

    def _serve(self, channel: Channel) -> None:
        Launcher(self._layout, self.network, channel, self.voltage_buffer).serve()
