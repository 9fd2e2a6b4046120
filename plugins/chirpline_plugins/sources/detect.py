"""Tells a file's format from its first bytes, also where Chirpline cannot read it."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from chirpline import InputError
from chirpline_plugins.formats import cards, dada, sigproc, vdif

SPECTRUM_KINDS = ("filterbank", "psrfits")
_START_BYTES = 1 << 16
_FITS, _HDF5 = rb"SIMPLE  =.*", rb"\x89HDF\r\n.*"
_GIVE = (
    "Give a recording in a format that Chirpline reads: DADA, GUPPI RAW, VDIF, LWA, SIGPROC, PSRFITS, UVH5."
)


class Format(NamedTuple):
    name: str
    signature: bytes | Callable[[bytes], bool]
    """A pattern that the file's start matches, or a test of it."""
    kind: str = ""
    """The source that reads it, if one does."""
    cure: str = _GIVE
    suffixes: tuple[str, ...] = ()
    """Trusted only if no format's signature fits."""

    def fits(self, start: bytes) -> bool:
        test = self.signature
        return test(start) if callable(test) else bool(re.match(test, start, re.DOTALL))


def _is_vdif(start: bytes) -> bool:
    """VDIF has no signature, but one frame leads to the next."""
    try:
        first = vdif.parse_header(start)
        return vdif.parse_header(start[first.frame_bytes :]).frame_bytes == first.frame_bytes
    except vdif.FrameError:
        return False


def _is_guppi(start: bytes) -> bool:
    return cards.starts_with_card(start) and not re.match(rb"SIMPLE  =|.{0,79}\n", start)


METAFITS = Format("an MWA metafits file", _FITS + rb"'TILEDATA", cure="Give it as the antenna table.")
TEXT = Format("text", rb"\xff\xfe|\xfe\xff|(?=.*[\r\n])[^\0-\x08]+\Z", suffixes=(".csv",))
MEASUREMENT_SET = Format("a Measurement Set", rb"(?!)", "visibilities")
FORMATS = (
    Format("a SIGPROC file", sigproc.is_filterbank, "filterbank"),
    Format("a PSRFITS file", _FITS + rb"('PSRFITS|'SUBINT|STT_IMJD=)", "psrfits"),
    METAFITS,
    Format("a FITS-IDI file", _FITS + rb"'ARRAY_GEOMETRY", cure="Convert it with CASA's importfitsidi."),
    Format("a UVFITS file", _FITS + rb"GROUPS  = +T", "visibilities"),
    Format("a FITS image", rb"SIMPLE  =.{151}NAXIS   = +[1-9]"),
    Format("a FITS file with no SUBINT table", _FITS, cure="Give a whole search-mode PSRFITS file."),
    Format("an HDF5 filterbank", _HDF5 + rb"(FILTERBANK|fch1)", cure="Convert it with blimpy's h52fil."),
    Format("a calibration table", _HDF5 + rb"(Njones|cal_type)", cure="Give it as telescope.calibration."),
    Format("a UVH5 file", _HDF5 + rb"Header\0", "visibilities", suffixes=(".uvh5",)),
    Format("an HDF5 file of an unknown layout", _HDF5),
    Format("compressed", rb"\x1f\x8b\x08|BZh.1AY|\xfd7zXZ|\x28\xb5\x2f\xfd", cure="Decompress it."),
    Format("a tar archive", rb".{257}ustar", cure="Unpack it."),
    Format("a zip archive or a workbook", rb"PK\x03\x04|\xd0\xcf\x11\xe0", cure="Unpack it, or export CSV."),
    Format("a NumPy array", rb"\x93NUMPY"),
    Format("a packet capture", rb"\xd4\xc3\xb2\xa1|\x4d\x3c\xb2\xa1|\n\r\r\n", cure="Extract the payloads."),
    Format("a pointer of Git LFS", rb"version https://git-lfs", cure="Fetch the file with `git lfs pull`."),
    Format("a web page", rb"(?i)\s*<(!doctype html|html)", cure="Download the file again."),
    Format("a DADA file", dada.is_dada, "dada"),
    Format("a GUPPI RAW file", _is_guppi, "guppi"),
    Format("a Mark 5B recording", rb".*(\xed\xde\xad\xab).{10012}\1", cure="Convert it to VDIF."),
    Format("an LWA recording", rb".*\xde\xc0\xde\x5c", "lwa"),
    Format("a VDIF file", _is_vdif, "vdif", suffixes=(".vdif",)),
    Format("a folded archive", rb"(?!)", cure="Give the data before folding.", suffixes=(".ar", ".pfd")),
    TEXT,
)


def formats_of(path: Path, expected_kind: str | None = None) -> list[Format]:
    """The formats that a file could be in, the likeliest first. An expected one that fits ends the search."""
    try:
        if path.is_dir():
            return [MEASUREMENT_SET] if (path / "table.dat").exists() else []
        with path.open("rb") as file:
            start = file.read(_START_BYTES)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}. Check the file and its permissions.") from error
    return (
        [each for each in FORMATS if each.kind == expected_kind and each.fits(start)]
        or [each for each in FORMATS if each.fits(start)]
        or [each for each in FORMATS if path.suffix.lower() in each.suffixes]
    )


def detect_kind(path: Path) -> str:
    """The `source.kind` that reads a file."""
    if not (formats := formats_of(path)):
        raise InputError(f"{path} is in none of the formats that Chirpline knows. {_GIVE}")
    if not formats[0].kind:
        raise InputError(f"{path} is {formats[0].name}, which Chirpline cannot search. {formats[0].cure}")
    return formats[0].kind


def check_kind(path: Path, kind: str) -> None:
    """Refuse a file that is known to be in another format than the source's."""
    formats = formats_of(path, kind) if any(each.kind == kind for each in FORMATS) else []
    if formats and all(each.kind != kind for each in formats):
        raise InputError(
            f'{path} is {formats[0].name}, but source.kind is "{kind}". Set it to "{detect_kind(path)}", or '
            "correct source.files."
        )
