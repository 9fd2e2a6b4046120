"""Reads pulsars' periods and DMs from a CSV file, a table that psrcat printed, or `psrcat.db`."""

import csv
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from chirpline.core.errors import InputError

_PERIODS = ("period_s", "p0", "f0")
_CURE = 'Give a CSV file with columns period_s and dm, psrcat.db, or the output of `psrcat -c "jname p0 dm"`.'
Entries = Iterator[dict[str, tuple[int, str]]]
"""For each pulsar, the line's number and the text of each value, by its name in lower case."""


def read_catalogue(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Each pulsar's period in seconds and its DM, or NaN where one is unknown."""
    try:
        lines = path.read_text("utf-8-sig", errors="replace").split("\n")
        is_database = any(re.match(r"DM\s+[-+.\d]", line) for line in lines)
        entries = _database(lines) if is_database else _table(lines)
        periods_s, dms = np.reshape([_period_and_dm(entry) for entry in entries], (-1, 2)).T
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. {_CURE}") from error
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}: {error}. {_CURE}") from error
    if np.isnan(periods_s + dms).all():
        raise InputError(f"{path}: no pulsar in it has both a period and a DM. {_CURE}")
    return periods_s, dms


def _database(lines: list[str]) -> Entries:
    """A line for each value, and one that begins with @ after each pulsar."""
    entry: dict[str, tuple[int, str]] = {}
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


def _table(lines: list[str]) -> Entries:
    names: list[str] = []
    for number, line in enumerate(lines, 1):
        if not names:
            header, delimiter = line, next((each for each in ";," if each in line), None)
            words = [word.lower() for word in _cells(line, delimiter)]
            names = words if "dm" in words and any(name in words for name in _PERIODS) else []
        elif (
            line.strip("-;, \t") and "cm^-3" not in line and not line.startswith("#")
        ):  # no rule, units or remark
            cells = _cells(line, delimiter)
            if delimiter is None and len(cells) > len(names):
                cells = _under(header, line)
            if len(cells) < len(names):
                raise ValueError(f"line {number} has fewer columns than the header")
            yield {name: (number, cell) for name, cell in zip(names, cells, strict=False)}
    if not names:
        raise ValueError("no header names both a DM and a period (period_s, P0 or F0)")


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return line.split()
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter))]


def _under(header: str, line: str) -> list[str]:
    """The words that start where headings do. In psrcat's long tables, errors and references have none."""
    words = {word.start(): word[0] for word in re.finditer(r"\S+", line)}
    return [words.get(heading.start(), "out of line") for heading in re.finditer(r"\S+", header)]


def _period_and_dm(entry: dict[str, tuple[int, str]]) -> tuple[float, float]:
    values = dict.fromkeys(("dm", *_PERIODS), math.nan)
    for name in values:
        number, text = entry.get(name, (0, ""))
        if text.lower() in ("", "*", "nan"):
            continue
        try:
            values[name] = float(text)
        except ValueError:
            raise ValueError(f"on line {number}, {name} is {text[:30]!r}, which is no number") from None
        if not 0 <= values[name] < math.inf or (name != "dm" and not values[name]):
            raise ValueError(f"on line {number}, {name} is {text[:30]}, which no pulsar can have")
    periods_s = values["period_s"], values["p0"], 1 / values["f0"]
    return next((each for each in periods_s if not math.isnan(each)), math.nan), values["dm"]
