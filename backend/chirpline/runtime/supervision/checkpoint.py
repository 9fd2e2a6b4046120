"""`checkpoint.json`: what an interrupted run on files needs in order to carry on."""

import json
from pathlib import Path
from typing import Any

from chirpline.core.errors import InputError
from chirpline.pipeline.graph import Graph
from chirpline.runtime.folder import CHECKPOINT_FILE, has_results
from chirpline.telemetry.files import write_json
from chirpline.telemetry.record import resolved, stream_facts

VERSION = 1
_CURE = "Start again with --overwrite, or with another --out."


class Checkpoint:
    def __init__(self, graph: Graph, folder: Path) -> None:
        self._path = folder / CHECKPOINT_FILE
        self._search, self._chosen = _search(graph, defaults=True), _search(graph, defaults=False)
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
        now = _without_later_keys(self._search, search, self._chosen)
        if changed := [name for name in search | now if search.get(name) != now.get(name)]:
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


def _search(graph: Graph, defaults: bool) -> dict[str, Any]:
    tables = {
        name: table for name, table in resolved(graph.deployment, defaults).items() if name != "runtime"
    }
    return json.loads(json.dumps(tables | {"stream": stream_facts(graph)}, default=str))


def _without_later_keys(now: Any, saved: Any, chosen: Any) -> Any:
    """`now`, less the keys that an earlier version did not save, unless they are `chosen` over a default."""
    if isinstance(now, dict) and isinstance(saved, dict):
        chosen = chosen or {}
        return {
            key: _without_later_keys(value, saved.get(key), chosen.get(key))
            for key, value in now.items()
            if key in saved or key in chosen
        }
    if isinstance(now, list) and isinstance(saved, list) and len(now) == len(saved):
        return list(map(_without_later_keys, now, saved, chosen or [None] * len(now)))
    return now
