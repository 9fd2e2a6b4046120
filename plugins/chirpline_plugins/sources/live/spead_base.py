"""What the sources of SPEAD heaps share."""

import importlib.util
import itertools
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from typing import Any, ClassVar

import numpy as np

from chirpline import InputError, VoltageStream
from chirpline_plugins.sources.live.base import PacketSource, Receive
from chirpline_plugins.sources.live.network import udp_inlet

SENT_PAYLOAD_BYTES = 8192
_SHORTEST_TICK_S, _LONGEST_TICK_S = 0.05, 0.3


class SpeadSource(PacketSource):
    """Its `locate` is given `Heaps`, with the values of `stamp_items` and the payload of `data_item`."""

    stamp_items: ClassVar[tuple[int, ...]]
    data_item: ClassVar[int]
    largest_heap_bytes = 1 << 20

    def describe(self) -> VoltageStream:
        # Only the worker imports it, since the thread that passes on its log would not survive a fork.
        if importlib.util.find_spec("spead2") is None:
            raise InputError(
                "SPEAD needs the spead2 library. Install the extra: pip install 'chirpline[spead]'."
            )
        self.counters["heaps_incomplete"] = 0
        self._tick_s = min(max(self.options.reorder_s / 2, _SHORTEST_TICK_S), _LONGEST_TICK_S)
        self._latency_s = 5 * self._tick_s
        return super().describe()

    def _window_s(self) -> float:
        """One destination's heaps may be handed over a tick or two before another's."""
        return super()._window_s() + 2 * self._tick_s * (len(self.addresses) > 1)

    @contextmanager
    def _receiver(self) -> Iterator[Receive]:
        from chirpline_plugins.sources.live.heaps import HeapReceiver, HeapStream

        runs = len(self._channels) // len(self.addresses) // (self.packet_channels or self.options.channels)
        layout = self.stamp_items, self.data_item, self.largest_heap_bytes, self.stream.array.antennas * runs
        with ExitStack() as stack:
            stack.enter_context(self._counting_rejections())
            streams = []
            for address in self.addresses:
                with udp_inlet(address, self.options.interface) as inlet:  # spead2 keeps a copy
                    streams.append(stack.enter_context(closing(HeapStream(inlet, *layout))))
            receiver, counted = HeapReceiver(streams, self._tick_s), 0

            def receive() -> Iterator[Any]:
                nonlocal counted
                yield from receiver.receive()
                self.counters["heaps_incomplete"] = sum(stream.incomplete for stream in streams)
                if (refused := sum(stream.refused for stream in streams)) > counted:
                    items = ", ".join(f"{item:#x}" for item in (*self.stamp_items, self.data_item))
                    reason = (
                        f"its heap lacks one of the items {items}, or is over {self.largest_heap_bytes} bytes"
                    )
                    self._malformed(reason, refused - counted)
                    counted = refused

            yield receive

    @contextmanager
    def _counting_rejections(self) -> Iterator[None]:
        """spead2 tells of a packet that is not SPEAD only in its log."""

        def count(record: logging.LogRecord) -> bool:
            if record.levelno == logging.INFO and "stop" not in record.getMessage():  # closing is no fault
                self._malformed(f"spead2 says: {record.getMessage()}")
            return record.levelno > logging.INFO

        logger = logging.getLogger("spead2")
        level = logger.level
        logger.setLevel(logging.INFO)
        logger.addFilter(count)
        try:
            yield
        finally:
            logger.removeFilter(count)
            logger.setLevel(level)

    def _heap_encoder(self) -> Callable[[Sequence[int], np.ndarray], list[bytes]]:
        """Turns stamps and voltages into the packets of a heap."""
        import spead2
        import spead2.send

        flavour, numbers = spead2.Flavour(4, 64, 48), itertools.count(1)

        def encode(stamps: Sequence[int], data: np.ndarray) -> list[bytes]:
            heap = spead2.send.Heap(flavour)
            heap.repeat_pointers = True
            for item, value in zip(self.stamp_items, stamps, strict=True):
                heap.add_item(spead2.Item(item, "", "", (), format=[("u", 48)], value=value))
            heap.add_item(spead2.Item(self.data_item, "", "", data.shape, np.int8, value=data))
            return list(spead2.send.PacketGenerator(heap, next(numbers), SENT_PAYLOAD_BYTES + 128))

        return encode
