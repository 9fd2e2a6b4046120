"""The `spead` source: SPEAD heaps over UDP, put together by spead2."""

import contextlib
import itertools
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

import chirpline
from chirpline import InputError, VoltageStream
from chirpline_plugins.sources.live.assembler import Packet
from chirpline_plugins.sources.live.base import Encode, LiveSource
from chirpline_plugins.sources.live.network import Receive

LAYOUT_VERSION = 1
VERSION, ANTENNA, EPOCH_S, SAMPLE, VOLTAGES = range(0x7000, 0x7005)
LARGEST_HEAP_BYTES = 1 << 20
MOST_ITEMS = 64  # in one packet
_HEAP_CNT, _HEAP_SIZE, _HEAP_OFFSET, _PAYLOAD_SIZE = 1, 2, 3, 4
_HEADER = struct.Struct(">BBBBxxH")
_SENT_PAYLOAD_BYTES = 8192


def check_packet(message: bytes) -> None:
    """Refuse what is no SPEAD packet. spead2 would drop it uncounted, or take the memory that it asks for."""
    if len(message) < _HEADER.size:
        raise ValueError("it is shorter than a SPEAD header")
    magic, version, id_bytes, address_bytes, count = _HEADER.unpack_from(message)
    if (magic, version, id_bytes + address_bytes) != (0x53, 4, 8) or not id_bytes or not address_bytes:
        raise ValueError("it is not SPEAD version 4 with 64-bit item pointers")
    payload_bytes = len(message) - _HEADER.size - 8 * count
    if count > MOST_ITEMS or payload_bytes < 0:
        raise ValueError(f"it claims {count} items, more than it holds or than the limit of {MOST_ITEMS}")
    pointers = struct.unpack_from(f">{count}Q", message, _HEADER.size)
    values = dict(divmod(pointer - (1 << 63), 256**address_bytes) for pointer in pointers if pointer >> 63)
    if not values.keys() >= {_HEAP_CNT, _HEAP_SIZE, _HEAP_OFFSET, _PAYLOAD_SIZE}:
        raise ValueError("it lacks one of the heap's counter, size and offset, or the payload's length")
    if values[_HEAP_SIZE] > LARGEST_HEAP_BYTES:
        raise ValueError(f"its heap has {values[_HEAP_SIZE]} bytes, and the limit is {LARGEST_HEAP_BYTES}")
    if values[_PAYLOAD_SIZE] != payload_bytes or values[_HEAP_OFFSET] + payload_bytes > values[_HEAP_SIZE]:
        raise ValueError("its payload does not fit its stated length or its heap")


class Spead(LiveSource):
    """Live voltages as SPEAD over UDP. Each heap holds consecutive samples of one antenna."""

    name = "spead"

    def describe(self) -> VoltageStream:
        try:
            import spead2.recv
            import spead2.send
        except ImportError as error:
            raise InputError(
                "SPEAD needs the spead2 library. Install the extra: pip install 'chirpline[spead]'."
            ) from error
        self._spead2 = spead2
        return super().describe()

    @contextlib.contextmanager
    def receiver(self) -> Iterator[Receive]:
        spead2 = self._spead2
        config = spead2.recv.StreamConfig(
            max_heaps=max(16, 4 * self.stream.array.antennas),
            stop_on_stop_item=False,
            allow_out_of_order=True,
        )
        ring = spead2.recv.RingStreamConfig(heaps=256, contiguous_only=False)
        self._heaps = spead2.recv.Stream(spead2.ThreadPool(), config, ring)
        self._checked = spead2.InprocQueue()
        self._heaps.add_inproc_reader(self._checked)
        try:
            with super().receiver() as receive:
                yield receive
        finally:
            self._checked.stop()
            self._heaps.stop()

    def decode(self, message: bytes | None) -> list[Packet]:
        if message is not None:
            check_packet(message)
            self._checked.add_packet(message)
        packets = []
        while self._heaps.ringbuffer.size():
            heap = self._heaps.get_nowait()
            if isinstance(heap, self._spead2.recv.Heap):  # the samples of an incomplete one count as lost
                try:
                    packets += self._unpack({item.id: item for item in heap.get_items()})
                except ValueError as error:
                    self.malformed(error)
        return packets

    def _unpack(self, items: dict[int, Any]) -> list[Packet]:
        stamps = (VERSION, ANTENNA, EPOCH_S, SAMPLE)
        if not any(item >= 0x10 for item in items):  # only the protocol's own: descriptors, start or stop
            return []
        if VOLTAGES not in items or not all(item in items and items[item].is_immediate for item in stamps):
            raise ValueError(f"its heap lacks one of the items {VERSION:#x} to {VOLTAGES:#x}")
        version, antenna, epoch_s, sample = (items[item].immediate_value for item in stamps)
        if version != LAYOUT_VERSION:
            raise ValueError(f"its layout has version {version}, and this Chirpline reads {LAYOUT_VERSION}")
        return [self.packet(antenna, self.sample_at(epoch_s) + sample, bytes(items[VOLTAGES]))]

    def encoder(self) -> tuple[int, Encode]:
        spead2 = self._spead2
        flavour, numbers = spead2.Flavour(4, 64, 48), itertools.count(1)
        epoch_s = self.stream.start_ns // 10**9
        epoch_sample = self.sample_at(epoch_s)
        names = {VERSION: "version", ANTENNA: "antenna", EPOCH_S: "epoch_s", SAMPLE: "sample"}
        stamps = [spead2.Item(item, name, "", (), format=[("u", 48)]) for item, name in names.items()]

        def encode(antenna: int, first_sample: int, data: np.ndarray) -> list[bytes]:
            heap = spead2.send.Heap(flavour)
            values = (LAYOUT_VERSION, antenna, epoch_s, first_sample - epoch_sample)
            for item, value in zip(stamps, values, strict=True):
                item.value = value
                heap.add_item(item)
            heap.add_item(spead2.Item(VOLTAGES, "voltages", "", data.shape, np.int8, value=data))
            return list(spead2.send.PacketGenerator(heap, next(numbers), _SENT_PAYLOAD_BYTES + 128))

        return self.samples_in(_SENT_PAYLOAD_BYTES), encode


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [Spead]
