"""What a worker is doing, kept where its parent can read it even if the worker is stuck or dead."""

import mmap

NO_INPUT = -1e18
"""Stands for the input while a stage starts or flushes."""


class Activity:
    def __init__(self) -> None:
        self._cells = memoryview(mmap.mmap(-1, 24)).cast("d")
        self.leave()

    def enter(self, position: int, key: float) -> None:
        """The stage at a position in the unit is called with the input that `key` names."""
        self._cells[1] = key
        self._cells[2] += 1
        self._cells[0] = position

    def leave(self) -> None:
        self._cells[0] = -1

    def read(self) -> tuple[int, float, float]:
        """The position, or -1 between calls; the key; and a count of the calls."""
        return int(self._cells[0]), self._cells[1], self._cells[2]
