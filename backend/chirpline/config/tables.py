"""Reads a deployment's TOML, with the files that it extends and the `--set` changes, into plain tables."""

import codecs
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from chirpline.core.errors import InputError

MAX_FILE_BYTES = 4 << 20
# Keys that hold paths, which are relative to the file that gives them.
_PATH_KEYS = (("telescope", "antennas"), ("telescope", "calibration"), ("source", "files"), ("plugins",))
_TRACKED, _FIXED = {"ra_deg", "dec_deg"}, {"azimuth_deg", "elevation_deg"}


def read_tables(path: Path, extended_by: tuple[Path, ...] = ()) -> dict[str, Any]:
    """The tables of a file, laid over those of the one that it extends."""
    if path.resolve() in extended_by:
        raise InputError(f"{path}: `extends` leads back to this file. Break the loop.")
    tables = _parse(path)
    if "extends" not in tables:
        return tables
    parent = tables.pop("extends")
    if not isinstance(parent, str) or not parent.isprintable():
        raise InputError(f'{path}: extends must be one file\'s name, as in extends = "telescope.toml".')
    parent_path = path.parent / parent
    if not parent_path.is_file():
        raise InputError(f"{path}: it extends {parent_path}, which is no file. Give a path relative to it.")
    inherited = read_tables(parent_path, (*extended_by, path.resolve()))
    _anchor_paths(inherited, parent_path.parent.resolve())
    return overlay(inherited, tables)


def overlay(base: Mapping[str, Any], changes: Mapping[str, Any], table: str = "") -> dict[str, Any]:
    """`base` with `changes` merged in, table by table."""
    merged = dict(base)
    # Another kind of source or of pointing shares no keys with the one that it replaces.
    if table == "source" and changes.get("kind", base.get("kind")) != base.get("kind", changes.get("kind")):
        merged = {}
    if table == "pointing":
        for given, other in ((_TRACKED, _FIXED), (_FIXED, _TRACKED)):
            if given & changes.keys():
                merged = {key: value for key, value in merged.items() if key not in other}
    for key, value in changes.items():
        if isinstance(value, Mapping):
            old = merged.get(key)
            value = overlay(old if isinstance(old, Mapping) else {}, value, f"{table}.{key}".lstrip("."))
        merged[key] = value
    return merged


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    """`table.key=value` texts as tables. A value is read as TOML, or else as plain text."""
    tables: dict[str, Any] = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        *parents, last = (part.strip() for part in key.split("."))
        if not equals or not all([*parents, last]):
            raise InputError(f"--set {setting}: write it as table.key=value, such as search.dm_max=500.")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except (tomllib.TOMLDecodeError, RecursionError):
            value = text
        table = tables
        for parent in parents:
            table = table.setdefault(parent, {})
            if not isinstance(table, dict):
                raise InputError(f"--set {setting}: another --set made {parent} a value. Remove one of them.")
        table[last] = value
    return tables


def plugin_files(tables: Mapping[str, Any], folder: Path) -> list[Path]:
    files = tables.get("plugins", [])
    if not isinstance(files, list) or not all(isinstance(file, str) for file in files):
        raise InputError('plugins must be a list of Python files, as in plugins = ["my_search.py"].')
    return [folder / file for file in files]


def _parse(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Give the path of a deployment's TOML file.") from error
    if len(raw) > MAX_FILE_BYTES:
        raise InputError(
            f"{path} is over {MAX_FILE_BYTES >> 20} MiB. Give the deployment's TOML file instead."
        )
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return tomllib.loads(raw.decode("utf-16" if is_utf16 else "utf-8-sig"))
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not UTF-8 text. Save the deployment as UTF-8 TOML.") from error
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. Correct that line.") from error


def _anchor_paths(tables: dict[str, Any], folder: Path) -> None:
    def anchored(value: Any) -> Any:
        if isinstance(value, list):
            return [anchored(item) for item in value]
        is_relative = isinstance(value, str) and value and not value.startswith("~")
        return str(folder / value) if is_relative else value

    for *parents, key in _PATH_KEYS:
        table = tables.get(parents[0]) if parents else tables
        if isinstance(table, dict) and key in table:
            table[key] = anchored(table[key])
