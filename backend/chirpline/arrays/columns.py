"""What the columns of a text table mean."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from chirpline.core.errors import InputError, suggestion

LOCAL, CARTESIAN, GEODETIC = ("east", "north", "up"), ("x", "y", "z"), ("latitude", "longitude", "up")
FLAT = LOCAL[:2]
FRAMES = (LOCAL, CARTESIAN, GEODETIC)
SKIP = "skip"

# Where a header has several words for one role, the earliest here wins.
_WORDS = {
    "name": "name antennaname antname stationname tilename antenna ant station tile stand pad label id",
    "east": "east e easting",
    "north": "north n northing",
    "up": "up u height h altitude alt elevation elev",
    "x": "x itrfx xitrf ecefx dx",
    "y": "y itrfy yitrf ecefy dy",
    "z": "z itrfz zitrf ecefz dz",
    "latitude": "latitude lat",
    "longitude": "longitude lon long lng",
    "diameter": "dishdiameter diameter dishdiam diam",
    "delay": "delay cabledelay",
    "flag": "flag flagged",
}
_ROLES = {word: (role, rank) for role, words in _WORDS.items() for rank, word in enumerate(words.split())}
_METRES = dict.fromkeys(("", "m", "metre", "metres", "meter", "meters"), 1.0)
_LENGTHS = _METRES | {"km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048}
_ANGLES = {"": 1.0, "deg": 1.0, "degrees": 1.0, "\u00b0": 1.0, "rad": math.degrees(1)}
_TIMES = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "\u03bcs": 1e-6, "ns": 1e-9}
UNITS = _LENGTHS | _ANGLES | _TIMES
_UNITS = {"latitude": _ANGLES, "longitude": _ANGLES, "delay": _TIMES, "name": {"": 1.0}, "flag": {"": 1.0}}


@dataclass(frozen=True)
class Column:
    index: int
    title: str
    scale: float = 1.0
    """To metres, degrees or seconds. NaN if each cell must give its unit."""


def recognise(title: str) -> tuple[str, int, float] | None:
    """The role, rank and scale of a title such as `East (km)`. The scale is NaN if it lacks a needed unit."""
    word = _word(title)
    for length in range(len(word), 0, -1):
        if word[:length] in _ROLES:
            role, rank = _ROLES[word[:length]]
            unit, units = word[length:], units_of(role)
            if unit in units or not unit:
                return role, rank, units.get(unit, math.nan)
    return None


def units_of(role: str) -> dict[str, float]:
    return _UNITS.get(role, _LENGTHS)


def is_unit(cell: str) -> bool:
    return cell.casefold().strip("()[]-") in UNITS


def has_unit(title: str) -> bool:
    return _word(title) not in _ROLES


def with_unit(title: str, unit: str) -> str:
    """A title with the unit that a second header line gives it."""
    word = _word(title)
    if word in _ROLES:
        return f"{title} {unit}".strip()
    if recognise(title) and not word.endswith(_word(unit)):
        raise InputError(f"the column {title!r} has the unit {unit!r} below it. Remove one of the units.")
    return title


def _word(title: str) -> str:
    return re.sub("[^a-z0-9]", "", title.casefold().replace("\u03bc", "u"))


def is_header(titles: Sequence[str]) -> bool:
    """Whether the titles name two coordinates of one frame."""
    roles = {found[0] for title in titles if (found := recognise(title))}
    return any(len(roles & set(frame)) >= 2 for frame in FRAMES)


def columns_of(titles: Sequence[str]) -> dict[str, Column]:
    """The column of each role that a header names."""
    known = sorted((found, index) for index, title in enumerate(titles) if (found := recognise(title)))
    columns: dict[str, Column] = {}
    for (role, _, scale), index in known:
        if role in columns and role != "name":
            raise InputError(
                f"the columns {columns[role].title!r} and {titles[index]!r} both give {role}. Remove one, "
                f'or list the columns in telescope.columns with "{SKIP}" for the other.'
            )
        columns.setdefault(role, Column(index, titles[index], scale))
    if "z" in columns and not columns.keys() & {"x", "y", "up"}:
        columns["up"] = columns.pop("z")
    return columns


def check_titles(titles: Sequence[str]) -> None:
    """Refuse a title in `telescope.columns` that means nothing."""
    for title in titles:
        if title != SKIP and not recognise(title):
            hint = suggestion(title, [*_WORDS, "height", SKIP])
            raise InputError(f"telescope.columns: {title!r} is not a known column. {hint}")


def frame_of(columns: dict[str, Column]) -> tuple[str, ...]:
    """The roles that give the positions. Earth-centred ones win, as they need no site."""
    for frame in (GEODETIC, CARTESIAN, LOCAL, FLAT):
        if set(frame) <= columns.keys():
            return frame
    nearest = max(FRAMES, key=lambda frame: len(columns.keys() & set(frame)))
    missing = " or ".join(role for role in nearest if role not in columns).replace("up", "up (height)")
    raise InputError(
        f"it has no {missing} column. Positions need east, north and up; ITRF x, y and z; or latitude, "
        "longitude and height. Add the column, or name the columns in telescope.columns."
    )
