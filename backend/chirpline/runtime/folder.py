"""A run's folder: who may write there, and which of its files are ours to replace."""

import fcntl
import json
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from chirpline.core.errors import InputError, RunError
from chirpline.telemetry.files import scratch_name
from chirpline.telemetry.flags import GRID_FILE
from chirpline.telemetry.record import COMMANDS_FILE, RECORD_FILE
from chirpline.telemetry.snapshot import FLAGS_FILE, STATUS_FILE, TELEMETRY_FILE
from chirpline.telemetry.unsearched import UNSEARCHED_FILE

CHECKPOINT_FILE = "checkpoint.json"
WRITTEN_FILE = ".written.jsonl"
_WRITTEN_VERSION = 1
_RESULTS = (
    "candidates.csv", "rejected.csv", RECORD_FILE, TELEMETRY_FILE, STATUS_FILE, UNSEARCHED_FILE,
    FLAGS_FILE, GRID_FILE, CHECKPOINT_FILE, WRITTEN_FILE, COMMANDS_FILE,
)  # fmt: skip
_LOCK_WAIT_S = 2.0
_RESERVED_BYTES = 512 << 10


def has_results(folder: Path) -> bool:
    return any((folder / name).exists() for name in _RESULTS)


def check_folder(folder: Path, overwrite: bool, resume: bool) -> None:
    if overwrite and resume:
        raise InputError("--overwrite starts again and --resume carries on. Give only one of them.")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder. Choose another --out.")
    if has_results(folder) and not (overwrite or resume):
        raise InputError(
            f"{folder} holds earlier results. Choose another --out, or add --overwrite to replace them, "
            "or --resume to carry on with an interrupted run."
        )


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Make the folder, and keep other runs out for as long as any process of this one lives."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise InputError(f"{folder} cannot be used: {error.strerror}. Choose another --out.") from error
    try:
        if not os.access(folder, os.W_OK):
            raise InputError(f"{folder} cannot be written to. Choose another --out.")
        deadline_s = time.monotonic() + _LOCK_WAIT_S
        while not _try_lock(lock):
            if time.monotonic() > deadline_s:
                raise InputError(f"Another run is writing to {folder}. Stop it, or choose another --out.")
            time.sleep(0.05)
        yield
    finally:
        os.close(lock)


@contextmanager
def room_reserved(folder: Path) -> Iterator[None]:
    """Hold some of the disk meanwhile, so that a run which fills it can still write its last accounts."""
    try:
        file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
    except OSError as error:
        raise RunError(f"Cannot write to {folder}: {error.strerror}. Make room there.") from error
    with file:
        try:
            os.pwrite(file.fileno(), os.urandom(_RESERVED_BYTES), 0)  # zeros might be compressed away
        except OSError:
            file.truncate(0)
        try:
            yield
        finally:
            file.truncate(0)  # at once, whoever has inherited it


def _try_lock(file: int) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)  # some network file systems have no locks
    return True


def remove_results(folder: Path) -> None:
    """Remove what an earlier run wrote, and nothing else."""
    folder = folder.resolve()
    for name in (*_written(folder), *map(scratch_name, _RESULTS), *_RESULTS):
        path = folder / name
        if path.parent.resolve().is_relative_to(folder) and not path.is_dir():
            path.unlink(missing_ok=True)
            with suppress(OSError):
                while (path := path.parent) != folder:
                    path.rmdir()


def _written(folder: Path) -> Iterator[str]:
    with suppress(FileNotFoundError), (folder / WRITTEN_FILE).open(errors="replace") as file:
        for line in file:
            with suppress(ValueError, LookupError, TypeError):  # the last line may be cut short
                yield str(json.loads(line)["path"])


def record_written_files(folder: Path) -> None:
    """From now on, list each file that this process creates in the folder, whichever plugin does so."""
    inside = f"{folder.absolute()}{os.sep}"

    def notice(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and arguments[2] & os.O_CREAT:
            created = arguments[0]
        elif event in ("os.rename", "os.link"):
            created = arguments[1]
        else:
            return
        if isinstance(created, int):
            return
        path = Path(os.fsdecode(created)).absolute()
        if str(path).startswith(inside) and path.name != WRITTEN_FILE and not path.exists():
            entry = {"version": _WRITTEN_VERSION, "path": str(path).removeprefix(inside)}
            with (folder / WRITTEN_FILE).open("a") as file:
                file.write(json.dumps(entry) + "\n")

    sys.addaudithook(notice)
