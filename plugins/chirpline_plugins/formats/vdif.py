"""VDIF frames (VLBI Data Interchange Format, release 1.1.1): headers, and payloads as int8."""

import struct
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cache, cached_property

import numpy as np

from chirpline_plugins.formats.bits import LEVELS, Coding, voltages

HEADER_BYTES, LEGACY_HEADER_BYTES = 32, 16
MAX_FRAME_BYTES = 1 << 24
MAX_CHANNELS = 1 << 16
MAX_THREADS = 1 << 10
MAX_FRAMES_PER_SECOND = 1 << 24
FILL_WORD = 0x11223344
"""What Mark 5 and Mark 6 recorders write in place of lost data."""
_EXTENDED_SYNC = 0xACABFEED
MASKED_VERSION, _MARK_5B_VERSION = 4, 0xAB
_MARK_5B_LEVELS = {1: LEVELS[1][::-1], 2: tuple(LEVELS[2][code] for code in (0, 2, 1, 3))}


class FrameError(ValueError):
    """Bytes that are no VDIF frame, or one past the limits above."""


@dataclass(frozen=True, kw_only=True)
class FrameHeader:
    """A frame holds (time, channel) samples of one thread."""

    epoch: int
    """Half-years since 2000. `epoch_and_seconds` gives it and `seconds` for a POSIX time."""
    seconds: int
    frame: int
    """Its number within the second."""
    payload_bytes: int
    thread: int = 0
    station: int = 0
    channels: int = 1
    bits: int = 8
    """In a real sample, or in each part of a complex one."""
    is_complex: bool = True
    invalid: bool = False
    legacy: bool = False
    sample_rate_hz: int | None = None
    """Per channel. Only extended headers of versions 1 and 3 hold it."""
    version: int = field(default=0, compare=False)
    """Of the extended header that was read (EDV)."""

    def __post_init__(self) -> None:
        if self.bits not in LEVELS:
            raise FrameError(f"it has {self.bits}-bit samples, and only 1, 2, 4 and 8 bits are read")
        if not 1 <= self.channels <= MAX_CHANNELS or self.channels & (self.channels - 1):
            raise FrameError(f"it has {self.channels} channels, not a power of two up to {MAX_CHANNELS}")
        if self.payload_bytes <= 0 or self.payload_bytes % 8 or self.frame_bytes > MAX_FRAME_BYTES:
            raise FrameError(
                f"its payload of {self.payload_bytes} bytes is not a multiple of 8 that fits a frame of "
                f"{MAX_FRAME_BYTES >> 20} MiB"
            )
        if 8 * self.payload_bytes % self._sample_bits:
            raise FrameError(f"its payload of {self.payload_bytes} bytes is not a whole number of samples")
        limits = (
            ("epoch", 64),
            ("seconds", 1 << 30),
            ("frame", MAX_FRAMES_PER_SECOND),
            ("thread", MAX_THREADS),
        )
        for name, limit in (*limits, ("station", 1 << 16)):
            if not 0 <= getattr(self, name) < limit:
                raise FrameError(f"its {name} is not from 0 to {limit - 1}")

    @property
    def header_bytes(self) -> int:
        return LEGACY_HEADER_BYTES if self.legacy else HEADER_BYTES

    @property
    def frame_bytes(self) -> int:
        return self.header_bytes + self.payload_bytes

    @property
    def parts(self) -> int:
        return 2 if self.is_complex else 1

    @property
    def _sample_bits(self) -> int:
        return self.channels * self.parts * self.bits

    @property
    def samples(self) -> int:
        """Times in one frame."""
        return 8 * self.payload_bytes // self._sample_bits

    @cached_property
    def posix_s(self) -> int:
        """The UTC second that the frame lies in. VDIF counts leap seconds, and POSIX time does not."""
        start_s = _epoch_posix_s(self.epoch)
        posix_s = start_s + self.seconds
        for leap_s in _leap_seconds():
            posix_s -= start_s < leap_s < posix_s
        return posix_s


def epoch_and_seconds(posix_s: int) -> tuple[int, int]:
    """The header's two fields for a UTC second from 2000 on."""
    moment = datetime.fromtimestamp(posix_s, UTC)
    if moment.year < 2000:
        raise FrameError("VDIF cannot hold a time before 2000")
    epoch = min(63, 2 * (moment.year - 2000) + (moment.month > 6))
    start_s = _epoch_posix_s(epoch)
    return epoch, posix_s - start_s + sum(start_s < leap_s <= posix_s for leap_s in _leap_seconds())


