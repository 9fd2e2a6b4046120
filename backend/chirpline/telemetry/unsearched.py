"""The intervals that a method did not search. All go to a file, and the first ones into the run's record."""

import json
import os
from pathlib import Path
from typing import Any

from chirpline.core.stream import Stream

VERSION = 1
UNSEARCHED_FILE = "unsearched.jsonl"
MOST_LISTED = 1000


class Unsearched:
    def __init__(self, folder: Path, stream: Stream, keep_bytes: int) -> None:
        """A resumed run keeps as much of the file as its checkpoint knew of."""
        self._path, self._rate_hz = folder / UNSEARCHED_FILE, stream.sample_rate_hz
        self.listed: list[dict[str, Any]] = []
        self.is_all_listed = True
        self._last: dict[str, dict[str, Any]] = {}
        self._unwritten: list[dict[str, Any]] = []
        self.size_bytes = 0
        if self._path.exists():
            os.truncate(self._path, min(keep_bytes, self._path.stat().st_size))
            self.size_bytes = self._path.stat().st_size
            with self._path.open() as file:
                for line in file:
                    self._list(json.loads(line))

    def add(self, method: str, start: int, end: int, cause: str) -> None:
        times = {"start_s": start / self._rate_hz, "end_s": end / self._rate_hz}
        interval = {"version": VERSION, "method": method, "first_sample": start, "end_sample": end}
        self._unwritten.append(interval | times | {"cause": cause})
        self._list(self._unwritten[-1])

    def write(self) -> None:
        """Append what is new, as whole lines or not at all."""
        if not self._unwritten:
            return
        text = "".join(json.dumps(interval) + "\n" for interval in self._unwritten).encode()
        try:
            with self._path.open("ab") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
        except OSError:
            os.truncate(self._path, self.size_bytes)
            raise
        self.size_bytes += len(text)
        self._unwritten.clear()

    def _list(self, interval: dict[str, Any]) -> None:
        last = self._last.get(interval["method"])
        if last and (last["end_sample"], last["cause"]) == (interval["first_sample"], interval["cause"]):
            last.update(end_sample=interval["end_sample"], end_s=interval["end_s"])
        elif len(self.listed) < MOST_LISTED:
            self.listed.append({key: value for key, value in interval.items() if key != "version"})
            self._last[interval["method"]] = self.listed[-1]
        else:
            self.is_all_listed = False
