"""Reads files of a run's folder, and nothing that lies outside it."""

import errno
import json
import os
import stat
from contextlib import ExitStack
from pathlib import Path
from typing import cast

from chirpline.core.errors import InputError
from chirpline.telemetry.snapshot import STATUS_FILE, TELEMETRY_FILE, VERSION, Snapshot

LARGEST_FILE_BYTES = 16 << 20


def read_within(folder: Path, *names: str) -> bytes:
    """The plain file at a path of names below a folder. No link is followed, even one made meanwhile."""
    if any(name == ".." or "/" in name or "\0" in name for name in names):
        raise OSError(errno.EINVAL, "not a name within the folder")
    with ExitStack() as opened:
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        opened.callback(os.close, descriptor)
        for name in names:
            # Without O_NONBLOCK, opening a named pipe would hang.
            descriptor = os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=descriptor)
            opened.callback(os.close, descriptor)
        facts = os.fstat(descriptor)
        if not stat.S_ISREG(facts.st_mode) or facts.st_size > LARGEST_FILE_BYTES:
            raise OSError(errno.EINVAL, f"not a plain file of at most {LARGEST_FILE_BYTES >> 20} MiB")
        return opened.enter_context(os.fdopen(descriptor, "rb", closefd=False)).read(facts.st_size)


def read_snapshot(folder: Path) -> Snapshot | None:
    """The state of the run in a folder, or None if none has been written."""
    for name in (STATUS_FILE, TELEMETRY_FILE):
        try:
            return checked(json.loads(read_within(folder, name)))
        except FileNotFoundError:
            continue
        except (OSError, ValueError) as error:
            reason = error.strerror if isinstance(error, OSError) else error
            raise InputError(
                f"{folder / name}: {reason}. Give the --out folder of a run of this version of Chirpline."
            ) from error
    return None


def checked(snapshot: object) -> Snapshot:
    if not (
        isinstance(snapshot, dict)
        and snapshot.get("version") == VERSION
        and Snapshot.__required_keys__ <= snapshot.keys()
    ):
        raise ValueError(f"it is not a run's status of version {VERSION}")
    return cast(Snapshot, snapshot)
