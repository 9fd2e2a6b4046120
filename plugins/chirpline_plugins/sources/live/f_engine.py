"""The `f-engine` source: SPEAD heaps as MeerKAT's F-engines and katgpucbf send them."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from fractions import Fraction
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

import chirpline
from chirpline import InputError, VoltageStream
from chirpline_plugins.formats.utc import Utc, posix_ns
from chirpline_plugins.sources.live.base import Encode, Listen, LiveOptions
from chirpline_plugins.sources.live.network import udp_sender
from chirpline_plugins.sources.live.packets import Packets
from chirpline_plugins.sources.live.spead_base import SpeadSource

TIMESTAMP, FENG_ID, FREQUENCY, FENG_RAW = 0x1600, 0x4101, 0x4103, 0x4300
LARGEST_HEAP_BYTES = 16 << 20
_DESCRIPTOR_BYTES = 4096  # a heap has room for these beside its voltages
_SENT_FREQUENCY = slice(58, 64)  # in every packet that the encoder makes
Destinations = Annotated[tuple[Listen, ...], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]


class FEngineOptions(LiveOptions):
    """The `[source]` table for an F-engine."""

    listen: Destinations = Field(("127.0.0.1:7890",), min_length=1)  # type: ignore[assignment]
    """The destinations, each an address and port, in channel order. Each gets an equal part of the band."""
    channels: int = Field(ge=1, le=1 << 15)
    """Channels across the band, over all destinations."""
    polarisations: int = Field(2, ge=1, le=2)
    """The number of polarisations."""
    channels_per_heap: int = Field(ge=1)
    """The channels in a heap."""
    spectra_per_heap: int = Field(256, ge=1)
    """The samples of each channel in a heap."""
    sync_utc: Utc
    """The UTC at which `timestamp` was zero."""
    samples_between_spectra: int | None = Field(None, ge=1, le=1 << 32)
    """How much `timestamp` rises with each spectrum. By default twice `channels`, as for a whole band."""

    @property
    def heap_bytes(self) -> int:
        return 2 * self.channels_per_heap * self.spectra_per_heap * self.polarisations

    @model_validator(mode="after")
    def _tiles_the_band(self) -> Self:
        if len(set(self.listen)) < len(self.listen):
            raise ValueError("listen has the same destination twice")
        if self.channels % (len(self.listen) * self.channels_per_heap):
            raise ValueError(
                "channels must be a multiple of channels_per_heap times the destinations in listen"
            )
        if self.heap_bytes > LARGEST_HEAP_BYTES:
            raise ValueError(f"a heap may hold {LARGEST_HEAP_BYTES >> 20} MiB; correct spectra_per_heap")
        return self


class FEngine(SpeadSource):
    """Live channelised voltages from F-engines. Each heap holds a run of channels of one antenna."""

    name = "f-engine"
    Options = FEngineOptions
    stamp_items, data_item = (TIMESTAMP, FENG_ID, FREQUENCY), FENG_RAW

    def describe(self) -> VoltageStream:
        options, stream = self.options, super().describe()
        self.packet_channels = options.channels_per_heap
        self.largest_heap_bytes = options.heap_bytes + _DESCRIPTOR_BYTES
        self._step = options.samples_between_spectra or 2 * options.channels
        since_sync_s = Fraction(stream.start_ns - posix_ns(options.sync_utc), 10**9)
        self._start_timestamp = round(since_sync_s * Fraction(stream.sample_rate_hz) * self._step)
        if abs(self._start_timestamp) >> 56:
            raise InputError("source.sync_utc is too far from the run's start for a timestamp. Correct it.")
        return stream

    def part(self, channels: range) -> bool:
        """Listen only at the destinations of these channels."""
        total, addresses = self.options.channels, self.options.addresses()
        share = total // len(addresses)
        if channels.start % share or channels.stop % share:
            raise InputError(
                f"runtime.band_shards must divide the {len(addresses)} destinations of source.listen."
            )
        if self.options.bandwidth_mhz < 0:
            channels = range(total - channels.stop, total - channels.start)
        self._channels = channels
        self.addresses = addresses[channels.start // share : channels.stop // share]
        return True

    def locate(self, packets: Any) -> Packets:
        options, (timestamp, antenna, channel) = self.options, packets.stamps.T
        if (size := packets.payloads.shape[1]) != options.heap_bytes:
            raise ValueError(f"its feng_raw has {size} bytes, and the keys give {options.heap_bytes}")
        shape = -1, options.channels_per_heap, options.spectra_per_heap, options.polarisations, 2
        first_sample = (timestamp - self._start_timestamp + self._step // 2) // self._step
        return Packets(packets.payloads.reshape(shape).swapaxes(1, 2), antenna, first_sample, channel)

    def encoder(self) -> tuple[int, Encode]:
        heap, width = self._heap_encoder(), self.options.channels_per_heap

        def encode(antenna: int, first_sample: int, data: np.ndarray) -> list[bytes]:
            timestamp = self._start_timestamp + self._step * first_sample
            spectra = np.ascontiguousarray(data.swapaxes(0, 1))
            return [
                packet
                for channel in range(0, len(spectra), width)
                for packet in heap((timestamp, antenna, channel), spectra[channel : channel + width])
            ]

        return self.options.spectra_per_heap, encode

    @contextmanager
    def sender(self) -> Iterator[Callable[[bytes], object]]:
        share = self.options.channels // len(self.addresses)
        with ExitStack() as stack:
            outlets = [stack.enter_context(udp_sender(address)) for address in self.addresses]
            yield lambda packet: outlets[int.from_bytes(packet[_SENT_FREQUENCY]) // share](packet)


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [FEngine]
