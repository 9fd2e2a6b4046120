"""Finding the files of a recording and reading spans of them."""

import glob
import logging
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from io import FileIO
from pathlib import Path
from typing import Any

import numpy as np

from chirpline import InputError, RunError

MAX_CHANNELS = 1 << 20
MAX_ANTENNAS = 4096
_LOGGER = logging.getLogger("chirpline")
warn = _LOGGER.warning


def find_files(patterns: Iterable[str], folder: Path) -> list[Path]:
    """The files that names and globs stand for, each checked to be a file with something in it."""
    found: dict[Path, Path] = {}
    for pattern in patterns:
        for path in _matches(pattern, folder):
            with reading(path):
                if not path.is_file() and not (path / "table.dat").is_file():  # a Measurement Set
                    raise InputError(f"{path} is not a regular file. Name the files, or use a glob.")
                if not path.stat().st_size:
                    raise InputError(f"{path} is empty. Copy it again, or leave it out.")
            if path.resolve() in found:
                raise InputError(f"{path} is listed twice. List each file once.")
            found[path.resolve()] = path
    return list(found.values())


def _matches(pattern: str, folder: Path) -> list[Path]:
    if "\0" in pattern:
        raise InputError(f"{pattern!r} is not a file's name. Correct source.files.")
    path = folder / os.path.expanduser(pattern)  # noqa: PTH111 - Path's own raises on an unknown user
    with reading(path):
        if path.exists():
            return [path]
    # Folders that exist are taken as they are, even with a bracket in their name.
    root = next(parent for parent in (*path.parents, Path()) if parent.is_dir())
    names = glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
    if not names:
        cause = "no file matches this" if glob.has_magic(pattern) else "no such file"
        raise InputError(f"{path}: {cause}. Check the name; in a deployment it is relative to that file.")
    return [root / name for name in sorted(names, key=natural_key)]


def natural_key(name: str) -> list[Any]:
    return [int(piece) if index % 2 else piece for index, piece in enumerate(re.split(r"([0-9]+)", name))]


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report a file that cannot be opened as bad input."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}. Check the file and its permissions.") from error


def read_into(path: Path, offset: int, out: np.ndarray) -> np.ndarray:
    """Fill a contiguous array from a file. No file stays open, so any number of them can be read."""
    with path.open("rb", buffering=0) as file:
        _fill(file, offset, out)
    return out


def _fill(file: FileIO, offset: int, out: np.ndarray) -> None:
    rest = out.data.cast("B") if out.size else memoryview(b"")
    file.seek(offset)
    while rest:
        if not (count := file.readinto(rest)):
            raise RunError(f"{file.name} became shorter while it was being read. Run again.")
        rest = rest[count:]


def read_bytes(path: Path, offset: int, *shape: int) -> np.ndarray:
    return read_into(path, offset, np.empty(shape, np.uint8))


def read_rows(path: Path, offset: int, stride: int, rows: int, length: int) -> np.ndarray:
    """(row, byte): `length` bytes out of every `stride`."""
    if length == stride:
        return read_bytes(path, offset, rows, length)
    out = np.empty((rows, length), np.uint8)
    with path.open("rb", buffering=0) as file:
        for index, row in enumerate(out):
            _fill(file, offset + index * stride, row)
    return out


def warn_truncated(path: Path, detail: str) -> None:
    warn(f"{path} is truncated: {detail}. It is searched as far as it goes.")


@contextmanager
def without_warnings() -> Iterator[None]:
    """For a look at files whose warnings will be given when they are opened again."""

    def refuse(record: logging.LogRecord) -> bool:
        return False

    _LOGGER.addFilter(refuse)
    try:
        yield
    finally:
        _LOGGER.removeFilter(refuse)
