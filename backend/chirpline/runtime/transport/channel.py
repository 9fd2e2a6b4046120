"""Control messages between a process and one that it started, as msgpack over a socket pair."""

import select
import socket
import threading
import time
from typing import Any

import msgpack

from chirpline.runtime.transport.wire import plain

Note = dict[str, Any]
_READ_BYTES = 1 << 16


class Channel:
    """Neither sending nor receiving waits. What the socket cannot take yet goes with a later call.

    Any thread may send, since a plugin's threads log their warnings through it.
    """

    def __init__(self, end: socket.socket) -> None:
        end.setblocking(False)
        self._socket = end
        # The default buffer is a megabyte, which takes minutes to fill and so looks like a leak.
        self._unpacker = msgpack.Unpacker(
            read_size=_READ_BYTES, max_buffer_size=64 << 20, strict_map_key=False
        )
        self._unsent = bytearray()
        self._sending = threading.RLock()
        self.is_closed = False

    @property
    def unsent_bytes(self) -> int:
        return len(self._unsent)

    def fileno(self) -> int:
        return self._socket.fileno()

    def send(self, note: Note) -> None:
        self.queue(note)
        self.push()

    def queue(self, note: Note) -> None:
        """It goes with the next call, so that several notes wake the reader once."""
        with self._sending:
            self._unsent += msgpack.packb(note, default=plain)

    def push(self) -> None:
        with self._sending:
            try:
                while self._unsent:
                    del self._unsent[: self._socket.send(self._unsent)]
            except BlockingIOError:
                pass
            except OSError:
                self._unsent.clear()

    def flush(self, timeout_s: float) -> None:
        deadline = time.monotonic() + timeout_s
        while self._unsent and time.monotonic() < deadline:
            wait_for([], 0.005)
            self.push()

    def receive(self) -> list[Note]:
        self.push()
        notes: list[Note] = []
        while not self.is_closed:
            try:
                data = self._socket.recv(_READ_BYTES)
            except BlockingIOError:
                break
            except OSError:
                data = b""
            self.is_closed = not data
            self._unpacker.feed(data)
            notes += self._unpacker
            if len(data) < _READ_BYTES:
                break
        return notes

    def close(self) -> None:
        self._socket.close()
        self.is_closed = True


def wait_for(channels: list[Channel], timeout_s: float) -> list[Channel]:
    """Until any can be read, and return those."""
    poller = select.poll()
    for channel in channels:
        poller.register(channel, select.POLLIN)
    ready = dict(poller.poll(timeout_s * 1000))
    return [channel for channel in channels if channel.fileno() in ready]
