"""Finds a binary table in a FITS file, so that parts of rows can be read even if the file is cut short."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from chirpline import InputError
from chirpline_plugins.formats.cards import read_cards
from chirpline_plugins.formats.headers import Header

RECORD_BYTES = 2880
_MAX_SIZE = 1 << 48
_SCALING = ("TSCAL", 1), ("TZERO", 0)
_ITEMS = {
    "L": "u1", "X": "u1", "B": "u1", "A": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8",
    "C": ">c8", "M": ">c16", "P": "V8", "Q": "V16",
}  # fmt: skip


@dataclass(frozen=True)
class Column:
    offset: int
    """Bytes from the start of a row."""
    count: int
    dtype: np.dtype
    scale: float
    zero: float
    """A value is what is stored, times TSCAL, plus TZERO."""
    unit: str


@dataclass(frozen=True)
class Table:
    primary: Header
    header: Header
    offset: int
    """Where the first row starts in the file."""
    rows: int
    row_bytes: int
    columns: dict[str, Column]


def is_fits(start: bytes) -> bool:
    return start.startswith(b"SIMPLE  =")


def find_table(path: Path, name: str) -> Table | None:
    """The extension called `name`, or None if the file ends before one."""
    size = path.stat().st_size
    with path.open("rb") as file:
        if not is_fits(file.peek(9)) or not (primary := read_cards(file, path)):
            raise InputError(f"{path} does not start with a whole FITS header. Give a PSRFITS file.")
        header: Header | None = primary
        while header:
            offset = _whole_records(file.tell())
            if header.text("EXTNAME", "").upper() == name:
                row_bytes, rows = (header.integer(key, 0, _MAX_SIZE) for key in ("NAXIS1", "NAXIS2"))
                return Table(primary, header, offset, rows, row_bytes, _columns(header, row_bytes))
            file.seek(min(size, offset + _whole_records(_data_bytes(header))))
            header = read_cards(file, path)
    return None


def _whole_records(size: int) -> int:
    return size + -size % RECORD_BYTES


def _data_bytes(header: Header) -> int:
    axes = [header.integer(f"NAXIS{n + 1}", 0, _MAX_SIZE) for n in range(header.integer("NAXIS", 0, 999))]
    items = math.prod(axes) + header.integer("PCOUNT", 0, _MAX_SIZE, 0) if axes else 0
    return items * abs(header.integer("BITPIX", -64, 64)) // 8


def _columns(header: Header, row_bytes: int) -> dict[str, Column]:
    columns, offset = {}, 0
    for number in range(1, 1 + header.integer("TFIELDS", 1, 999)):
        if not (form := re.match(r"([0-9]*)([LXBAIJKEDCMPQ])", header.text(f"TFORM{number}"))):
            raise header.fault(f"TFORM{number}", "that is no format of a FITS column")
        count, dtype = int(form[1] or 1), np.dtype(_ITEMS[form[2]])
        scale, zero = (header.number(f"{key}{number}", -1e30, 1e30, usual) for key, usual in _SCALING)
        count, unit = -(-count // 8) if form[2] == "X" else count, header.text(f"TUNIT{number}", "")
        column = Column(offset, count, dtype, float(scale), float(zero), unit)
        columns[header.text(f"TTYPE{number}", "").upper()] = column
        offset += column.count * dtype.itemsize
    if offset != row_bytes:
        raise header.fault("NAXIS1", f"the columns add up to {offset} bytes")
    return columns
