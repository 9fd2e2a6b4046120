"""Writes files so that a reader, or a full disk, never meets half of one."""

import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO


def scratch_name(name: str) -> str:
    return f".{name}.part"


def write_json(path: Path, value: Any, durable: bool = True, compact: bool = False) -> None:
    """`compact` is several times quicker to write."""
    with replacing(path, durable) as file:
        file.write(f"{_text(value, None if compact else 1)}\n".encode())


@contextmanager
def replacing(path: Path, durable: bool) -> Iterator[BinaryIO]:
    """A file that becomes `path` once it is whole. `durable` outlasts a power cut."""
    scratch = path.with_name(scratch_name(path.name))
    try:
        with scratch.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        scratch.unlink(missing_ok=True)
        raise OSError(error.errno, error.strerror, str(path)) from error


def _text(value: Any, indent: int | None) -> str:
    try:
        return json.dumps(value, indent=indent, default=str, allow_nan=False)
    except (ValueError, TypeError):
        return json.dumps(_finite(value), indent=indent, default=str)


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {str(key): _finite(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
