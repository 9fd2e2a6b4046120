"""Reads a catalogue of sources from a CSV file, a table that psrcat printed, or `psrcat.db`."""

import csv
import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import numpy as np

from chirpline.core.errors import InputError

__all__ = ["read_known_sources"]

_PERIODS = ("period_s", "p0", "f0")
_NAMES, _RAS, _DECS = (
    ("name", "psrj", "jname", "psrb"),
    ("ra_deg", "rajd", "raj", "ra"),
    ("dec_deg", "decjd", "decj", "dec"),
)
_Entry = dict[str, tuple[int, str]]
"""One source: the line's number and the text of each value, by its name in lower case."""
_Row = TypeVar("_Row")


def read_periods(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Each pulsar's period in seconds and its DM, or NaN where one is unknown."""
    cure = (
        'Give a CSV file with columns period_s and dm, psrcat.db, or the output of `psrcat -c "jname p0 dm"`.'
    )
    periods_s, dms = np.reshape(_read(path, _PERIODS, _period_and_dm, cure), (-1, 2)).T
    if np.isnan(periods_s + dms).all():
        raise InputError(f"{path}: no pulsar in it has both a period and a DM. {cure}")
    return periods_s, dms


def read_known_sources(path: Path) -> tuple[list[str], np.ndarray]:
    """The names of the sources that have a position and a DM, and their rows of (ra_deg, dec_deg, dm)."""
    cure = "Give a CSV file with columns name, ra_deg, dec_deg and dm, or psrcat's PSRJ, RAJ, DECJ and DM."
    known = [
        (name, values) for name, values in _read(path, _RAS, _known_source, cure) if np.isfinite(values).all()
    ]
    if not known:
        raise InputError(f"{path}: no source in it has both a position and a DM. {cure}")
    return [name for name, _ in known], np.array([values for _, values in known])


def _read(path: Path, needed: tuple[str, ...], parse: Callable[[_Entry], _Row], cure: str) -> list[_Row]:
    try:
        lines = path.read_text("utf-8-sig", errors="replace").split("\n")
        is_database = any(re.match(r"DM\s+[-+.\d]", line) for line in lines)
        return [parse(entry) for entry in (_database(lines) if is_database else _table(lines, needed))]
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. {cure}") from error
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}: {error}. {cure}") from error


def _database(lines: list[str]) -> Iterator[_Entry]:
    """A line for each value, and one that begins with @ after each pulsar."""
    entry: _Entry = {}
    for number, line in enumerate([*lines, "@"], 1):
        if line.startswith("@") and entry:
            yield entry
            entry = {}
        elif found := re.match(r"(\w+)\s+(\S+)", line):
            if (name := found[1].lower()) in entry and name in ("dm", *_PERIODS):
                raise ValueError(
                    f"line {number} gives a second {found[1]}, with no line of @ between pulsars"
                )
            entry[name] = number, found[2]


def _table(lines: list[str], needed: tuple[str, ...]) -> Iterator[_Entry]:
    names: list[str] = []
    for number, line in enumerate(lines, 1):
        if not names:
            header, delimiter = line, next((each for each in ";," if each in line), None)
            words = [word.lower() for word in _cells(line, delimiter)]
            names = words if "dm" in words and any(name in words for name in needed) else []
        elif line.strip("-;, \t") and "cm^-3" not in line and not line.startswith("#"):  # no rule or units
            cells = _cells(line, delimiter)
            if delimiter is None and len(cells) > len(names):
                cells = _under(header, line)
            if len(cells) < len(names):
                raise ValueError(f"line {number} has fewer columns than the header")
            yield {name: (number, cell) for name, cell in zip(names, cells, strict=False)}
    if not names:
        raise ValueError(f"no header names both a DM and one of {', '.join(needed)}")


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return line.split()
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter))]


def _under(header: str, line: str) -> list[str]:
    """The words that start where headings do. In psrcat's long tables, errors and references have none."""
    words = {word.start(): word[0] for word in re.finditer(r"\S+", line)}
    return [words.get(heading.start(), "out of line") for heading in re.finditer(r"\S+", header)]


def _period_and_dm(entry: _Entry) -> tuple[float, float]:
    period_s, p0, f0 = (_number(entry, name, 1e-9, 1e9) for name in _PERIODS)
    known = (each for each in (period_s, p0, 1 / f0) if not math.isnan(each))
    return next(known, math.nan), _number(entry, "dm", 0, 1e9)


def _known_source(entry: _Entry) -> tuple[str, tuple[float, float, float]]:
    name, ra, dec = (next((key for key in keys if key in entry), "") for keys in (_NAMES, _RAS, _DECS))
    number, text = entry.get(ra, (0, ""))
    ra_deg = 15 * _number(entry, ra, 0, 24) if ":" in text or ra == "raj" else _number(entry, ra, 0, 360)
    values = ra_deg, _number(entry, dec, -90, 90), _number(entry, "dm", 0, 1e9)
    return entry.get(name, (0, ""))[1] or f"line {number}", values


def _number(entry: _Entry, name: str, least: float, most: float) -> float:
    """A decimal or sexagesimal value, or NaN if it is not given."""
    number, text = entry.get(name, (0, ""))
    if text.lower() in ("", "*", "nan"):
        return math.nan
    try:
        size = sum(abs(float(part)) / 60**place for place, part in enumerate(text.split(":")))
    except ValueError:
        raise ValueError(f"on line {number}, {name} is {text[:30]!r}, which is no number") from None
    if not least <= (value := -size if text.startswith("-") else size) <= most:
        raise ValueError(f"on line {number}, {name} is {text[:30]}, which no source can have")
    return value
