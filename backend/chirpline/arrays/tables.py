"""Reads an antenna table of any kind, which its content tells, and checks it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from chirpline.arrays.cells import decode
from chirpline.arrays.layout import Layout
from chirpline.arrays.metafits import read_metafits
from chirpline.arrays.ssmif import is_ssmif, read_ssmif
from chirpline.arrays.text_table import read_text_table
from chirpline.core.array import Site
from chirpline.core.errors import InputError

MAX_TABLE_BYTES = 16 << 20
_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")


@dataclass(frozen=True)
class TableFacts:
    """What an antenna table gives. A deployment must supply what is None."""

    antennas: int
    site: Site | None
    dish_diameter_m: float | None


def describe_table(path: Path) -> TableFacts:
    """Read an antenna table, or raise an InputError that says what it lacks."""
    table = read_table(path)
    return TableFacts(len(table.names), table.site, table.dish_diameter_m)


def read_table(
    path: Path, columns: Sequence[str] | None = None, origin_itrf_m: Sequence[float] | None = None
) -> Layout:
    try:
        table = _parted(_parse(path, columns, origin_itrf_m))
        _check(table)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return table


def _parse(path: Path, columns: Sequence[str] | None, origin_itrf_m: Sequence[float] | None) -> Layout:
    if not path.is_file():
        raise InputError("there is no such file. Correct telescope.antennas.")
    if path.stat().st_size > MAX_TABLE_BYTES:
        raise InputError(
            f"it is over {MAX_TABLE_BYTES >> 20} MiB, too large for an antenna table. Give the table."
        )
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{error.strerror}. Make the antenna table readable.") from error
    is_fits = raw.startswith(b"SIMPLE  =")
    text = "" if is_fits else decode(raw, str(path))
    if not is_fits and not is_ssmif(text):
        return read_text_table(text, columns, origin_itrf_m)
    if columns or origin_itrf_m:
        raise InputError("it names its own columns. Remove telescope.columns and telescope.origin_itrf_m.")
    return read_metafits(raw) if is_fits else read_ssmif(text)


def _parted(table: Layout) -> Layout:
    """Flagged antennas often share a stand-in position. They are moved by millimetres to be distinct."""
    _, places, counts = np.unique(table.positions_m.round(3), axis=0, return_inverse=True, return_counts=True)
    moved = (counts[places.ravel()] > 1) & table.calibration.flagged.all(axis=1)
    return replace(table, positions_m=table.positions_m + np.outer(moved * moved.cumsum(), (0.002, 0, 0)))


def _check(table: Layout) -> None:
    seen: dict[str | tuple[float, ...], str] = {}
    for name, position_m, place in zip(table.names, table.positions_m.round(3), table.places, strict=True):
        if not name or re.search(r"[\0-\x1f\x7f-\x9f]", name):
            raise InputError(
                f"{place}: the name {name!r:.40} is empty or has a control character. Retype it."
            )
        if name.casefold().rstrip(":") in _SUMMARIES:
            raise InputError(
                f"{place}: {name!r} looks like a summary of the rows, not an antenna. Remove it."
            )
        if not (abs(position_m) < 1e9).all():
            raise InputError(f"{place}: the position of {name!r} is not finite, or is far off. Correct it.")
        for what, key in (("name", name), ("position", tuple(position_m))):
            if key in seen:
                raise InputError(
                    f"{place}: {name!r} has the same {what} as {seen[key]}. Correct or remove one."
                )
            seen[key] = place
