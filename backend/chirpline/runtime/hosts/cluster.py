"""Hosts on a Dask cluster. Dask places, starts and watches a launcher on each; no block passes through it."""

import select
import socket
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from chirpline.core.errors import InputError, suggestion
from chirpline.runtime.hosts import remote
from chirpline.runtime.hosts.local import LOCAL, Hosts
from chirpline.runtime.layout import Layout, Unit
from chirpline.runtime.transport.channel import Channel, Note, wait_for

_CONNECT_S = 10.0
_EXCHANGE_PERIOD_S = 0.05
_WATCH_PERIOD_S = 0.5
_PING_PERIOD_S = 2.0
_SILENT_LIMIT_S = 20.0
_LEAVING_S = 3.0


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """A Dask client, with the TLS settings of Dask's own configuration."""
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("runtime.dask needs the dask extra: pip install 'chirpline[dask]'.") from error
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False, name="chirpline")
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"runtime.dask: no Dask scheduler could be reached at {address}: {str(error).rstrip('.')}. "
            "Check the address, and for tls:// Dask's own TLS settings."
        ) from error
    try:
        with suppress(TimeoutError):
            client.wait_for_workers(1, timeout=_CONNECT_S)
        if not dask_workers(client):
            raise InputError(f"runtime.dask: {address} has no workers. Start some with `dask worker`.")
        yield client
    finally:
        with suppress(Exception):  # its scheduler may be gone
            client.close(timeout=_LEAVING_S)


def dask_workers(client: Any) -> dict[str, Any]:
    return dict(client.scheduler_info(n_workers=-1)["workers"]) if client.status == "running" else {}