@cache
def _epoch_posix_s(epoch: int) -> int:
    return int(datetime(2000 + epoch // 2, 1 + 6 * (epoch % 2), 1, tzinfo=UTC).timestamp())


@cache
def _leap_seconds() -> tuple[int, ...]:
    """The POSIX time just after each since 2000."""
    import erfa

    steps = [(int(year), int(month)) for year, month, _ in erfa.leap_seconds.get() if year >= 2000]
    return tuple(int(datetime(year, month, 1, tzinfo=UTC).timestamp()) for year, month in steps)


def parse_header(frame: bytes | bytearray | memoryview) -> FrameHeader:
    """The header at the start of `frame`, which need not hold the payload. Raises FrameError."""
    legacy = len(frame) >= 4 and bool(frame[3] & 0x40)
    header_bytes = LEGACY_HEADER_BYTES if legacy else HEADER_BYTES
    if len(frame) < header_bytes:
        raise FrameError(f"{len(frame)} bytes are too few for a header")
    words = struct.unpack_from(f"<{header_bytes // 4}I", frame)
    is_complex = bool(words[3] >> 31)
    rate_hz = None
    if not legacy and words[4] >> 24 in (1, 3) and words[5] == _EXTENDED_SYNC:
        # The field is a channel's bandwidth, in kHz or MHz.
        rate_hz = (words[4] & 0x7FFFFF) * (10**6 if words[4] >> 23 & 1 else 1000) * (1 if is_complex else 2)
    return FrameHeader(
        epoch=words[1] >> 24 & 0x3F,
        seconds=words[0] & 0x3FFFFFFF,
        frame=words[1] & 0xFFFFFF,
        payload_bytes=8 * (words[2] & 0xFFFFFF) - header_bytes,
        thread=words[3] >> 16 & 0x3FF,
        station=words[3] & 0xFFFF,
        channels=1 << (words[2] >> 24 & 0x1F),
        bits=(words[3] >> 26 & 0x1F) + 1,
        is_complex=is_complex,
        invalid=bool(words[0] >> 31),
        legacy=legacy,
        sample_rate_hz=rate_hz or None,
        version=0 if legacy else words[4] >> 24,
    )


def build_header(header: FrameHeader) -> bytes:
    """The header's bytes. A sample rate of a whole number of kHz is written as extended version 1."""
    words = [
        header.invalid << 31 | header.legacy << 30 | header.seconds,
        header.epoch << 24 | header.frame,
        1 << 29 | (header.channels.bit_length() - 1) << 24 | header.frame_bytes // 8,
        header.is_complex << 31 | (header.bits - 1) << 26 | header.thread << 16 | header.station,
        *(0, 0, 0, 0),
    ]
    kilohertz, rest = divmod(header.sample_rate_hz or 0, 1000 if header.is_complex else 2000)
    if 0 < kilohertz < 1 << 23 and not rest:
        words[4:6] = 1 << 24 | kilohertz, _EXTENDED_SYNC
    return struct.pack("<8I", *words)[: header.header_bytes]


def decode_payload(
    payload: bytes | bytearray | memoryview | np.ndarray, header: FrameHeader, coding: Coding | None = None
) -> np.ndarray:
    """int8 (time, channel, part). An array of many payloads, (..., byte), keeps its leading axes."""
    packed = payload if isinstance(payload, np.ndarray) else np.frombuffer(payload, np.uint8)
    if packed.shape[-1] != header.payload_bytes:
        raise FrameError(f"its payload has {packed.shape[-1]} bytes, not {header.payload_bytes}")
    levels = _MARK_5B_LEVELS.get(header.bits) if header.version == _MARK_5B_VERSION else None
    values = voltages(packed, coding or Coding(header.bits, "unsigned"), levels=levels)
    return values.reshape(*packed.shape[:-1], header.samples, header.channels, header.parts)


def valid_channels(frames: np.ndarray, header: FrameHeader) -> np.ndarray:
    """(frame, channel) of (frame, byte), where extended version 4 marks which merged threads were there."""
    if header.version != MASKED_VERSION:
        return np.array(True)
    # Threads are padded to a power of two, and each has as many channels.
    threads = 1 << (max(1, int(frames[0, 18])) - 1).bit_length()
    marks = np.unpackbits(frames[:, 24:32], axis=1, bitorder="little").astype(bool)
    unmarked = (frames[:, 18:19] == 0) | (threads > 64)
    return marks[:, np.arange(header.channels) * min(threads, 64) // header.channels] | unmarked


def encode_payload(samples: np.ndarray, bits: int = 8) -> bytes:
    """int8 (time, channel, part) as the nearest of `LEVELS[bits]`. 8 bits are exact."""
    if bits == 8:
        return (samples.view(np.uint8) ^ 0x80).tobytes()
    levels = np.array(LEVELS[bits])
    codes = np.searchsorted((levels[1:] + levels[:-1]) / 2, samples.reshape(-1, 8 // bits), side="right")
    return (codes << np.arange(0, 8, bits)).sum(axis=1).astype(np.uint8).tobytes()
