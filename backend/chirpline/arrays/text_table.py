"""Reads antenna tables in text: CSV, and the configuration files of CASA and simms."""

import itertools
import logging
import math
import re
from collections.abc import Sequence

import numpy as np

from chirpline.arrays import cells, layout
from chirpline.arrays.columns import (
    CARTESIAN,
    FLAT,
    GEODETIC,
    LOCAL,
    Column,
    check_titles,
    columns_of,
    frame_of,
    has_unit,
    units_of,
)
from chirpline.arrays.layout import Layout
from chirpline.arrays.rows import Rows, find_rows
from chirpline.core.array import Calibration, Site
from chirpline.core.errors import InputError

_FLAGS = dict.fromkeys(("", "0", "false", "no"), False) | dict.fromkeys(("1", "true", "yes"), True)
_LIMITS = {"latitude": 90.0, "longitude": 360.0, "delay": 1.0}
_FLAT = "it has no heights, so the array is taken to be flat. If it is not, add or rename a column as up_m."
_UNKNOWN_FRAME = (
    "nothing says what its numbers are: they are too small for ITRF positions, and could be east, north and "
    'up, or ITRF offsets in any order. Name every column, as in telescope.columns = ["east", "north", "up"]. '
    'For ITRF offsets give their order, as in ["x", "z", "y"], and telescope.origin_itrf_m.'
)


def read_text_table(text: str, titles: Sequence[str] | None, origin_itrf_m: Sequence[float] | None) -> Layout:
    check_titles(titles or ())
    lines = cells.lines_of(text)
    notes = _casa_notes(lines)
    system = notes.get("coordsys", "")[:3].upper()
    if system == "UTM":
        raise InputError("its coordsys is UTM, whose grid is not east and north. Convert it to ITRF or LOC.")
    rows = find_rows(lines, titles)
    if system == "GEO" and not rows.titles:
        raise InputError(
            "its coordsys is GEO, which has no fixed order. Name its columns in telescope.columns."
        )
    columns = columns_of(rows.titles) if rows.titles else _untitled_columns(rows, system == "LOC")
    pads = {row[4] for row in rows.cells.values() if len(row) > 4 and row[4]}
    if system and len(pads) == len(rows.cells) and max(column.index for column in columns.values()) < 4:
        columns.setdefault("name", Column(4, "pad"))  # CASA's fifth column, even if it holds numbers
    if "up" in columns and not any(row[columns["up"].index] for row in rows.cells.values()):
        del columns["up"]
    frame = frame_of(columns)
    values = _values(rows, {role: columns[role] for role in (*frame, "diameter", "delay") if role in columns})
    positions = np.column_stack(
        [values[role] for role in frame] + [np.zeros(len(rows.cells))] * (frame == FLAT)
    )
    if origin_itrf_m is not None and (frame != CARTESIAN or layout.on_earth(positions).any()):
        raise InputError("its positions are not ITRF offsets in x, y and z. Remove telescope.origin_itrf_m.")
    site = _casa_site(notes)
    itrf_m: np.ndarray | None
    if frame == GEODETIC:
        itrf_m = layout.geodetic_to_itrf(*positions.T)
    elif origin_itrf_m is not None:
        itrf_m = _from_offsets(positions, np.array(origin_itrf_m))
    else:
        itrf_m = None if frame in (LOCAL, FLAT) or system == "LOC" else _checked_itrf(positions, rows)
    if itrf_m is not None:
        site = layout.site_among(itrf_m)
        positions = layout.to_local(itrf_m, site)
    # The smallest dish has the widest beam, so the default field leaves nothing out.
    diameter_m = float(values["diameter"].min()) if "diameter" in values else 0.0
    calibration = Calibration(
        delays_s=values.get("delay", np.zeros(1))[:, None], flagged=_flags(rows, columns.get("flag"))
    )
    places = tuple(f"line {number}" for number in rows.cells)
    return Layout(
        _names(rows, columns),
        positions,
        places,
        site,
        diameter_m if diameter_m > 0 else None,
        calibration,
        itrf_m is not None,
        assumptions=_assumptions(columns, frame, itrf_m is not None),
        warnings=(_FLAT,) if frame == FLAT else (),
    )


def _assumptions(columns: dict[str, Column], frame: Sequence[str], earth_centred: bool) -> tuple[str, ...]:
    roles = [role for role in ("name", *frame, "diameter", "delay", "flag") if role in columns]
    places = ", ".join(f"{role} in column {columns[role].index + 1}" for role in roles)
    return (
        f"It is read as text, with {places}.",
        "Numbers without a unit are metres or degrees.",
        "Positions are ITRF or WGS84, and the site is their centre."
        if earth_centred
        else "Positions are east, north and up of the site.",
    )


def _casa_notes(lines: Sequence[cells.Line]) -> dict[str, str]:
    notes = (re.match(r'[\s"]*(\w+)\s*=\s*(.*)', line.text) for line in lines if line.comment)
    return {note[1].lower(): note[2] for note in notes if note}


def _casa_site(notes: dict[str, str]) -> Site | None:
    """COFA is the centre of the array: longitude, then latitude."""
    centre = re.match(r"([+-]?\d+\.?\d*)\s*,\s*([+-]?\d+\.?\d*)", notes.get("cofa", ""))
    return Site(float(centre[2]), float(centre[1]), 0.0) if centre and abs(float(centre[2])) <= 90 else None


