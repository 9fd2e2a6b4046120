"""The DADA format: an ASCII header of `KEY value` lines, then the samples."""

import re
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np

from chirpline import Block, InputError, VoltageStream
from chirpline_plugins.formats.headers import DAY_S, POSIX_EPOCH_MJD, Header, posix_s_to_utc

HEADER_BYTES = 4096
MAX_HEADER_BYTES = 1 << 20
_KNOWN_LINE = re.compile(rb"^[ \t]*(HDR_SIZE|HDR_VERSION|NBIT|UTC_START)[ \t]+\S", re.MULTILINE)


@dataclass(frozen=True)
class Layout:
    """What an instrument's files hold without saying so."""

    order: str = ""
    heap_samples: int = 0
    signed: bool = True
    swaps_pairs: bool = False
    """Each two consecutive times are stored the other way round."""


UNREAD = Layout()
INSTRUMENTS = {
    (name, depth, parts): layout
    for names, depths, parts, layout in (
        ("CASPSR", (8,), 1, Layout("FPT", 4)),
        ("Medusa UWB", (16,), 2, Layout("FPT", 2048, signed=False)),
        ("MKBF MeerKAT", (8,), 2, Layout("PFT", 256)),
        ("MKBFRo", (8,), 2, Layout("PFT", 256, swaps_pairs=True)),
        ("KPSR", (8,), 2, Layout("FPT", 128)),
        ("LFAASP", (8,), 2, Layout("FTP", 2048)),
        ("Boreas", (16, 32), 2, Layout("FPT", 384)),
        ("SKA1 dspsr", (8, 32), 2, Layout("TFP")),
        ("APSR LowCBF MidCBF", (8, 16, 32), 2, UNREAD),
    )
    for name in names.split()
    for depth in depths
}
"""By INSTRUMENT, NBIT and NDIM, as DSPSR's unpackers read them."""


def is_dada(start: bytes) -> bool:
    """Whether a file's first bytes are a DADA header."""
    return bool(_KNOWN_LINE.search(start.partition(b"\0")[0]))


def read_header(path: Path, position: int = 0) -> tuple[Header, int]:
    """A file's header, and its size in bytes."""
    with path.open("rb") as file:
        file.seek(position)
        start = file.read(HEADER_BYTES)
        if not is_dada(start):
            raise InputError(f"{path} does not start with a DADA header. Check source.kind and source.files.")
        size = _parse(path, start).integer("HDR_SIZE", 64, MAX_HEADER_BYTES, HEADER_BYTES)
        text = (start + file.read(max(0, size - len(start))))[:size]
    if len(text) < size and not position:
        raise InputError(f"{path} ends within its header of {size} bytes. Copy the file again.")
    return _parse(path, text), size


def _parse(path: Path, text: bytes) -> Header:
    values: dict[str, str] = {}
    for line in text.partition(b"\0")[0].decode("latin-1").split("\n"):
        if len(words := line.partition("#")[0].split(maxsplit=1)) == 2:
            values.setdefault(*words)
    return Header(path, values)


def write_dada(
    paths: Sequence[Path],
    stream: VoltageStream,
    blocks: Iterable[Block],
    lower_sideband: bool = False,
    telescope: str = "",
    source: str = "",
) -> None:
    """Write a file per antenna, starting at the first block. Samples between blocks become zeros."""
    if len(paths) != stream.array.antennas:
        raise ValueError(f"{len(paths)} paths were given for {stream.array.antennas} antennas")
    sample_bytes = stream.band.channels * stream.polarisations * 2
    header = partial(_header, stream, lower_sideband, _word(telescope), _word(source))
    first, end = None, 0
    with ExitStack() as stack:
        files = [stack.enter_context(Path(path).open("wb")) for path in paths]
        for block in blocks:
            if first is None:
                first = block.first_sample
                for file in files:  # So that a write that is cut short still leaves a readable file.
                    file.write(header(first * sample_bytes, None))
            elif block.first_sample < end:
                raise ValueError("blocks must come in order of time")
            data = block.data[:, :, ::-1, :, ::-1] if lower_sideband else block.data
            for file, samples in zip(files, data, strict=True):
                file.seek(HEADER_BYTES + (block.first_sample - first) * sample_bytes)
                file.write(np.ascontiguousarray(samples).data)
            end = block.end_sample
        first = first or 0
        for file in files:
            file.seek(0)
            file.write(header(first * sample_bytes, (end - first) * sample_bytes))


def _word(name: str) -> str:
    """DSPSR needs each name, and reads it up to the first space into 64 bytes."""
    return re.sub(r"[^!-~]|#", "_", name.strip())[:63] or "unknown"


def _header(
    stream: VoltageStream,
    lower_sideband: bool,
    telescope: str,
    source: str,
    offset_bytes: int,
    data_bytes: int | None,
) -> bytes:
    sample_bytes = stream.band.channels * stream.polarisations * 2
    start_s = Fraction(stream.start_ns, 10**9) + Fraction(stream.first_centre_s)
    days, rest_s = divmod(start_s, DAY_S)
    keys = {
        "HEADER": "DADA",
        "HDR_VERSION": "1.0",
        "HDR_SIZE": HEADER_BYTES,
        "DADA_VERSION": "1.0",
        "INSTRUMENT": "Chirpline",
        "TELESCOPE": telescope,
        "SOURCE": source,
        "MODE": "PSR",
        "FREQ": float(stream.band.centre_hz / 1e6),
        "BW": float(stream.band.width_hz / (-1e6 if lower_sideband else 1e6)),
        "TSAMP": float(1e6 / stream.sample_rate_hz),
        "NBIT": 8,
        "NDIM": 2,
        "NPOL": stream.polarisations,
        "NCHAN": stream.band.channels,
        "ORDER": "TFP",
        "ENCODING": "TWOSCOMPLEMENT",
        "DSB": 1,
        "RESOLUTION": sample_bytes,
        "BYTES_PER_SECOND": round(sample_bytes * stream.sample_rate_hz),
        "UTC_START": posix_s_to_utc(start_s, "-"),
        "PICOSECONDS": int(start_s % 1 * 10**12),
        "MJD_START": f"{POSIX_EPOCH_MJD + days}.{int(rest_s / DAY_S * 10**18):018d}",
        "OBS_OFFSET": offset_bytes,
        "FILE_SIZE": data_bytes,
    }
    if stream.pointing.tracked:
        keys["RA"] = _colons(stream.pointing.longitude_deg % 360 / 15)
        keys["DEC"] = _colons(stream.pointing.latitude_deg)
    text = "".join(f"{key:<12} {value}\n" for key, value in keys.items() if value is not None)
    return text.encode("ascii").ljust(HEADER_BYTES, b"\0")


def _colons(value: float) -> str:
    minutes, milliseconds = divmod(round(abs(value) * 3_600_000), 60_000)
    return f"{'-' * (value < 0)}{minutes // 60:02d}:{minutes % 60:02d}:{milliseconds / 1000:06.3f}"
