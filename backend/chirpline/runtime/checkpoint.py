"""`checkpoint.json`: what an interrupted run on files needs in order to carry on."""

import json
from pathlib import Path
from typing import Any

from chirpline.core.errors import InputError
from chirpline.graph import Graph
from chirpline.runtime.folder import CHECKPOINT_FILE, has_results
from chirpline.telemetry.files import write_json
from chirpline.telemetry.record import resolved, stream_facts

VERSION = 1
_CURE = "Start again with --overwrite, or with another --out."


class Checkpoint:
    def __init__(self, graph: Graph, folder: Path) -> None:
        self._path = folder / CHECKPOINT_FILE
        tables = {name: table for name, table in resolved(graph.deployment).items() if name != "runtime"}
        self._search = json.loads(json.dumps(tables | {"stream": stream_facts(graph)}, default=str))
        self._saved: dict[str, Any] = {}

    def load(self) -> dict[str, Any] | None:
        """The saved progress, if it is of this very search; None if the folder has no results yet."""
        if not has_results(self._path.parent):
            return None
        try:
            saved = json.loads(self._path.read_text())
            version, search, progress = saved["version"], dict(saved["search"]), saved["progress"]
        except (OSError, ValueError, LookupError, TypeError) as error:
            raise InputError(
                f"{self._path} is missing or damaged, so the run cannot resume. {_CURE}"
            ) from error
        if version != VERSION:
            raise InputError(
                f"{self._path} has version {version}, and this Chirpline reads {VERSION}. {_CURE}"
            )
        if changed := [name for name in search | self._search if search.get(name) != self._search.get(name)]:
            raise InputError(
                f"The run in {self._path.parent} differs from this one in: {', '.join(changed)}. "
                f"Only [runtime] may change on resuming. {_CURE}"
            )
        return progress

    def save(self, progress: dict[str, Any]) -> None:
        if progress != self._saved:
            contents = {"version": VERSION, "progress": progress, "search": self._search}
            write_json(self._path, contents, compact=True)
            self._saved = progress
