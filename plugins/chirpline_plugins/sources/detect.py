"""Tells a recording's format from its first bytes."""

from pathlib import Path

from chirpline import InputError
from chirpline_plugins.formats import cards, dada, fits, sigproc, vdif
from chirpline_plugins.sources import lwa
from chirpline_plugins.sources.recording.files import reading

SPECTRUM_KINDS = ("filterbank", "psrfits")


def detect_kind(path: Path) -> str:
    """The `source.kind` that reads a file."""
    with reading(path), path.open("rb") as file:
        start = file.read(lwa.SEARCHED_BYTES)
    for kind, fits_it in (
        ("filterbank", sigproc.is_filterbank),
        ("psrfits", fits.is_fits),
        ("dada", dada.is_dada),
        ("guppi", cards.starts_with_card),
        ("lwa", lambda start: lwa.SYNC in start),
        ("vdif", lambda start: path.suffix.lower() == ".vdif" or _is_vdif(start)),
    ):
        if fits_it(start):
            return kind
    raise InputError(
        f"{path} is in none of the formats SIGPROC filterbank, PSRFITS, DADA, GUPPI RAW, VDIF and LWA. "
        "Give a recording, and decompress it if it is compressed."
    )


def _is_vdif(start: bytes) -> bool:
    """VDIF has no signature, but one frame leads to the next."""
    try:
        first = vdif.parse_header(start)
        return vdif.parse_header(start[first.frame_bytes :]).frame_bytes == first.frame_bytes
    except vdif.FrameError:
        return False
