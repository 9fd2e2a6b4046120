"""The SIGPROC filterbank format: a binary header of keywords, then spectra."""

import mmap
import re
import struct
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from chirpline import Block, InputError, SpectrumStream

TELESCOPES = {
    1: "Arecibo", 2: "Ooty", 3: "Nancay", 4: "Parkes", 5: "Jodrell", 6: "GBT", 7: "GMRT", 8: "Effelsberg",
    64: "MeerKAT", 65: "KAT-7",
}  # fmt: skip
BACKENDS = {1: "PSPM", 2: "WAPP", 3: "AOFTM", 4: "BPP", 5: "OOTY", 6: "SCAMP", 10: "BPSR", 64: "KAT"}
"""By `telescope_id` and `machine_id`. Programs disagree on the other numbers."""
MAX_HEADER_BYTES = 1 << 25
_MAX_UNKNOWN_BYTES = 1 << 16
_START = b"\x0c\0\0\0HEADER_START"
_ORDERS = {_START: "<", b"\0\0\0\x0cHEADER_START": ">"}
_FORMATS = {
    **dict.fromkeys(("telescope_id", "machine_id", "data_type", "barycentric", "pulsarcentric"), "iq"),
    **dict.fromkeys(("nbits", "nsamples", "nchans", "nifs", "nbeams", "ibeam", "nbins", "npuls"), "iq"),
    **dict.fromkeys(("az_start", "za_start", "src_raj", "src_dej", "gal_l", "gal_b"), "d"),
    **dict.fromkeys(("tstart", "tsamp", "fch1", "foff", "fchannel", "refdm", "period", "header_tobs"), "d"),
    **dict.fromkeys(("raw_fch1", "raw_foff"), "d"),
    **dict.fromkeys(("source_name", "rawdatafile"), "s"),
    **dict.fromkeys(("FREQUENCY_START", "FREQUENCY_END", "HEADER_END"), ""),
    "signed": "bi",
}
"""The `struct` types that writers use for each key, the usual one first."""


@dataclass
class Contents:
    """What a header holds. Its numbers are in the byte order of the machine that wrote it."""

    big_endian: bool
    size: int = 0
    values: dict[str, Any] = field(default_factory=dict)
    channels: list[float] = field(default_factory=list)
    """Every `fchannel`."""
    unknown: list[str] = field(default_factory=list)


def is_filterbank(start: bytes) -> bool:
    """Whether a file's first bytes are a SIGPROC header."""
    return start[: len(_START)] in _ORDERS


def read_header(path: Path) -> Contents:
    with path.open("rb") as file:
        if not (order := _ORDERS.get(file.read(len(_START)))):
            raise InputError(f"{path} does not start with a SIGPROC header. Give a filterbank file.")
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as raw:
            contents, offset = Contents(order == ">"), len(_START)
            with suppress(struct.error):
                while offset < MAX_HEADER_BYTES and (key := _key_at(raw, offset, order)):
                    offset += 4 + len(key)
                    if key == "HEADER_END":
                        return replace(contents, size=offset)
                    offset = _read_value(raw, offset, order, key, contents)
    raise InputError(f"{path}: the header is cut short or damaged at byte {offset}. Copy it again.")


def _key_at(raw: mmap.mmap, offset: int, order: str) -> str:
    """Empty if no key starts there."""
    (length,) = struct.unpack_from(f"{order}I", raw, offset)
    word = raw[offset + 4 : offset + 4 + length] if length <= 80 else b""
    return word.decode() if re.fullmatch(rb"[ -~]+", word) else ""


def _read_value(raw: mmap.mmap, offset: int, order: str, key: str, contents: Contents) -> int:
    """Returns where the next key starts."""
    if (types := _FORMATS.get(key)) is None:
        # A value does not say how long it is, so it is taken to end at the next key that is known.
        known = re.compile(b"|".join(re.escape(_text(name, order)) for name in _FORMATS))
        if not (match := known.search(raw, offset, offset + _MAX_UNKNOWN_BYTES)):
            raise struct.error
        contents.unknown.append(key)
        return match.start()
    if types == "s":
        (length,) = struct.unpack_from(f"{order}I", raw, offset)
        (text,) = struct.unpack_from(f"{min(length, _MAX_UNKNOWN_BYTES)}s", raw, offset + 4)
        contents.values[key] = text.partition(b"\0")[0].decode("latin-1")
        return offset + 4 + length
    for letter in types:
        if _key_at(raw, end := offset + struct.calcsize(order + letter), order):
            (contents.values[key],) = struct.unpack_from(order + letter, raw, offset)
            if key == "fchannel":
                contents.channels.append(contents.values[key])
            return end
    if types:
        raise struct.error
    return offset


def unpack_angle(packed: float) -> float:
    """SIGPROC's ddmmss.s as degrees, or hhmmss.s as hours. NaN if it is no such number."""
    minutes, seconds = divmod(abs(packed), 100)
    if max(minutes % 100, round(seconds, 1)) > 60:
        return np.nan
    return float(np.copysign(minutes // 100 + minutes % 100 / 60 + seconds / 3600, packed))


def _pack_angle(value: float) -> float:
    minutes, seconds = divmod(round(abs(value) * 3600, 6), 60)
    return float(np.copysign(minutes // 60 * 10_000 + minutes % 60 * 100 + seconds, value))


def write_filterbank(
    path: Path, stream: SpectrumStream, blocks: Iterable[Block], source_name: str = "chirpline"
) -> None:
    """Write one beam as 32-bit spectra with descending channels, starting at the first block.

    `tstart` is the centre of the first sample. Masked samples, and any between blocks, become zeros.
    """
    start, first = 0, None
    with Path(path).open("wb") as file:
        for block in blocks:
            if block.data.shape[1] != 1:
                raise ValueError(f"a filterbank file holds one beam, not {block.data.shape[1]}")
            if first is None:
                first = block.first_sample
                start = file.write(_header(stream, first, source_name))
            file.seek(start + (block.first_sample - first) * 4 * stream.band.channels)
            file.write(np.ascontiguousarray(block.data[:, 0, ::-1], "<f4").data)
        if first is None:
            file.write(_header(stream, 0, source_name))


def _header(stream: SpectrumStream, first_sample: int, source_name: str) -> bytes:
    pointing = stream.pointing
    ra_deg, dec_deg = (
        (pointing.longitude_deg, pointing.latitude_deg) if pointing and pointing.tracked else (0, 0)
    )
    values = {
        "telescope_id": 0,
        "machine_id": 0,
        "data_type": 1,
        "barycentric": 0,
        "src_raj": _pack_angle(ra_deg % 360 / 15),
        "src_dej": _pack_angle(dec_deg),
        "nbits": 32,
        "nifs": 1,
        "nchans": stream.band.channels,
        "fch1": stream.band.frequencies_hz[-1] / 1e6,
        "foff": -stream.band.channel_width_hz / 1e6,
        "tstart": stream.mjd(stream.time_s(first_sample)),
        "tsamp": 1 / stream.sample_rate_hz,
    }
    if pointing and not pointing.tracked:
        values |= {"az_start": pointing.longitude_deg % 360, "za_start": 90 - pointing.latitude_deg}
    numbers = b"".join(
        _text(key) + struct.pack("<" + _FORMATS[key][0], value) for key, value in values.items()
    )
    return _START + _text("source_name") + _text(source_name or "unknown") + numbers + _text("HEADER_END")


def _text(text: str, order: str = "<") -> bytes:
    encoded = text.encode("ascii", "replace")[:79]  # SIGPROC's own buffers hold 80 bytes.
    return struct.pack(f"{order}i", len(encoded)) + encoded
