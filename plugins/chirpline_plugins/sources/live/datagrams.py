"""Receives datagrams many at a time."""

import ctypes
import errno
import os
import select
import socket
import sys
import time
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from chirpline_plugins.sources.live.network import LARGEST_DATAGRAM_BYTES, WAIT_S

_BATCH = 512
_ROW_BYTES = LARGEST_DATAGRAM_BYTES + 64  # or every row would fall on the same lines of the cache
_LONGEST_NAP_S = 0.02
_NAP_SHARE = 1 / 16  # of the socket's buffer, which a nap may fill
_IOVEC = np.dtype([("base", np.uintp), ("bytes", np.uintp)])
_MSGHDR = np.dtype(
    [
        ("name", np.uintp), ("name_bytes", np.uintc), ("iov", np.uintp), ("iov_count", np.uintp),
        ("control", np.uintp), ("control_bytes", np.uintp), ("flags", np.intc),
    ],
    align=True,
)  # fmt: skip
_MMSGHDR = np.dtype([("header", _MSGHDR), ("bytes", np.uintc)], align=True)


class Datagrams:
    """Only Linux has `recvmmsg`. Elsewhere a batch is filled one datagram at a time."""

    def __init__(self, inlet: socket.socket, bytes_per_s: float) -> None:
        inlet.setblocking(False)
        self._inlet, self._rows = inlet, np.empty((_BATCH, _ROW_BYTES), np.uint8)
        self._vectors, self._messages = np.zeros(_BATCH, _IOVEC), np.zeros(_BATCH, _MMSGHDR)
        self._vectors["base"] = self._rows.ctypes.data + _ROW_BYTES * np.arange(_BATCH)
        self._vectors["bytes"] = _ROW_BYTES
        self._messages["header"]["iov"] = self._vectors.ctypes.data + _IOVEC.itemsize * np.arange(_BATCH)
        self._messages["header"]["iov_count"] = 1
        self._libc = ctypes.CDLL(None, use_errno=True) if sys.platform == "linux" else None
        self._nap_bytes = _NAP_SHARE * inlet.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
        self._nap_s = min(_LONGEST_NAP_S, self._nap_bytes / bytes_per_s)
        self._is_ahead = False
        self._poller = select.poll()
        self._poller.register(inlet, select.POLLIN)

    def receive(self) -> Iterator[np.ndarray]:
        """Runs of datagrams of one length, as uint8 (datagram, byte). The next call overwrites them."""
        if self._is_ahead:
            time.sleep(self._nap_s)  # waking for each datagram would cost more than receiving it
        self._poller.poll(1000 * WAIT_S)
        lengths = self._messages["bytes"][: self._fill()]
        self._is_ahead = len(lengths) < _BATCH and lengths.sum() < self._nap_bytes
        for start, end in runs(lengths[1:] != lengths[:-1]) if len(lengths) else ():
            yield self._rows[start:end, : lengths[start]]

    def _fill(self) -> int:
        if self._libc is None:
            count = 0
            with suppress(BlockingIOError):
                while count < _BATCH:
                    self._messages["bytes"][count] = self._inlet.recv_into(self._rows[count].data)
                    count += 1
            return count
        messages = ctypes.c_void_p(self._messages.ctypes.data)
        count = self._libc.recvmmsg(self._inlet.fileno(), messages, _BATCH, 0, None)
        if count < 0 and (number := ctypes.get_errno()) not in (errno.EAGAIN, errno.EINTR):
            raise OSError(number, os.strerror(number))
        return max(count, 0)


def runs(breaks: np.ndarray) -> Iterator[tuple[int, int]]:
    """The starts and ends of the runs in a sequence, given whether it breaks after each item but the last."""
    edges = (np.flatnonzero(breaks) + 1).tolist()
    return zip([0, *edges], [*edges, len(breaks) + 1], strict=True)
