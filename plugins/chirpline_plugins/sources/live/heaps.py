"""Receives SPEAD heaps many at a time, with spead2's chunking receiver.

A chunk is filled in order of arrival, not of time, since one wrong timestamp would move spead2's window.
spead2 gives up a chunk only when later ones begin, so a heap of our own begins one at each tick of a clock.
"""

import ctypes
import select
import socket
import struct
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
import scipy
import spead2
import spead2.recv
from numba import types
from spead2.numba import intp_to_voidptr
from spead2.recv.numba import chunk_place_data

from chirpline_plugins.sources.live.datagrams import runs
from chirpline_plugins.sources.live.network import LARGEST_DATAGRAM_BYTES

_OPEN_CHUNKS = 3
_CHUNKS = _OPEN_CHUNKS + 5
_LEAST_CHUNK_BYTES = 4 << 20
_ROWS = 8192  # heaps in a chunk, of which the first is the tick
_MOST_STAMPS = 4
_COLUMNS = 2 + _MOST_STAMPS  # where a heap's voltages start, their bytes, and its stamps
_HEAP_SIZE, _HEAP_OFFSET, _FIRST_OWN_ITEM, _TICK_ITEM, _TICK_BYTES = 2, 3, 0x10, 0x7FFF, 8
_TICK_ITEMS = {1: 0, _HEAP_SIZE: _TICK_BYTES, _HEAP_OFFSET: 0, 4: _TICK_BYTES, _TICK_ITEM: 0}
_TICK = struct.pack(
    f">4B2xH5Q{_TICK_BYTES}x",
    0x53,
    4,
    2,
    6,
    5,
    *(1 << 63 | item << 48 | n for item, n in _TICK_ITEMS.items()),
)
# The cells of a stream's state, which `_place` shares with Python.
_CHUNK, _ROW, _USED, _ROOM, _LARGEST, _REFUSED, _UNSTAMPED, _DATA_ITEM, _STAMPS, _CELLS = range(10)


@dataclass
class Heaps:
    """Whole heaps of one size."""

    stamps: np.ndarray
    """int64 (heap, item): the immediate items that were asked for."""
    payloads: np.ndarray
    """int8 (heap, byte)."""

    def __len__(self) -> int:
        return len(self.stamps)

    def __getitem__(self, rows: slice) -> "Heaps":
        return Heaps(self.stamps[rows], self.payloads[rows])


@numba.njit(cache=True, nogil=True)
def _extent(packet: np.ndarray, item: int, heap_bytes: int) -> tuple[int, int, bool]:
    """Where in its heap an item starts (or -1) and ends, and whether there is any item but SPEAD's own."""
    address_bits, start, end, has_items = 8 * np.int64(packet[3]), -1, heap_bytes, False
    for at in range(8, 8 + 8 * (256 * np.int64(packet[6]) + packet[7]), 8):
        pointer: Any = np.int64(packet[at] & 0x7F)
        for byte in packet[at + 1 : at + 8]:
            pointer = pointer << 8 | byte
        number, address = pointer >> address_bits, pointer & ((1 << address_bits) - 1)
        has_items |= number >= _FIRST_OWN_ITEM
        if packet[at] < 0x80 and start >= 0:
            end = min(end, address)
        elif packet[at] < 0x80 and number == item:
            start = address
    return start, end, has_items


@numba.cfunc(
    types.void(types.CPointer(chunk_place_data), types.uintp, types.CPointer(types.int64)), cache=True
)
def _place(pointer: Any, size: int, cells: Any) -> None:
    """spead2 calls this with the first packet that comes of each heap. Returning early ignores the heap."""
    heap, state = numba.carray(pointer, 1)[0], numba.carray(cells, _CELLS)
    items = numba.carray(intp_to_voidptr(heap.items), 3 + state[_STAMPS], np.int64)
    heap_bytes, offset, stamps = items[0], items[1], items[3:]
    is_tick = items[2] >= 0 and heap_bytes == _TICK_BYTES
    packet = numba.carray(intp_to_voidptr(heap.packet), heap.packet_size, np.uint8)
    start, end, has_items = _extent(packet, state[_DATA_ITEM], heap_bytes)
    if not is_tick and not (0 <= start < end and stamps.min() >= 0 and heap_bytes <= state[_LARGEST]):
        state[_UNSTAMPED if offset else _REFUSED] += offset > 0 or has_items
        return
    if is_tick or state[_ROW] == _ROWS or state[_USED] + heap_bytes > state[_ROOM]:
        state[_CHUNK] += 1
        state[_ROW], state[_USED] = 1, _TICK_BYTES
    heap.chunk_id, heap.heap_index, heap.heap_offset = state[_CHUNK], 0, 0
    if not is_tick:
        row = numba.carray(intp_to_voidptr(heap.extra), _COLUMNS, np.int64)
        row[0], row[1] = state[_USED] + start, end - start
        for index, stamp in enumerate(stamps):
            row[2 + index] = stamp
        heap.heap_index, heap.heap_offset = state[_ROW], state[_USED]
        heap.extra_offset, heap.extra_size = 8 * _COLUMNS * state[_ROW], 8 * _COLUMNS
        state[_ROW] += 1
        state[_USED] += heap_bytes


