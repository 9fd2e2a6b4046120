"""Finds plugins through entry points and local files. Only those that a run names are imported."""

import hashlib
import re
import sys
import traceback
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
            if failure := self.load_file(path):
                raise InputError(f"plugins: {path} failed to load: {failure.reason}. Mend or remove it.")

    def load_file(self, path: Path) -> Failure | None:
        try:
            self._register(_import_file(path), str(path))
        except (Exception, SystemExit) as error:
            lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
            where = f" (line {lines[-1]})" if lines else ""
            self.failures.append(Failure(path.stem, str(path), _reason(error) + where))
            return self.failures[-1]
        return None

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

    def is_installed(self, name: str) -> bool:
        """Whether an entry point has this name, be it sound or broken."""
        return any(entry.name == name for entry in _installed())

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
        try:
            answers = self._manager.subset_hook_caller("chirpline_plugins", others)()
            if not answers or not isinstance(answers[0], list | tuple):
                raise TypeError(
                    "it needs a function chirpline_plugins(), marked @chirpline.hookimpl, that returns a list"
                )
            self.plugins += [_checked(provided, origin) for provided in answers[0]]
        except BaseException:
            self._manager.unregister(module)  # so that its other entry points fail too, with the reason
            raise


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
    provided.Options.model_rebuild()  # so that a faulty model fails here, and is blamed on its plugin
    return Plugin(provided.name, kind, origin, provided)


def _import_file(path: Path) -> ModuleType:
    if path.suffix != ".py" or not path.is_file():
        raise InputError("it is not a .py file" if path.exists() else "it does not exist")
    # The name covers the contents and no bytecode is kept, so a file edited in a notebook is read again.
    source = path.read_bytes()
    digest = hashlib.sha256(bytes(path.resolve()) + source).hexdigest()[:12]
    name = f"chirpline_local_{digest}"
    if name not in sys.modules:
        sys.modules[name] = module = ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(source, str(path), "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


@cache
def _origin(entry: EntryPoint) -> str:
    return f"{entry.dist.name} {entry.dist.version}" if entry.dist else entry.module


def _reason(error: BaseException) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
