"""Turns a text table, however it was saved, into rows of cells and its cells into numbers."""

import codecs
import csv
import logging
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from chirpline.arrays.columns import UNITS
from chirpline.core.errors import InputError

SPACES = " "
NOT_A_NUMBER = (
    "is not a number, or has an unknown unit. Write it as in 12.5 or 12.5 m, and angles as decimals"
)
DELIMITERS = (";", "\t", "|", ",", SPACES)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip
_INVISIBLE = dict.fromkeys([0xFEFF, 0x200B, 0x200E, 0x200F, 0x1A])
_NUMBER = re.compile(r"[+-]?((\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE | re.ASCII)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_WITH_UNIT = re.compile(r"(.*[\d.,])\s*([^\d\s.,]+)")
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_COMMENT = re.compile(r'\s*("?)\s*(#+|//|%)')


@dataclass(frozen=True)
class Line:
    number: int
    text: str
    """Without its comment sign."""
    comment: bool


def decode(raw: bytes, label: str) -> str:
    """Text from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw.count(0) > len(raw) // 3:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text, guessed = raw.decode(encoding), False
    except UnicodeDecodeError:
        text, guessed = raw.decode("cp1252", "replace"), True
    text = text.rstrip("\0")
    if re.search(r"[\0-\x08]", text):
        raise InputError("it is neither text nor FITS. Save the antenna table as CSV.")
    if guessed:
        logging.getLogger("chirpline").warning(
            "%s is not UTF-8, so its names were read as Windows-1252. If they look wrong, save it as UTF-8.",
            label,
        )
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE))


def lines_of(text: str) -> list[Line]:
    """The lines that hold more than delimiters."""
    lines = []
    for number, line in enumerate(re.split(r"\r*\n|\r", text), 1):
        sign = _COMMENT.match(line)
        content = sign[1] + line[sign.end() :] if sign else line
        if re.search(r'[^\s,;|"]', content):
            lines.append(Line(number, content, sign is not None))
    return lines


def split(line: Line, delimiter: str) -> list[str]:
    """A line's cells, without a trailing comment or trailing empty cells."""
    if delimiter == SPACES:
        words = _WORD.findall(re.sub(r"\s#.*", "", line.text))
        cells = [bare or quoted.replace('""', '"') for quoted, bare in words]
        units = [
            at for at in range(1, len(cells)) if cells[at].casefold() in UNITS and is_number(cells[at - 1])
        ]
        for at in reversed(units if len(units) > 1 else ()):  # a single one may be a name
            cells[at - 1] += cells.pop(at)
        return cells
    try:
        text = re.sub(r'\s#\s[^"]*$', "", line.text)
        cells = [
            cell.strip() for cell in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        ]
    except csv.Error as error:
        raise InputError(f"line {line.number}: {error}. Is this an antenna table?") from error
    while cells and not cells[-1]:
        cells.pop()
    return cells


def delimiter_of(lines: Sequence[Line]) -> str:
    """The delimiter that makes the most lines into rows with three numbers, or at least two."""
    sample = [line for line in lines if not line.comment][:200]
    counts = {mark: [count_numbers(split(line, mark)) for line in sample] for mark in DELIMITERS}
    return max(DELIMITERS, key=lambda mark: sum(min(count, 3) for count in counts[mark] if count >= 2))


def count_numbers(cells: Sequence[str]) -> int:
    return sum(map(is_number, cells))


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(_plain(cell)) is not None


class Numbers:
    """Reads the numbers of one table. All of them together show which mark is the decimal one."""

    def __init__(self, cells: Sequence[str], delimiter: str) -> None:
        texts = [_plain(cell) for cell in cells if is_number(cell)]
        self._decimal = {mark for text in texts if (mark := _proven_decimal_mark(text))}
        self._grouping = {mark for text in texts for mark in ".," if _proven_grouping(text, mark)}
        if not self._decimal:
            # Every mark has three digits after it. Were it grouping, the small numbers would be whole.
            whole = any(re.fullmatch(r"[+-]?[1-9]\d{0,2}", text) for text in texts)
            used = {mark for text in texts for mark in ".," if mark in text}
            usual = {"," if delimiter == ";" else "."}
            self._decimal = (usual if whole or len(used) > 1 else used) - self._grouping

    def read(self, cell: str) -> float:
        """The finite number in a cell, or a ValueError that says why there is none."""
        text = _plain(cell)
        if not is_number(cell):
            raise ValueError(NOT_A_NUMBER if cell else "is empty. Fill it in")
        for mark in self._grouping:
            if _proven_grouping(text, mark) or _GROUPED[mark].fullmatch(text):
                text = text.replace(mark, "")
        if any(_GROUPED[mark].fullmatch(text) and self._decimal != {mark} for mark in ".,"):
            raise ValueError(
                "is ambiguous: its mark may be a decimal one or separate thousands. "
                "Write every number with a decimal point and no other mark"
            )
        try:
            number = float(text.replace(",", "."))
        except ValueError:
            raise ValueError("is not a number. Correct it") from None
        if not math.isfinite(number):
            raise ValueError("is not a finite number. Correct it")
        return number


def without_unit(cell: str) -> tuple[str, str]:
    """A cell such as `1.2 km` as its number and its unit, which is empty if it has no known one."""
    found = _WITH_UNIT.fullmatch(cell) if len(cell) < 64 else None
    return (found[1], found[2].casefold()) if found and found[2].casefold() in UNITS else (cell, "")


def _plain(cell: str) -> str:
    signed = re.sub("^[\u2212\u2013]", "-", without_unit(cell)[0])
    return re.sub("(?<=\\d)[\u00a0\u202f\u2009'\u2019 ](?=\\d{3}(?!\\d))", "", signed)


def _proven_decimal_mark(text: str) -> str | None:
    marks = re.findall("[.,]", text)
    return marks[-1] if marks and not _GROUPED[marks[-1]].fullmatch(text) else None


def _proven_grouping(text: str, mark: str) -> bool:
    whole, other, _ = text.partition("," if mark == "." else ".")
    return _GROUPED[mark].fullmatch(whole) is not None and (bool(other) or whole.count(mark) > 1)