class HeapStream:
    """The heaps that come to one socket, of which `at_once` may be on their way together."""

    def __init__(
        self, inlet: socket.socket, stamps: Sequence[int], data_item: int, largest_bytes: int, at_once: int
    ) -> None:
        room = max(_LEAST_CHUNK_BYTES, largest_bytes * at_once + _TICK_BYTES)
        self._state = np.array(
            [0, 1, _TICK_BYTES, room, largest_bytes, 0, 0, data_item, len(stamps)], np.int64
        )
        self._stamps, self._incomplete = len(stamps), 0
        place = scipy.LowLevelCallable(
            _place.ctypes, self._state.ctypes.data_as(ctypes.c_void_p), "void (void *, size_t, void *)"
        )
        self._stream = stream = spead2.recv.ChunkRingStream(
            spead2.ThreadPool(),
            spead2.recv.StreamConfig(
                max_heaps=max(16, 4 * at_once), stop_on_stop_item=False, allow_out_of_order=True
            ),
            spead2.recv.ChunkStreamConfig(
                items=[_HEAP_SIZE, _HEAP_OFFSET, _TICK_ITEM, *stamps],
                max_chunks=_OPEN_CHUNKS,
                place=place,
                max_heap_extra=8 * _COLUMNS,
            ),
            spead2.recv.ChunkRingbuffer(_CHUNKS),
            spead2.recv.ChunkRingbuffer(_CHUNKS),
        )
        for _ in range(_CHUNKS):
            rows, present = np.zeros((_ROWS, _COLUMNS), np.int64), np.zeros(_ROWS, np.uint8)
            stream.add_free_chunk(
                spead2.recv.Chunk(data=np.empty(room, np.int8), present=present, extra=rows)
            )
        self._ticks = spead2.InprocQueue()
        stream.add_inproc_reader(self._ticks)
        stream.add_udp_reader(inlet, LARGEST_DATAGRAM_BYTES)

    @property
    def refused(self) -> int:
        """The heaps that lacked an item or were too large."""
        return int(self._state[_REFUSED])

    @property
    def incomplete(self) -> int:
        return self._incomplete + int(self._state[_UNSTAMPED])

    def fileno(self) -> int:
        return self._stream.data_ringbuffer.data_fd

    def tick(self) -> None:
        self._ticks.add_packet(_TICK)

    def take(self) -> Iterator[Heaps]:
        """The heaps of the next chunk, if there is one. Their memory is reused afterwards."""
        try:
            chunk: Any = self._stream.data_ringbuffer.get_nowait()
        except spead2.Empty:
            return
        begun = chunk.extra[: 1 + np.count_nonzero(chunk.extra[:, 1])][1:]
        rows = begun[chunk.present[1 : 1 + len(begun)] > 0]
        self._incomplete += len(begun) - len(rows)
        starts, sizes = rows[:, 0], rows[:, 1]
        for low, high in (
            runs((sizes[1:] != sizes[:-1]) | (np.diff(starts) != sizes[1:])) if len(rows) else ()
        ):
            payloads = chunk.data[starts[low] : starts[high - 1] + sizes[low]].reshape(high - low, -1)
            yield Heaps(rows[low:high, 2 : 2 + self._stamps], payloads)
        begun[:] = 0
        self._stream.add_free_chunk(chunk)

    def close(self) -> None:
        self._ticks.stop()
        self._stream.stop()


class HeapReceiver:
    """Takes from several streams in turn, and keeps their clock."""

    def __init__(self, streams: Sequence[HeapStream], tick_s: float) -> None:
        self._streams, self._tick_s, self._due_s = streams, tick_s, 0.0
        self._poller = select.poll()
        for stream in streams:
            self._poller.register(stream, select.POLLIN)

    def receive(self) -> Iterator[Heaps]:
        is_busy = self._poller.poll(1000 * max(0.0, self._due_s - time.monotonic()))
        if not is_busy:
            self._due_s = time.monotonic() + self._tick_s
        for stream in self._streams:
            if is_busy:
                yield from stream.take()
            else:
                stream.tick()
