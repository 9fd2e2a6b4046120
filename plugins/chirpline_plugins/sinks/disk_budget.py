"""A limit on the space that some of a run's folders may take."""

import logging
import math
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

_RECOUNT_S = 30.0


class DiskBudget:
    """Other processes add files and users remove them, so the folders are measured again now and then."""

    def __init__(self, folders: Iterable[Path], max_gb: float, key: str) -> None:
        self._folders, self._max_bytes, self._key = list(folders), 1e9 * max_gb, key
        self._used_bytes, self._counted_s, self._is_spent = 0, -math.inf, False

    def has_room(self) -> bool:
        if time.monotonic() > self._counted_s + _RECOUNT_S:
            self._used_bytes, self._counted_s = sum(map(_size_bytes, self._folders)), time.monotonic()
        was_spent, self._is_spent = self._is_spent, self._used_bytes >= self._max_bytes
        if self._is_spent and not was_spent:
            logging.getLogger("chirpline").warning(
                f"The disk budget {self._key} is spent. The search and its table go on. Move files out of "
                f"{self._folders[0]} to make room."
            )
        return not self._is_spent

    def add(self, *paths: Path) -> None:
        self._used_bytes += sum(map(_size_bytes, paths))

    def status(self) -> dict[str, str]:
        """For the stage's status, from which the monitor warns."""
        return {"spent_budget": self._key} if self._is_spent and not self.has_room() else {}


def _size_bytes(path: Path) -> int:
    with suppress(FileNotFoundError):
        return sum(map(_size_bytes, path.iterdir())) if path.is_dir() else path.stat().st_size
    return 0