def _untitled_columns(rows: Rows, local: bool) -> dict[str, Column]:
    """Three coordinates and perhaps a diameter, which need no header if they are ITRF or CASA's LOC."""
    first = next(iter(rows.cells.values()))
    numbers = cells.Numbers([cell for row in rows.cells.values() for cell in row], rows.delimiter)
    starts: list[int] = []
    for start in range(len(first) - 2):
        try:
            vector = np.array([numbers.read(cell) for cell in first[start : start + 3]])
        except ValueError:
            continue
        if (local and not starts) or layout.on_earth(vector.clip(-1e9, 1e9)):
            starts.append(start)
    if len(starts) != 1:
        raise InputError(_UNKNOWN_FRAME)
    columns = {role: Column(starts[0] + index, role) for index, role in enumerate(CARTESIAN)}
    if starts[0] == 0 and len(first) > 3 and cells.is_number(first[3]):
        columns["diameter"] = Column(3, "diameter")
    return columns


def _values(rows: Rows, columns: dict[str, Column]) -> dict[str, np.ndarray]:
    """Each column's numbers, in metres, degrees or seconds."""
    texts = [row[column.index] for row in rows.cells.values() for column in columns.values()]
    numbers = cells.Numbers(texts, rows.delimiter)
    values: dict[str, list[float]] = {role: [] for role in columns}
    units = {
        role: {cells.without_unit(row[column.index])[1] for row in rows.cells.values()}
        for role, column in columns.items()
    }
    for (line, row), (role, column) in itertools.product(rows.cells.items(), columns.items()):
        try:
            value, unit = numbers.read(row[column.index]), cells.without_unit(row[column.index])[1]
            values[role].append(value and value * _scale(role, column, unit, units[role]))
            if abs(values[role][-1]) > _LIMITS.get(role, 2e7):
                raise ValueError("is out of range. Check the column's order and unit")
        except ValueError as error:
            raise InputError(
                f"line {line}: {column.title} {row[column.index]!r:.40} {error}, "
                "or start the line with # if it is no antenna."
            ) from None
    return {role: np.array(column) for role, column in values.items()}


def _scale(role: str, column: Column, unit: str, column_units: set[str]) -> float:
    """What a cell is multiplied by, or a ValueError if its own unit and its column's leave that open."""
    scales = units_of(role)
    if unit:
        if unit not in scales or (has_unit(column.title) and scales[unit] != column.scale):
            raise ValueError("has a unit that does not fit its column. Correct one of them")
        return scales[unit]
    if math.isnan(column.scale):
        raise ValueError("has no unit. Call the column delay_ns or delay_s")
    if not has_unit(column.title) and any(scales.get(other, 1.0) != 1 for other in column_units):
        raise ValueError("has no unit, but others in its column have. Add it")
    return column.scale


def _checked_itrf(positions_m: np.ndarray, rows: Rows) -> np.ndarray:
    grounded = layout.on_earth(positions_m)
    if not grounded.any():
        raise InputError(_UNKNOWN_FRAME)
    if not grounded.all():
        line = list(rows.cells)[int(np.argmin(grounded))]
        raise InputError(f"line {line}: this ITRF position is not on the Earth's surface. Correct it.")
    return positions_m


def _from_offsets(offsets_m: np.ndarray, origin_m: np.ndarray) -> np.ndarray:
    if not layout.on_earth(origin_m):
        raise InputError("telescope.origin_itrf_m is not on the Earth's surface. Give X, Y and Z in metres.")
    orders = itertools.permutations(range(3))
    reliefs_m = {order: np.ptp(layout.heights_m(origin_m + offsets_m[:, order])) for order in orders}
    relief_m, best = reliefs_m[0, 1, 2], min(reliefs_m, key=reliefs_m.__getitem__)
    moves = [f"{CARTESIAN[old]} were {CARTESIAN[new]}" for new, old in enumerate(best) if old != new]
    flatter = relief_m > max(20.0, 5 * reliefs_m[best])
    doubt = (
        f"the ITRF offsets put the antennas {relief_m:.0f} m apart in height. "
        + (f"They would be level if {' and '.join(moves)}. " if flatter else "")
        + "Check telescope.columns and telescope.origin_itrf_m."
    )
    if layout.is_steep(origin_m + offsets_m):
        raise InputError(doubt)
    if flatter:
        logging.getLogger("chirpline").warning(doubt)
    return origin_m + offsets_m


def _flags(rows: Rows, column: Column | None) -> np.ndarray:
    if column is None:
        return np.zeros((1, 1), bool)
    flags = []
    for line, row in rows.cells.items():
        # A column of numbers with an empty cell is often saved as 0.0 and 1.0.
        word = re.sub(r"(?<=\d)[.,]0*$", "", row[column.index].lower())
        if word not in _FLAGS:
            raise InputError(
                f"line {line}: {column.title} is {row[column.index]!r:.40}. Write 0, or 1 to flag."
            )
        flags.append([_FLAGS[word]])
    return np.array(flags)


def _names(rows: Rows, columns: dict[str, Column]) -> tuple[str, ...]:
    """The name column, or else the first unused one whose words all differ, or else row numbers."""
    by_column = list(zip(*rows.cells.values(), strict=True))
    if "name" in columns:
        return by_column[columns["name"].index]
    used = {column.index for column in columns.values()}
    for index, words in enumerate(by_column):
        spare = index not in used and not (rows.titles and rows.titles[index] == "skip")
        if spare and all(words) and len(set(words)) == len(words) > cells.count_numbers(words):
            return words
    return layout.numbered_names(len(rows.cells))
