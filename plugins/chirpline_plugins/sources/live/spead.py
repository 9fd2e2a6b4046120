"""The `spead` source: heaps in Chirpline's own layout."""

from typing import Any

import numpy as np

import chirpline
from chirpline_plugins.sources.live.base import Encode
from chirpline_plugins.sources.live.packets import Packets
from chirpline_plugins.sources.live.spead_base import SENT_PAYLOAD_BYTES, SpeadSource

LAYOUT_VERSION = 1
VERSION, ANTENNA, EPOCH_S, SAMPLE, VOLTAGES = range(0x7000, 0x7005)


class Spead(SpeadSource):
    """Live voltages as SPEAD over UDP. Each heap holds consecutive samples of one antenna."""

    name = "spead"
    stamp_items, data_item = (VERSION, ANTENNA, EPOCH_S, SAMPLE), VOLTAGES

    def locate(self, packets: Any) -> Packets:
        version, antenna, epoch_s, sample = packets.stamps.T
        if (version != LAYOUT_VERSION).any():
            raise ValueError(
                f"its layout has version {version[0]}, and this Chirpline reads {LAYOUT_VERSION}"
            )
        return Packets(self.shaped(packets.payloads), antenna, self.sample_at(epoch_s) + sample)

    def encoder(self) -> tuple[int, Encode]:
        heap, epoch_s = self._heap_encoder(), self.stream.start_ns // 10**9
        epoch_sample = int(self.sample_at(epoch_s))

        def encode(antenna: int, first_sample: int, data: np.ndarray) -> list[bytes]:
            return heap((LAYOUT_VERSION, antenna, epoch_s, first_sample - epoch_sample), data)

        return self._samples_in(SENT_PAYLOAD_BYTES), encode


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [Spead]
