"""Finds plugins through entry points and local files. Only those that a run names are imported."""

import hashlib
import importlib.util
import re
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import pluggy

from chirpline.core import hooks
from chirpline.core.errors import InputError, suggestion
from chirpline.core.method import Method
from chirpline.core.options import Options
from chirpline.core.source import Source
from chirpline.core.stage import Conditioner, Sink, Stage

KINDS: dict[type, str] = {
    Source: "source",
    Conditioner: "conditioning",
    Method: "method",
    Sink: "sink",
    Stage: "stage",
}
Kind = TypeVar("Kind")


@dataclass(frozen=True)
class Plugin:
    name: str
    kind: str
    origin: str
    """The distribution and its version, or a file."""
    provides: Any


@dataclass(frozen=True)
class Failure:
    name: str
    origin: str
    reason: str


@cache
def _installed() -> tuple[EntryPoint, ...]:
    return tuple(entry_points(group=hooks.PROJECT))


class Registry:
    def __init__(self, files: Iterable[Path] = ()) -> None:
        self.plugins: list[Plugin] = []
        self.failures: list[Failure] = []
        self._manager = pluggy.PluginManager(hooks.PROJECT)
        self._manager.add_hookspecs(hooks)
        self._waiting = list(_installed())
        for path in files:
            if not path.is_file():
                raise InputError(f"plugins: {path} does not exist. Correct the path.")
            try:
                self._register(_import_file(path), str(path))
            except Exception as error:
                raise InputError(f"plugins: {path} failed to load: {_reason(error)}. Mend it.") from error

    def find(self, kind: type[Kind], name: str, key: str) -> type[Kind]:
        """The plugin of a kind and name. `key` is where the user named it."""
        self._load([entry for entry in self._waiting if entry.name == name])
        if not self._matching(kind, name):
            self.load_all()
        found = self._matching(kind, name)
        if len(found) > 1:
            origins = " and ".join(plugin.origin for plugin in found)
            raise InputError(f"{key}: both {origins} provide {name!r}. Rename or remove one.")
        if found:
            return found[0].provides
        for failure in self.failures:
            if failure.name == name:
                raise InputError(f"{key}: {name!r} ({failure.origin}) failed to load: {failure.reason}")
        known = [plugin.name for plugin in self.plugins if plugin.kind == KINDS[kind]]
        broken = " Some plugins failed to load: see `chirpline plugins`." if self.failures else ""
        raise InputError(
            f"{key}: there is no {KINDS[kind]} plugin {name!r}. {suggestion(name, known)}{broken}"
        )

    def load_all(self) -> None:
        self._load(list(self._waiting))

    def _matching(self, kind: type, name: str) -> list[Plugin]:
        return [plugin for plugin in self.plugins if (plugin.kind, plugin.name) == (KINDS[kind], name)]

    def _load(self, entries: list[EntryPoint]) -> None:
        for entry in entries:
            self._waiting.remove(entry)
            try:
                self._register(entry.load(), _origin(entry))
            except (Exception, SystemExit) as error:  # one broken plugin must not stop the others
                self.failures.append(Failure(entry.name, _origin(entry), _reason(error)))

    def _register(self, module: ModuleType, origin: str) -> None:
        if self._manager.is_registered(module):
            return
        others = self._manager.get_plugins()
        self._manager.register(module, name=f"{origin} {module.__name__}")
        answers = self._manager.subset_hook_caller("chirpline_plugins", others)()
        if not answers:
            raise TypeError("it has no function chirpline_plugins() marked @chirpline.hookimpl")
        self.plugins += [_checked(provided, origin) for provided in answers[0]]


def _checked(provided: Any, origin: str) -> Plugin:
    kind = next((KINDS[b] for b in KINDS if isinstance(provided, type) and issubclass(provided, b)), None)
    if kind is None:
        raise TypeError(f"{provided!r} is not a subclass of Source, Conditioner, Method or Sink")
    if not re.fullmatch(r"[a-z][a-z0-9_-]{0,39}", str(provided.name)):
        raise TypeError(f"{provided.__name__}.name must be 1 to 40 lower-case letters, digits, - and _")
    bases: dict[str, type] = {"Options": Options}
    if kind == "method":
        bases |= {"integrate": Stage, "search": Stage}
    for attribute, base in bases.items():
        value = getattr(provided, attribute, None)
        if not (isinstance(value, type) and issubclass(value, base)):
            raise TypeError(
                f"{provided.__name__}.{attribute} must be a subclass of chirpline.{base.__name__}"
            )
    return Plugin(provided.name, kind, origin, provided)


def _import_file(path: Path) -> ModuleType:
    # The name covers the contents, so a file edited between two runs in one notebook is read again.
    digest = hashlib.sha256(bytes(path.resolve()) + path.read_bytes()).hexdigest()[:12]
    name = f"chirpline_local_{digest}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        if spec is None or spec.loader is None:
            raise TypeError("it is not a .py file")
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


@cache
def _origin(entry: EntryPoint) -> str:
    return f"{entry.dist.name} {entry.dist.version}" if entry.dist else entry.module


def _reason(error: BaseException) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
