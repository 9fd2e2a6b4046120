"""The SIGPROC filterbank format: a binary header of keywords, then spectra."""

import struct
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from chirpline import Block, InputError, SpectrumStream
from chirpline_plugins.formats.headers import Header

MAX_HEADER_BYTES = 1 << 16
_START = b"\x0c\0\0\0HEADER_START"
_TEXTS = ("source_name", "rawdatafile")
_FORMATS = {
    **dict.fromkeys(("telescope_id", "machine_id", "data_type", "barycentric", "pulsarcentric"), "<i"),
    **dict.fromkeys(("nbits", "nsamples", "nchans", "nifs", "nbeams", "ibeam", "nbins"), "<i"),
    **dict.fromkeys(("az_start", "za_start", "src_raj", "src_dej", "gal_l", "gal_b"), "<d"),
    **dict.fromkeys(("tstart", "tsamp", "fch1", "foff", "refdm", "period", "header_tobs"), "<d"),
    **dict.fromkeys(("raw_fch1", "raw_foff"), "<d"),
    "npuls": "<q",
    "signed": "<b",
}


def is_filterbank(start: bytes) -> bool:
    """Whether a file's first bytes are a SIGPROC header."""
    return start.startswith(_START)


def read_header(path: Path) -> tuple[Header, int]:
    """A file's header, and its size in bytes."""
    with path.open("rb") as file:
        raw = file.read(MAX_HEADER_BYTES)
    if not is_filterbank(raw):
        raise InputError(f"{path} does not start with a SIGPROC header. Give a filterbank file.")
    values: dict[str, Any] = {}
    offset = len(_START)
    try:
        while True:
            key, offset = _text_at(raw, offset)
            if key == "HEADER_END":
                return Header(path, values), offset
            if key in _TEXTS:
                values[key], offset = _text_at(raw, offset)
            elif key in _FORMATS:
                (values[key],) = struct.unpack_from(_FORMATS[key], raw, offset)
                offset += struct.calcsize(_FORMATS[key])
            else:
                raise InputError(
                    f"{path}: the header has the unknown keyword {key[:40]!r}, so the rest of it cannot be "
                    "read. Write the file with SIGPROC's standard keywords, and fch1 and foff for its band."
                )
    except struct.error as error:
        raise InputError(
            f"{path}: the header is cut short or damaged at byte {offset}. Copy it again."
        ) from error


def _text_at(raw: bytes, offset: int) -> tuple[str, int]:
    (length,) = struct.unpack_from("<I", raw, offset)
    (text,) = struct.unpack_from(f"{length}s", raw, offset + 4)
    return text.decode("latin-1"), offset + 4 + length


def unpack_angle(packed: float) -> float:
    """SIGPROC's ddmmss.s as degrees, or hhmmss.s as hours."""
    minutes, seconds = divmod(abs(packed), 100)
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
    numbers = b"".join(_text(key) + struct.pack(_FORMATS[key], value) for key, value in values.items())
    return _START + _text("source_name") + _text(source_name or "unknown") + numbers + _text("HEADER_END")


def _text(text: str) -> bytes:
    encoded = text.encode("ascii", "replace")[:79]  # SIGPROC's own buffers hold 80 bytes.
    return struct.pack("<i", len(encoded)) + encoded
