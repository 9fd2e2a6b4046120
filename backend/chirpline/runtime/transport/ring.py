"""Slots of shared memory that one process fills and others on its host read.

The memory has no name in a file system: readers open it through /proc, and the kernel frees it with its last
user, however that ends. A slot is free once its array has been collected in every process that had it.
"""

import math
import mmap
import os
import weakref
from collections import deque
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

SMALLEST_BYTES = 64 << 10
"""A socket moves less than this as quickly."""


class RingGone(Exception):
    """The process that owned a ring has ended."""


@dataclass(eq=False)
class _Slot:
    offset: int
    memory: mmap.mmap
    address: int
    in_use_here: bool = False
    readers: list[int] = field(default_factory=list)


class Ring:
    """The writer's side. When no slot is free it gives ordinary memory, so it never waits."""

    def __init__(self, name: str, most_slots: int) -> None:
        self._file = os.memfd_create(name)
        self._most_slots, self._bytes = most_slots, 0
        self._slots: dict[int, _Slot] = {}

    @property
    def slots_in_use(self) -> int:
        return sum(slot.in_use_here or bool(slot.readers) for slot in self._slots.values())

    def empty(self, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        slot = self._free_slot(size) if size >= SMALLEST_BYTES else None
        if slot is None:
            return np.empty(shape, dtype)
        slot.in_use_here = True
        owner = np.frombuffer(slot.memory, np.uint8, size)  # every view keeps this one alive
        weakref.finalize(owner, setattr, slot, "in_use_here", False)
        return owner.view(dtype).reshape(shape)

    def adopt(self, array: np.ndarray) -> np.ndarray:
        """The array itself if it is in a slot or cannot have one; otherwise a copy in a slot."""
        if array.nbytes < SMALLEST_BYTES or self._slot_of(array) or not self._free_slot(array.nbytes):
            return array
        copy = self.empty(array.shape, array.dtype)
        copy[...] = array
        return copy

    def lend(self, array: np.ndarray, reader: int) -> list[int] | None:
        """Hold an array's slot for a reader, and say where it is."""
        if (slot := self._slot_of(array)) is None:
            return None
        slot.readers.append(reader)
        return [os.getpid(), self._file, slot.offset, len(slot.memory), array.ctypes.data - slot.address]

    def release(self, offset: int, reader: int) -> None:
        self._slots[offset].readers.remove(reader)

    def forget(self, reader: int) -> None:
        """A reader has ended."""
        for slot in self._slots.values():
            slot.readers = [other for other in slot.readers if other != reader]

    def close(self) -> None:
        os.close(self._file)

    def _slot_of(self, array: np.ndarray) -> _Slot | None:
        if array.nbytes < SMALLEST_BYTES or not array.flags.c_contiguous:
            return None
        address = array.ctypes.data
        return next((s for s in self._slots.values() if 0 <= address - s.address < len(s.memory)), None)

    def _free_slot(self, size: int) -> _Slot | None:
        for slot in self._slots.values():
            if not slot.in_use_here and not slot.readers and len(slot.memory) >= size:
                return slot
        if len(self._slots) == self._most_slots:
            return None
        offset, length = self._bytes, -(-size // mmap.PAGESIZE) * mmap.PAGESIZE
        try:
            os.ftruncate(self._file, offset + length)
            memory = _map(self._file, offset, length, mmap.PROT_READ | mmap.PROT_WRITE)
        except OSError:  # a limit on file sizes or open files
            return None
        self._bytes += length
        self._slots[offset] = _Slot(offset, memory, np.frombuffer(memory, np.uint8).ctypes.data)
        return self._slots[offset]


class RingReader:
    """A reader's side of one ring."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._maps: dict[int, mmap.mmap] = {}
        self._freed: deque[int] = deque()

    def borrow(self, place: list[int], size: int) -> np.ndarray:
        pid, file, offset, length, start = map(int, place)
        if offset not in self._maps:
            self._maps[offset] = self._open(pid, file, offset, length)
        owner = np.frombuffer(self._maps[offset], np.uint8, size, start)
        weakref.finalize(owner, self._freed.append, offset)
        return owner

    def take_freed(self) -> tuple[int, ...]:
        """The slots let go of since the last call."""
        return tuple(self._freed.popleft() for _ in range(len(self._freed)))

    def _open(self, pid: int, file: int, offset: int, length: int) -> mmap.mmap:
        try:
            own = os.open(f"/proc/{pid}/fd/{file}", os.O_RDONLY | os.O_NONBLOCK)
        except (FileNotFoundError, ProcessLookupError, PermissionError) as error:
            raise RingGone from error
        try:
            if f"memfd:{self._name} " not in f"{Path(f'/proc/self/fd/{own}').readlink()} ":
                raise RingGone
            return _map(own, offset, length, mmap.PROT_READ)
        finally:
            os.close(own)


def _map(file: int, offset: int, length: int, protection: int) -> mmap.mmap:
    return mmap.mmap(file, length, mmap.MAP_SHARED | mmap.MAP_POPULATE, protection, offset=offset)


@cache
def is_available() -> bool:
    """Whether this system has anonymous memory files, and lets them be opened through /proc."""
    try:
        ring = Ring("probe", 1)
    except (AttributeError, OSError):
        return False
    try:
        place = ring.lend(ring.empty((SMALLEST_BYTES,), np.uint8), reader=0)
        return place is not None and RingReader("probe").borrow(place, 1).size == 1
    except (RingGone, OSError):
        return False
    finally:
        ring.close()
