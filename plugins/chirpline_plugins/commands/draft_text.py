"""A deployment in the making, and its commented TOML."""

import copy
import textwrap
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import tomli_w

COMMENTS = {
    "telescope.antennas": "a table's file (paths are relative to this file), or a random layout",
    "telescope.latitude_deg": "of the origin of the antenna positions",
    "telescope.longitude_deg": "positive to the east",
    "telescope.height_m": "above the WGS84 ellipsoid",
    "telescope.dish_diameter_m": "sets the primary beam",
    "pointing.ra_deg": "ICRS, tracked; or give azimuth_deg and elevation_deg, fixed",
    "pointing.dec_deg": "ICRS",
    "pointing.azimuth_deg": "from north through east, fixed; or give ra_deg and dec_deg, tracked",
    "source.kind": "`chirpline plugins` lists the kinds and their keys",
    "source.files": "voltages in the order of the antenna table; globs work too",
    "source.pulses": "what the search should find",
    "search.methods": "--method replaces this list",
    "search.dm_min": "pc/cm^3; the chirp methods cost far less with it above zero",
    "search.dm_max": "pc/cm^3; the cost of a search grows with it",
    "search.radius_deg": "of the searched field; without it, the primary beam's",
    "search.min_width_s": "the narrowest pulse that keeps its full S/N",
    "search.max_width_s": "the widest boxcar",
    "search.threshold_snr": "in Gaussian sigmas",
}


@dataclass
class Draft:
    tables: dict[str, Any]
    unknown: list[str] = field(default_factory=list)
    """Keys that hold a stand-in. They are written as comments, so that no run can use a guess."""
    notes: list[str] = field(default_factory=list)
    summary: str = ""
    next_step: str = "chirpline plan {0}, then chirpline run {0} --out results"
    """With the file's name for {0}."""

    def stand_in(self, table: str, **values: float) -> None:
        self.tables.setdefault(table, {}).update(values)
        self.unknown += [f"{table}.{key}" for key in values]

    def comment(self, key: str) -> str:
        return COMMENTS.get(key, "")

    def as_toml(self, folder: Path) -> str:
        """The text of a file in `folder`."""
        tables = _with_paths_from(folder, self.tables)
        known = {
            name: tables.pop(name) for name in ("telescope", "pointing", "source", "search") if name in tables
        }
        lines = [f"# {line}" for note in (self.summary, *self.notes) for line in textwrap.wrap(note, 100)]
        lines += ["# Every key is described in the manual's docs/keys.md.", tomli_w.dumps(tables)]
        for name, table in known.items():
            lines += [f"[{name}]", *(self._line(name, key, value) for key, value in table.items()), ""]
        return "\n".join(lines)

    def _line(self, table: str, key: str, value: Any) -> str:
        comment = self.comment(f"{table}.{key}")
        if f"{table}.{key}" in self.unknown:
            return f"{f'# {key} = ':<30}  # FILL IN: {comment}"
        if key == "files":
            return "\n".join([f"files = [  # {comment}", *(f"    {_value(name)}," for name in value), "]"])
        line = f"{key} = {_value(value)}"
        return f"{line:<30}  # {comment}" if comment else line


def _value(value: Any) -> str:
    """As TOML on one line."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_value(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").rstrip()


def _with_paths_from(folder: Path, tables: dict[str, Any]) -> dict[str, Any]:
    """A path is relative if it lies within `folder`, so that both can be moved together."""

    def moved(name: Any) -> Any:
        if isinstance(name, list):
            return [moved(item) for item in name]
        if not isinstance(name, str) or not name:
            return name
        path, home = Path(name).parent.resolve() / Path(name).name, folder.resolve()
        return str(path.relative_to(home) if path.is_relative_to(home) else path)

    tables = copy.deepcopy(tables)
    for table, key in (("source", "files"), ("telescope", "antennas"), ("telescope", "calibration")):
        if key in tables.get(table, {}):
            tables[table][key] = moved(tables[table][key])
    return tables
