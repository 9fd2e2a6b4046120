"""A worker's sockets. Blocks and acknowledgements alike arrive in its inbox, straight from other workers."""

import math
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypedDict

import numpy as np
import zmq

from chirpline.core.block import Block
from chirpline.runtime.transport import ring, wire
from chirpline.runtime.transport.keys import Keys
from chirpline.runtime.transport.wire import Envelope, Item

LOOPBACK = "127.0.0.1"


@dataclass(frozen=True)
class Network:
    """How the workers of one host reach others."""

    run: str
    """Tells this run's sockets and rings from another's."""
    transport: str
    host: str = "local"
    address: str = LOOPBACK
    keys: Keys | None = None
    """None if nothing goes over TCP."""


class Peer(TypedDict):
    """The worker that holds a rank. It has no endpoints until it is ready."""

    id: int
    host: str
    endpoints: dict[str, str]


def usable_transport(wanted: str) -> str:
    """The nearest that this system has. Only Linux has sockets that leave no file behind."""
    if sys.platform != "linux":
        return "tcp"
    return "ipc" if wanted == "ring" and not ring.is_available() else wanted


class Transport:
    """No call but `receive` waits: credit bounds the queues, so the sockets need not."""

    def __init__(self, network: Network, rank: str, worker: int, ring_slots: int = 0) -> None:
        self.network, self.rank, self.id = network, rank, worker
        self.peers: dict[str, Peer] = {}
        self.scan = 0
        self.endpoints: dict[str, str] = {}
        has_ring = network.transport == "ring" and ring_slots
        self.ring = ring.Ring(self._name(worker), ring_slots) if has_ring else None
        self._context = zmq.Context()
        self._context.set(zmq.MAX_SOCKETS, 8192)
        self._poller = zmq.Poller()
        self._inboxes: list[zmq.Socket] = []
        self._outboxes: dict[int, zmq.Socket] = {}
        self._readers: dict[int, ring.RingReader] = {}
        self._authenticator: Any = None
        if network.transport != "tcp":
            self._bind("ipc", f"ipc://@{self._name(worker)}", {zmq.IPC_FILTER_UID: os.getuid()})
        if network.keys:
            self._authenticate(network.keys)
            curve = {zmq.CURVE_SERVER: 1, zmq.CURVE_SECRETKEY: network.keys.secret}
            self._bind("tcp", f"tcp://{network.address}:*", curve)

    def wake_on(self, file: int) -> None:
        """Let `receive` return when a file can be read."""
        self._poller.register(file, zmq.POLLIN)

    def meet(self, peers: dict[str, Peer]) -> None:
        """Take the latest list of peers, and let go of all that belonged to workers that have left."""
        self.peers = peers
        present = {peer["id"] for peer in peers.values()}
        for gone in self._outboxes.keys() - present:
            self._outboxes.pop(gone).close()
            if self.ring:
                self.ring.forget(gone)
        newest = max(present, default=0)  # a worker's first message may come before the news of it
        self._readers = {i: reader for i, reader in self._readers.items() if i in present or i > newest}

    def route(self, rank: str) -> str:
        return self.network.transport if self.peers[rank]["host"] == self.network.host else "tcp"

    def empty(self, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        return self.ring.empty(shape, dtype) if self.ring else np.empty(shape, dtype)

    def shared(self, block: Block) -> Block:
        """The block with its data in the ring, if there is room."""
        return replace(block, data=self.ring.adopt(block.data)) if self.ring else block

    def send(self, rank: str, kind: str, item: Item | None = None, **addressing: Any) -> None:
        peer, route = self.peers[rank], self.route(rank)
        envelope = Envelope(kind, self.rank, self.id, peer["id"], scan=self.scan, **addressing)
        if self.ring and route == "ring":
            frames = wire.encode(envelope, item, partial(self.ring.lend, reader=peer["id"]))
        else:
            frames = wire.encode(envelope, item)
        if peer["id"] not in self._outboxes:
            self._outboxes[peer["id"]] = self._connect(peer, route)
        self._outboxes[peer["id"]].send_multipart(frames, copy=False)

    def receive(self, timeout_s: float) -> Iterator[tuple[Envelope, Item | None]]:
        """All that has come, after waiting for the first."""
        for inbox, _ in self._poller.poll(math.ceil(timeout_s * 1000)):
            while inbox in self._inboxes and inbox.get(zmq.EVENTS):
                frames = [frame.buffer for frame in inbox.recv_multipart(copy=False)]
                try:
                    envelope, item = wire.decode(frames, self._borrow)
                except ring.RingGone:  # the scheduler deals with a lost sender
                    continue
                if envelope.receiver != self.id:
                    continue
                for offset in envelope.freed:
                    if self.ring and envelope.sender in self._outboxes:
                        self.ring.release(offset, envelope.sender)
                yield envelope, item

    def take_freed(self, sender: int) -> tuple[int, ...]:
        return self._readers[sender].take_freed() if sender in self._readers else ()

    def close(self) -> None:
        for inbox in self._inboxes:  # first, since with no authenticator anyone is let in
            inbox.close()
        if self._authenticator:
            self._authenticator.stop()
        self._context.destroy(linger=0)
        if self.ring:
            self.ring.close()

    def _name(self, worker: int) -> str:
        return f"chirpline-{self.network.run}-{worker}"

    def _borrow(self, envelope: Envelope, place: list[int], size: int) -> np.ndarray:
        if envelope.sender not in self._readers:
            self._readers[envelope.sender] = ring.RingReader(self._name(envelope.sender))
        return self._readers[envelope.sender].borrow(place, size)

    def _authenticate(self, keys: Keys) -> None:
        from zmq.auth.thread import ThreadAuthenticator

        self._authenticator = ThreadAuthenticator(self._context)
        self._authenticator.start()
        self._authenticator.configure_curve_callback(credentials_provider=keys)

    def _socket(self, kind: int, options: dict[Any, Any]) -> zmq.Socket:
        socket = self._context.socket(kind)
        for option, value in ({zmq.LINGER: 0, zmq.SNDHWM: 0, zmq.RCVHWM: 0} | options).items():
            socket.set(option, value)
        return socket

    def _bind(self, route: str, endpoint: str, options: dict[Any, Any]) -> None:
        inbox = self._socket(zmq.PULL, options | {zmq.MAXMSGSIZE: wire.MAX_FRAME_BYTES})
        inbox.bind(endpoint)
        self.endpoints[route] = inbox.get_string(zmq.LAST_ENDPOINT)
        self._inboxes.append(inbox)
        self._poller.register(inbox, zmq.POLLIN)

    def _connect(self, peer: Peer, route: str) -> zmq.Socket:
        options = {}
        if route == "tcp" and (keys := self.network.keys):
            options = {
                zmq.CURVE_SERVERKEY: keys.public,
                zmq.CURVE_PUBLICKEY: keys.public,
                zmq.CURVE_SECRETKEY: keys.secret,
            }
        outbox = self._socket(zmq.PUSH, options)
        outbox.connect(peer["endpoints"]["tcp" if route == "tcp" else "ipc"])
        return outbox
