"""Blocks from one process to another, through the shared-memory ring and through Unix sockets."""

import mmap
import secrets
import time
from functools import partial

import numpy as np

from chirpline.bench.timing import Result
from chirpline.core.block import Block
from chirpline.core.errors import RunError
from chirpline.runtime.hosts import processes
from chirpline.runtime.layout import RECORDING_CREDIT
from chirpline.runtime.transport.channel import Channel, Note, wait_for
from chirpline.runtime.transport.inlet import Inlet
from chirpline.runtime.transport.outlet import Link, Outlet
from chirpline.runtime.transport.sockets import Network, Peer, Transport, usable_transport

BLOCK_BYTES = 4 << 20
_WARM_BLOCKS, _TIMED_BLOCKS, _ROUNDS = 8, 128, 3
_LIMIT_S = 60.0


def measure() -> list[Result]:
    """The ring is charged with copying each block into a slot, which a stage that allocates there avoids."""
    if usable_transport("ring") != "ring":
        return []
    rounds = [[_seconds(transport) for transport in ("ring", "ipc")] for _ in range(_ROUNDS)]
    (ring, ring_cpu), (ipc, ipc_cpu) = (_TIMED_BLOCKS * BLOCK_BYTES / 1e9 / np.min(rounds, axis=0)).tolist()
    return [
        Result("ring, 4 MiB blocks", ring, "GB/s", "ipc sockets", ipc, target=2.0),
        Result("ring, 4 MiB blocks, by CPU time", ring_cpu, "GB/CPU-s", "ipc sockets", ipc_cpu),
    ]


def _seconds(transport: str) -> tuple[float, float]:
    """The wall time of the timed blocks, and the CPU time of both ends."""
    network = Network(secrets.token_hex(8), transport)
    ends = [
        processes.fork(rank, partial(_end, network, rank, worker))
        for worker, rank in enumerate(("sender", "receiver"), 1)
    ]
    try:
        peers: Note = {}
        for _, channel in ends:
            peers |= _next_note(channel)
        for _, channel in ends:
            channel.send(peers)
        sender, receiver = (_next_note(channel) for _, channel in ends)
        return receiver["wall_s"], sender["cpu_s"] + receiver["cpu_s"]
    finally:
        for pid, channel in ends:
            channel.close()
            processes.kill(pid)


def _next_note(channel: Channel) -> Note:
    wait_for([channel], _LIMIT_S)
    if not (notes := channel.receive()):
        raise RunError("A process of the transport benchmark did not answer.")
    return notes[0]


def _end(network: Network, rank: str, worker: int, channel: Channel) -> None:
    transport = Transport(network, rank, worker, ring_slots=RECORDING_CREDIT + 2)
    channel.send({rank: Peer(id=worker, host=network.host, endpoints=transport.endpoints)})
    transport.meet(_next_note(channel))
    move = _Sender(transport).move if rank == "sender" else _Receiver(transport).move
    for number in range(_WARM_BLOCKS):
        move(number)
    wall_s, cpu_s = time.perf_counter(), time.process_time()
    for number in range(_WARM_BLOCKS, _WARM_BLOCKS + _TIMED_BLOCKS):
        move(number)
    channel.send({"wall_s": time.perf_counter() - wall_s, "cpu_s": time.process_time() - cpu_s})
    wait_for([channel], _LIMIT_S)


class _Sender:
    def __init__(self, transport: Transport) -> None:
        self._transport, self._link = transport, Link(transport, "receiver", RECORDING_CREDIT)
        self._link.advance()
        self._outlet = Outlet([self._link], deals=False, may_drop=False, wait=self._wait)
        self._data = np.ones(BLOCK_BYTES, np.int8)

    def move(self, number: int) -> None:
        self._outlet.send_block(
            self._transport.shared(Block(self._data, ("time",), number * BLOCK_BYTES)), 0.0
        )

    def _wait(self) -> None:
        for ack, _ in self._transport.receive(1.0):
            self._link.acknowledge(ack)


class _Receiver:
    def __init__(self, transport: Transport) -> None:
        self._transport, self._inlet = transport, Inlet(transport, ["sender"], ordered=True)

    def move(self, number: int) -> None:
        while (message := self._inlet.take()) is None:
            for envelope, item in self._transport.receive(1.0):
                self._inlet.accept(envelope, item)
        envelope, block = message
        if not (isinstance(block, Block) and block.data[:: mmap.PAGESIZE].all()):
            raise RunError("A block of the transport benchmark arrived damaged.")
        del message, block
        self._inlet.finish(envelope)
        self._inlet.acknowledge()
