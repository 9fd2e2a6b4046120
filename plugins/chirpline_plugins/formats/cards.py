"""Headers of 80-character cards, which GUPPI RAW and FITS share."""

import re
from pathlib import Path
from typing import BinaryIO

from chirpline_plugins.formats.headers import Header

CARD_BYTES = 80
MAX_CARDS = 8192
_FIRST_CARD = re.compile(rb"[A-Za-z_][\w -]{7}=")
_EXPONENT = re.compile(r"(?<=[0-9.])[Dd](?=[-+]?[0-9]+ *$)")  # FITS allows Fortran's 1.0D-3.
_VALUE = re.compile(r"\s*(?:'([^']*)'?|([^/]*))")


def starts_with_card(start: bytes) -> bool:
    return bool(_FIRST_CARD.match(start))


def read_cards(file: BinaryIO, path: Path) -> Header | None:
    """The header at the file's position, which is left after the END card. None if there is no whole one."""
    values: dict[str, str] = {}
    for index in range(MAX_CARDS):
        raw = file.read(CARD_BYTES)
        if len(raw) < CARD_BYTES or not (index or starts_with_card(raw)):
            break
        card = raw.decode("latin-1")
        if (key := card[:8].strip()) == "END":
            return Header(path, values)
        if card[8] == "=" and (match := _VALUE.match(card, 9)):
            values[key] = match[1] or _EXPONENT.sub("E", match[2] or "")
    return None
