"""The `vdif-udp` source: one VDIF frame in each datagram."""

import math
from functools import partial
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

import chirpline
from chirpline import InputError, VoltageStream
from chirpline_plugins.formats import vdif
from chirpline_plugins.sources.live.assembler import Packet
from chirpline_plugins.sources.live.base import Encode, LiveOptions, LiveSource

_SERIAL_BYTES = 8  # the VDIF Transport Protocol puts a packet counter before the frame
_SENT_PAYLOAD_BYTES = 8192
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


class VdifUdp(LiveSource):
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
        self._rows = {station: row for row, station in enumerate(self._stations)}
        if self.options.stations is not None and not len(self._stations) == len(self._rows) == antennas:
            raise InputError(f"source.stations must have {antennas} different IDs, one for each antenna.")
        if not self._stations and antennas * polarisations > vdif.MAX_THREADS:
            raise InputError(f"VDIF has only {vdif.MAX_THREADS} threads. Give source.stations.")
        return stream

    def decode(self, message: bytes | None) -> list[Packet]:
        if message is None:
            return []
        frame = memoryview(message)
        if 8 * int.from_bytes(frame[8:11], "little") != len(frame):
            frame = frame[_SERIAL_BYTES:]
            if 8 * int.from_bytes(frame[8:11], "little") != len(frame):
                raise ValueError(f"its {len(message)} bytes are not the length that a VDIF header states")
        header = vdif.parse_header(frame)
        if header.invalid:  # the sender's own mask; its samples count as lost
            return []
        self._check(header)
        antenna, polarisation = self._input(header)
        data = vdif.decode_payload(frame[header.header_bytes :], header)[:, :, None]
        first_sample = self.sample_at(header.posix_s) + header.frame * header.samples
        return [Packet(antenna, first_sample, data, polarisation)]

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

    def _input(self, header: vdif.FrameHeader) -> tuple[int, int]:
        antenna, polarisation = divmod(header.thread, self.options.polarisations)
        if self._stations:
            if header.station not in self._rows or antenna:
                raise ValueError(f"station {header.station}, thread {header.thread} is no input of the array")
            return self._rows[header.station], polarisation
        if antenna >= self.stream.array.antennas:
            raise ValueError(f"thread {header.thread} is no input of the array")
        return antenna, polarisation

    def encoder(self) -> tuple[int, Encode]:
        channels, epoch_s = self.options.channels, self.stream.start_ns // 10**9
        # Frames tile both the second and the stream, and have whole 8-byte words.
        common = math.gcd(self._rate_hz, self.sample_at(epoch_s))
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
            second, frame = divmod(
                (first_sample - self.sample_at(epoch_s)) // samples, self._rate_hz // samples
            )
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
