"""The `vdif-udp` source: one VDIF frame in each datagram."""

import math
from dataclasses import replace
from functools import partial
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

import chirpline
from chirpline import InputError, VoltageStream
from chirpline_plugins.formats import vdif
from chirpline_plugins.sources.live.base import Encode, LiveOptions, PacketSource
from chirpline_plugins.sources.live.packets import Packets

_SERIAL_BYTES = 8  # the VDIF Transport Protocol puts a packet counter before the frame
_SENT_PAYLOAD_BYTES = 8192
_SHAPE_BITS = np.array([1 << 30, 0, 0x1FFFFFFF, 0xFC000000], np.uint32)  # of a header's words
Station = Annotated[int, Field(ge=0, lt=1 << 16, strict=True)] | Annotated[str, Field(pattern="^[0-z][ -~]$")]


class VdifUdpOptions(LiveOptions):
    """The `[source]` table for VDIF over UDP."""

    stations: tuple[Station, ...] | None = None
    """Each antenna's station ID, in the table's order; the thread is then the polarisation. Without this,
    the thread is the antenna's row times the number of polarisations, plus the polarisation."""

    @model_validator(mode="after")
    def _suits_vdif(self) -> Self:
        if self.channels.bit_count() != 1:
            raise ValueError("VDIF has a power of two of channels; correct channels")
        rate_hz = abs(self.bandwidth_mhz) * 1e6 / self.channels
        if abs(rate_hz - round(rate_hz)) > 1e-4:
            raise ValueError(f"VDIF has whole samples in a second, not {rate_hz:.4f}; correct bandwidth_mhz")
        return self


class VdifUdp(PacketSource):
    """Live VDIF over UDP: complex samples of 1, 2, 4 or 8 bits, with a thread for each input."""

    name = "vdif-udp"
    Options = VdifUdpOptions

    def describe(self) -> VoltageStream:
        stream = super().describe()
        antennas, polarisations = stream.array.antennas, stream.polarisations
        self._rate_hz = round(stream.sample_rate_hz)
        self._stations = [
            int.from_bytes(station.encode(), "big") if isinstance(station, str) else station
            for station in self.options.stations or ()
        ]
        self._rows = np.full(1 << 16, -1)
        self._rows[self._stations] = range(len(self._stations))
        if (
            self.options.stations is not None
            and not len(self._stations) == len(set(self._stations)) == antennas
        ):
            raise InputError(f"source.stations must have {antennas} different IDs, one for each antenna.")
        if not self._stations and antennas * polarisations > vdif.MAX_THREADS:
            raise InputError(f"VDIF has only {vdif.MAX_THREADS} threads. Give source.stations.")
        return stream

    def locate(self, packets: np.ndarray) -> Packets:
        size = packets.shape[1]
        skipped = 0 if 8 * int.from_bytes(packets[0, 8:11].tobytes(), "little") == size else _SERIAL_BYTES
        frames = packets[:, skipped:]
        if 8 * int.from_bytes(frames[0, 8:11].tobytes(), "little") != size - skipped:
            raise ValueError(f"its {size} bytes are not the length that a VDIF header states")
        header = vdif.parse_header(frames[0].data)
        words = frames[:, : header.header_bytes].view("<u4")
        if ((words[:, :4] ^ words[0, :4]) & _SHAPE_BITS).any() or (
            header.sample_rate_hz and (words[:, 4] != words[0, 4]).any()
        ):
            raise ValueError("its frames differ in shape")  # so they are taken in smaller batches
        if (is_invalid := words[:, 0] >> 31 > 0).any():  # the sender's own mask; its samples count as lost
            if is_invalid.all():
                return Packets(np.empty((0, 1, self.options.channels, 1, 2), np.int8), 0, 0)
            frames, words = frames[~is_invalid], words[~is_invalid]
        seconds, times, _, ids = words[:, :4].astype(np.int64).T
        numbers = times & 0xFFFFFF
        self._check(replace(header, frame=int(numbers.max())))
        antenna, polarisation = self._inputs(ids & 0xFFFF, ids >> 16 & 0x3FF)
        stamps, which = np.unique((times >> 24 & 0x3F) << 30 | seconds & 0x3FFFFFFF, return_inverse=True)
        posix_s = [replace(header, epoch=s >> 30, seconds=s & 0x3FFFFFFF).posix_s for s in stamps.tolist()]
        first_sample = self.sample_at(posix_s)[which] + numbers * header.samples
        voltages = vdif.decode_payload(frames[:, header.header_bytes :], header)[:, :, :, None]
        return Packets(voltages, antenna, first_sample, polarisation=polarisation)

    def _check(self, header: vdif.FrameHeader) -> None:
        if not header.is_complex:
            raise ValueError("its samples are real, and only complex ones are taken live")
        if header.channels != self.options.channels:
            raise ValueError(f"it has {header.channels} channels, not {self.options.channels}")
        if header.sample_rate_hz not in (None, self._rate_hz):
            raise ValueError(f"it has {header.sample_rate_hz} samples a second, not {self._rate_hz}")
        if self._rate_hz % header.samples or header.frame * header.samples >= self._rate_hz:
            raise ValueError(
                f"frame {header.frame} of {header.samples} samples does not fit a second of {self._rate_hz}"
            )

    def _inputs(self, station: np.ndarray, thread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        antenna, polarisation = np.divmod(thread, self.options.polarisations)
        if self._stations:
            if antenna.any() or (self._rows[station] < 0).any():
                raise ValueError(f"station {station[0]}, thread {thread[0]} is no input of the array")
            return self._rows[station], polarisation
        if antenna.max() >= self.stream.array.antennas:
            raise ValueError(f"thread {thread[0]} is no input of the array")
        return antenna, polarisation

    def encoder(self) -> tuple[int, Encode]:
        channels, epoch_s = self.options.channels, self.stream.start_ns // 10**9
        # Frames tile both the second and the stream, and have whole 8-byte words.
        epoch_sample = int(self.sample_at(epoch_s))
        common = math.gcd(self._rate_hz, epoch_sample)
        sizes = range(max(1, _SENT_PAYLOAD_BYTES // (2 * channels)), 0, -1)
        samples = next((n for n in sizes if common % n == 0 and n * channels % 4 == 0), 0)
        if not samples or self._rate_hz // samples > vdif.MAX_FRAMES_PER_SECOND or epoch_s < 946_684_800:
            raise InputError(
                "No VDIF frame fits this band and start. Give a round source.bandwidth_mhz, and a "
                "source.start_utc on a whole second from the year 2000 on."
            )
        header = partial(
            vdif.FrameHeader,
            payload_bytes=2 * samples * channels,
            channels=channels,
            sample_rate_hz=self._rate_hz,
        )

        def encode(antenna: int, first_sample: int, data: np.ndarray) -> list[bytes]:
            second, frame = divmod((first_sample - epoch_sample) // samples, self._rate_hz // samples)
            epoch, seconds = vdif.epoch_and_seconds(epoch_s + second)
            station, thread = (self._stations[antenna], 0) if self._stations else (0, antenna * data.shape[2])
            return [
                vdif.build_header(
                    header(epoch=epoch, seconds=seconds, frame=frame, thread=thread + p, station=station)
                )
                + vdif.encode_payload(data[:, :, p])
                for p in range(data.shape[2])
            ]

        return samples, encode


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [VdifUdp]
