"""Files that stay valid through a crash or a full disk."""

import hashlib
import mmap
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from chirpline import Context, InputError, RunError

_FILTER_BITS = 1 << 24


def out_dir(context: Context) -> Path:
    """The run's folder."""
    if context.out_dir is None:
        raise InputError("A sink needs a folder to write in. Give one with --out.")
    return context.out_dir


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(
            f"Cannot write {path}: {error.strerror or error}. Free some space, or choose another --out."
        ) from error


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """A path to write to, which becomes `path` once it is complete."""
    partial = path.with_name(f".{path.name}.partial")
    with _explained(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            _sync(partial)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


class Journal:
    """A text file that grows by whole lines, and holds each line's key once.

    `key` gives the part of a line that identifies it, separators included. A Bloom filter of fixed size rules
    out nearly every new key, and the file itself is searched for the rest.
    """

    def __init__(self, path: Path, header: str = "", key: Callable[[str], str] = lambda line: line) -> None:
        self._path, self._key = path, key
        self._filter = bytearray(_FILTER_BITS // 8)
        with _explained(path):
            if not path.exists():
                with whole_file(path) as partial:
                    partial.write_bytes(header.encode())
                _sync(path.parent)
            self._reopen(header.encode())

    def append(self, lines: Iterable[str]) -> int:
        """Put the lines that are new on disk, and return their number. Each ends with a newline."""
        with _explained(self._path):
            new = {key: line for line in lines if not self._holds(key := self._key(line).encode())}
            if new:
                self._write("".join(new.values()).encode())
        for key in new:
            self._remember(key)
        return len(new)

    def _reopen(self, header: bytes) -> None:
        with self._path.open("r+b") as file:
            if not header.startswith(start := file.read(len(header))):
                raise InputError(f"{self._path} has other columns than this run. Choose another --out.")
            if start != header:
                file.write(header[len(start) :])
            whole_bytes = file.seek(len(header))
            for line in file:
                if line.endswith(b"\n"):
                    whole_bytes += len(line)
                    self._remember(self._key(line.decode(errors="replace")).encode())
            file.truncate(whole_bytes)

    def _write(self, text: bytes) -> None:
        with self._path.open("ab", buffering=0) as file:
            size = file.tell()
            try:
                while text:
                    text = text[file.write(text) :]
                os.fsync(file.fileno())
            except OSError:
                file.truncate(size)
                raise

    def _remember(self, key: bytes) -> None:
        for byte, bit in _places(key):
            self._filter[byte] |= 1 << bit

    def _holds(self, key: bytes) -> bool:
        if not all(self._filter[byte] >> bit & 1 for byte, bit in _places(key)):
            return False
        with self._path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as text:
            return text.rfind(key) >= 0


def _places(key: bytes) -> list[tuple[int, int]]:
    digest = hashlib.blake2s(key, digest_size=24).digest()
    return [divmod(int.from_bytes(digest[at : at + 4]) % _FILTER_BITS, 8) for at in range(0, 24, 4)]
