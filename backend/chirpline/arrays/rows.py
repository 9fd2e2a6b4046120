"""Finds the header and the rows of a text table among its titles and comments."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from chirpline.arrays import cells, columns
from chirpline.arrays.cells import Line
from chirpline.arrays.layout import MAX_ANTENNAS
from chirpline.core.errors import InputError


@dataclass(frozen=True)
class Rows:
    titles: list[str] | None
    cells: dict[int, list[str]]
    """By line number. Every row has the same length."""
    delimiter: str


def find_rows(lines: Sequence[Line], given_titles: Sequence[str] | None) -> Rows:
    delimiter = cells.delimiter_of(lines)
    rows = {line.number: cells.split(line, delimiter) for line in lines if not line.comment}
    counts = {number: count for number, row in rows.items() if (count := cells.count_numbers(row)) >= 2}
    if not counts:
        raise _no_rows(lines)
    least = 3 if 2 * sum(count >= 3 for count in counts.values()) >= len(counts) else 2
    full = [number for number, count in counts.items() if count >= least]
    header, titles = _header(lines, delimiter, rows, full)
    if header is None:
        header = min(counts) - 1
    for number in full:
        if titles and number < header and len(rows[number]) == len(titles):
            raise InputError(f"line {number} is a row above the header on line {header}. Move it below.")
    rows = {number: row for number, row in rows.items() if number > header and row and row != titles}
    if titles and rows and all(map(columns.is_unit, units := rows[min(rows)])):
        titles[: len(units)] = map(columns.with_unit, titles, units)
        del rows[min(rows)]
    if not 1 <= len(rows) <= MAX_ANTENNAS:
        raise InputError(f"it has {len(rows)} antennas. Give from 1 to {MAX_ANTENNAS}.")
    titles = list(given_titles) if given_titles else titles
    width = len(titles) if titles else max(map(len, rows.values()))
    return Rows(titles, {n: _fitted(row, width, n, delimiter) for n, row in rows.items()}, delimiter)


def _no_rows(lines: Sequence[Line]) -> InputError:
    """Explains a last line whose cells only begin as numbers do."""
    for line in [line for line in lines if not line.comment][-1:]:
        for mark in cells.DELIMITERS:
            begun = [cell for cell in cells.split(line, mark) if re.match(r"[+\u2212-]?\.?\d", cell)]
            if len(begun) >= 2 and (odd := [cell for cell in begun if not cells.is_number(cell)]):
                return InputError(f"line {line.number}: {odd[-1]!r:.40} {cells.NOT_A_NUMBER}.")
    return InputError("no line has coordinates. Give a row for each antenna: name,east_m,north_m,up_m.")


def _header(
    lines: Sequence[Line], delimiter: str, rows: dict[int, list[str]], full: list[int]
) -> tuple[int | None, list[str] | None]:
    """The line that names the columns. Prose may mention them too, so the best fit to the rows wins."""
    widths = {len(rows[number]) for number in full[-20:]}
    last = full[min(len(full) - 1, 3)]  # a title may hold three numbers, but not many titles do
    found = []
    for line in (line for line in lines if line.number < last):
        for mark in dict.fromkeys((delimiter, *cells.DELIMITERS)):
            titles = _titles(line, mark)
            if not columns.is_header(titles) or cells.count_numbers(titles) >= 3:
                continue
            known = sum(columns.recognise(title) is not None for title in titles)
            fits, terse = len(titles) in widths, 2 * known > len(titles)
            if fits or (not line.comment and (terse or mark == delimiter != cells.SPACES)):
                found.append(((not line.comment and terse, fits, known), line.number, titles))
    if not found:
        return None, None
    _, number, titles = max(found, key=lambda candidate: candidate[0])
    return number, titles


def _titles(line: Line, delimiter: str) -> list[str]:
    text = re.sub(r"^\s*(columns?|fields|format)\s*[:=]", "", line.text, flags=re.IGNORECASE)
    if delimiter == cells.SPACES:
        text = re.sub(r"\s+(?=[(\[])", "", text)  # East (m) is one title
    return cells.split(Line(line.number, text, line.comment), delimiter)


def _fitted(row: list[str], width: int, number: int, delimiter: str) -> list[str]:
    if len(row) > width and delimiter == "\t":
        row = [cell for cell in row if cell]  # several tabs line the columns up
    if len(row) > width:
        cure = {
            ",": "Use decimal points, or semicolons between cells",
            cells.SPACES: "Quote names with spaces",
        }
        raise InputError(
            f"line {number} has {len(row)} cells for {width} columns. "
            f"{cure.get(delimiter, 'Remove the extra cells')}, or list every column in telescope.columns."
        )
    return row + [""] * (width - len(row))