class Cluster(Hosts):
    """The sinks stay on this machine, with the run's folder."""

    def __init__(self, layout: Layout, client: Any) -> None:
        super().__init__(layout)
        self._client, self._runtime = client, layout.graph.deployment.runtime
        self._workers = dask_workers(client)
        self.network = replace(self.network, address=self._own_address(), keys=self._keys())
        self._remotes: dict[str, Channel] = {}
        self._threads: list[threading.Thread] = []
        self._has_ended = threading.Event()
        self._pinged_s = 0.0
        for unit in layout.units.values():
            for index in range(0, len(unit.ranks), unit.workers):
                self._check_pins(unit, index)

    def __enter__(self) -> Hosts:
        super().__enter__()
        self._in_background(self._watch_workers)
        return self

    def __exit__(self, *exception: object) -> None:
        self._has_ended.set()
        for channel in self._remotes.values():
            channel.close()
        super().__exit__(*exception)
        deadline_s = time.monotonic() + _LEAVING_S
        for thread in self._threads:
            thread.join(max(0.0, deadline_s - time.monotonic()))

    def place(self, unit: Unit, index: int, taken: dict[str, str]) -> str | None:
        if unit.role == "sink" or (
            unit.role == "refine" and not (self._layout.graph.live or self._pins(unit, index))
        ):
            return LOCAL
        fitting = self._fitting(unit, index)
        for rank in self._companions(unit, index):
            if taken.get(rank) in fitting:
                return taken[rank]
        own = Counter(taken.get(rank) for rank in unit.ranks)
        load = Counter(taken.values())
        return min(fitting, key=lambda h: (own[h] / fitting[h], load[h] / fitting[h], h), default=None)

    def send(self, host: str, order: Note) -> None:
        if host == LOCAL:
            super().send(host, order)
            return
        if host not in self._remotes and order["do"] == "start":
            ours, theirs = socket.socketpair()
            self._remotes[host] = Channel(ours)
            self._remotes[host].send(remote.assignment(self._layout, self._network_of(host)))
            self._in_background(self._bridge, host, theirs)
        if host in self._remotes:
            self._remotes[host].send(order)

    def receive(self, timeout_s: float) -> list[Note]:
        wait_for([self._channel, *self._remotes.values()], timeout_s)
        notes = super().receive(0)
        if is_due := time.monotonic() - self._pinged_s > _PING_PERIOD_S:
            self._pinged_s = time.monotonic()
        for host, channel in list(self._remotes.items()):
            if is_due:
                channel.send({"do": "stay"})
            notes += channel.receive()
            if channel.is_closed:
                self._remotes.pop(host).close()
                self._workers = {name: info for name, info in self._workers.items() if name != host}
                notes.append({"event": "host lost", "host": host, "why": f"the Dask worker {host} was lost"})
        if self._client.status == "closed":  # it has tried to connect again, and given up
            why = f"The Dask scheduler at {self._runtime.dask} was lost. Start it again."
            notes.append({"event": "cluster lost", "why": why})
        return notes

    def _pins(self, unit: Unit, index: int) -> set[str]:
        names = (name for stage in unit.stages for name in (stage, f"{stage}#{unit.shard(index)}"))
        return {self._runtime.pin[name] for name in names if name in self._runtime.pin}

    def _fitting(self, unit: Unit, index: int) -> dict[str, int]:
        """The Dask workers that have a unit's resources, with the threads of each."""
        return {
            host: max(1, info["nthreads"])
            for host, info in self._workers.items()
            if all(info["resources"].get(resource) for resource in self._pins(unit, index))
        }

    def _companions(self, unit: Unit, index: int) -> list[str]:
        """Ranks whose host this one does best to share: those of its lane or shard, or the other user
        of the voltage buffer."""
        layout = self._layout
        if layout.graph.live and unit.role in ("source", "refine") and len(layout.bands) == 1:
            return [other.ranks[0] for other in layout.with_role("source", "refine")]
        parents = [layout.units[name] for name in unit.parents]
        return [
            rank
            for parent in parents
            if parent.scaling == unit.scaling == "time"
            or (
                parent.band_shards == unit.band_shards
                and parent.stretches == unit.stretches
                and len(unit.ranks) > unit.workers
            )
            for rank in layout.partners(unit, index, parent)
        ]

    def _check_pins(self, unit: Unit, index: int) -> None:
        if unit.role == "refine" and self._layout.graph.live and len(self._layout.bands) > 1:
            raise InputError(
                "A live run on Dask cannot refine with runtime.band_shards, since no host has all of the "
                "voltages. Leave one of the two out."
            )
        if self._pins(unit, index) and (
            unit.role == "sink" or (unit.role == "refine" and self._layout.graph.live)
        ):
            raise InputError(
                f"runtime.pin: {unit.name} cannot be pinned. Sinks run where the command does, and a live "
                "refiner where the source does. Remove it."
            )
        if not self._fitting(unit, index):
            wanted = sorted(self._pins(unit, index))
            known = {resource for info in self._workers.values() for resource in info["resources"]}
            hint = f" {suggestion(wanted[0], known)}" if known else ""
            raise InputError(
                f"runtime.pin: no Dask worker has {' and '.join(wanted)}, for {', '.join(unit.stages)}. "
                f"Start one with --resources {wanted[0]}=1.{hint}"
            )

    def _own_address(self) -> str:
        from distributed.comm import get_address_host
        from distributed.utils import get_ip

        address = self._runtime.bind or get_ip(get_address_host(self._client.scheduler.address))
        try:
            with socket.socket() as probe:
                probe.bind((address, 0))
                return probe.getsockname()[0]
        except OSError as error:
            raise InputError(
                f"runtime.bind: {address} is not an address of this machine. Correct it."
            ) from error

    def _network_of(self, host: str) -> Any:
        from distributed.comm import get_address_host

        keys = None if self._runtime.keys else self.network.keys  # keys in a file never cross the network
        return replace(self.network, host=host, address=get_address_host(host), keys=keys)

    def _in_background(self, work: Any, *arguments: Any) -> None:
        self._threads = [thread for thread in self._threads if thread.is_alive()]
        self._threads.append(threading.Thread(target=work, args=arguments, daemon=True))
        self._threads[-1].start()

    def _watch_workers(self) -> None:
        """Dask would wait five minutes for a frozen worker, so one whose heartbeats stop is left out."""
        most_missed = min(_SILENT_LIMIT_S, self._runtime.hang_s) / _WATCH_PERIOD_S
        heard: dict[str, tuple[float, int]] = {}
        while not self._has_ended.wait(_WATCH_PERIOD_S):
            with suppress(Exception):  # the last list stands while Dask's scheduler does not answer
                listed, earlier, heard = dask_workers(self._client), heard, {}
                for host, info in listed.items():
                    seen_s, missed = earlier.get(host, (0.0, 0))
                    heard[host] = info["last_seen"], missed + 1 if info["last_seen"] == seen_s else 0
                self._workers = {host: info for host, info in listed.items() if heard[host][1] <= most_missed}

    def _bridge(self, host: str, end: socket.socket) -> None:
        """Carry a launcher's channel over Dask's own connections, until either side is gone."""
        # An actor finds its client as the current one. However this ends, the host counts as lost.
        with end, self._client.as_current(), suppress(Exception):
            starting = self._client.submit(remote.LauncherProcess, actor=True, workers=[host], pure=False)
            try:
                # The client fetches results together, so a fetch that timed out would cancel other hosts'.
                while not starting.done() and host in self._workers and not self._has_ended.is_set():
                    time.sleep(_EXCHANGE_PERIOD_S)
                launcher = self._outcome(host, starting, _SILENT_LIMIT_S)
            except (ImportError, OSError, RuntimeError) as error:
                if not isinstance(error, ConnectionError):
                    why = f"Chirpline cannot start there ({error}). Install the same version on every host."
                    Channel(end).send(remote.refusal(host, why))
                return
            while True:
                is_readable = select.select([end], [], [], _EXCHANGE_PERIOD_S)[0]
                orders = end.recv(1 << 20) if is_readable else b""
                if is_readable and not orders:
                    launcher.close().result(timeout=_LEAVING_S)
                    return
                if (notes := self._outcome(host, launcher.exchange(orders))) is None:
                    return
                end.sendall(notes)

    def _outcome(self, host: str, future: Any, period_s: float = _WATCH_PERIOD_S) -> Any:
        while host in self._workers and not self._has_ended.is_set():
            with suppress(TimeoutError):
                return future.result(timeout=period_s)
        raise ConnectionError(host)
