"""Keeps `flags.png` up to date from a process of its own, since matplotlib is too slow for the scheduler."""

import gc
import logging
import time
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from chirpline.pipeline.graph import Graph
from chirpline.runtime.hosts import processes
from chirpline.runtime.transport.channel import Channel, wait_for
from chirpline.telemetry.flags import FlagGrid
from chirpline.telemetry.snapshot import FLAGS_FILE

_REDRAW_S, _WATCHED_REDRAW_S = 30.0, 5.0
_LAST_DRAWING_S = 30.0


class FlagsPicture:
    """`with` starts the process, and ends it once it has drawn. No search ends for want of the picture."""

    def __init__(self, graph: Graph, grid: FlagGrid, folder: Path) -> None:
        self._graph, self._grid, self._folder = graph, grid, folder
        is_watched = graph.deployment.runtime.monitor is not None
        self._period_s = _WATCHED_REDRAW_S if is_watched else _REDRAW_S
        self._due_s = 0.0 if is_watched else time.monotonic() + _REDRAW_S
        self._saved = self._asked = self._answered = 0  # each counts the grid's additions

    def __enter__(self) -> "FlagsPicture":
        # Loading matplotlib costs more than drawing. Done here, it serves every process that is forked later.
        with suppress(Exception):
            import_module("chirpline.monitor.flags")
        self._pid, self._channel = processes.fork("flags", self._serve)
        return self

    def update(self, is_last: bool = False) -> None:
        """The grid reaches the process through its file, which a recording keeps for `--resume` anyway."""
        additions, is_due = self._grid.additions, is_last or time.monotonic() >= self._due_s
        if additions > self._saved and (is_due or not self._graph.live):
            try:
                self._grid.save(self._folder)
                self._saved = additions
            except OSError as error:
                self._warn(error.strerror)
        if self._saved > self._asked and is_due:
            self._asked, self._due_s = self._saved, time.monotonic() + self._period_s
            self._channel.send({"additions": self._asked})
        self._hear()

    def __exit__(self, *exception: object) -> None:
        deadline_s = time.monotonic() + _LAST_DRAWING_S
        while self._answered < self._asked and not self._channel.is_closed and time.monotonic() < deadline_s:
            wait_for([self._channel], 0.1)
            self._hear()
        self._channel.close()
        how = processes.kill(self._pid)
        if self._answered < self._asked:
            self._warn(how)

    def _hear(self) -> None:
        for note in self._channel.receive():
            self._answered = note["additions"]
            if "why" in note:
                self._warn(note["why"])

    def _warn(self, why: str | None) -> None:
        logging.getLogger("chirpline").warning(f"Cannot update {self._folder / FLAGS_FILE}: {why}.")

    def _serve(self, channel: Channel) -> None:
        from chirpline.monitor.flags import draw_flags

        gc.freeze()
        while not channel.is_closed:
            wait_for([channel], _REDRAW_S)
            for note in channel.receive()[-1:]:
                try:
                    self._grid.restore(self._folder)
                    draw_flags(self._grid, self._graph, self._folder)
                except Exception as error:
                    note["why"] = getattr(error, "strerror", None) or str(error)
                channel.send(note)
                gc.collect()  # a figure is a cycle
