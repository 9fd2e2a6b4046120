"""Lists the public surface of the Chirpline on the path: `python surface.py ITS_PYPROJECT > surface.txt`.

Each line is a thing and its facts, parted by tabs. A call's are its parameters, as `place:name=default`.
"""

import ast
import importlib
import inspect
import json
import pkgutil
import sys
import tomllib
from importlib.metadata import EntryPoint
from pathlib import Path

import typer

import chirpline
from chirpline.cli.main import _application
from chirpline.config.deployment import TOP_LEVEL, Deployment
from chirpline.config.keys import keys_of
from chirpline.reference import _TABLES

DOCUMENTED_MODULES = ("chirpline.paper.", "chirpline.reference")
"""These have no `__all__`, but the manual names them."""
DEPLOYMENT_MEMBERS = {"search", "array", "pointing", "changed", "open_source"}


def parameters(function):
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield "*=" if each.kind is each.VAR_POSITIONAL else "**="
            continue
        name = each.name if each.kind is each.KEYWORD_ONLY else f"{place}:{each.name}"
        is_plain = isinstance(each.default, int | float | str | tuple | None)
        yield name if each.default is each.empty else f"{name}={repr(each.default) if is_plain else '...'}"


def members(kind):
    """What a class and its bases in Chirpline define, or set on `self`, without a leading underscore."""
    names = set()
    for base in (base for base in kind.__mro__ if base.__module__.startswith("chirpline")):
        names |= {*vars(base), *vars(base).get("__annotations__", ())}
        for node in ast.walk(ast.parse(inspect.getsource(base))):
            is_set = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
            if is_set and ast.unparse(node.value) == "self":
                names.add(node.attr)
    names &= DEPLOYMENT_MEMBERS if kind is Deployment else names
    return sorted(name for name in names if not name.startswith(("_", "model_")))


def keys(options):
    return [key.name if key.required else f"{key.name}={json.dumps(key.default)}" for key in keys_of(options)]


def public_modules():
    for found in (
        "chirpline",
        *(each.name for each in pkgutil.walk_packages(chirpline.__path__, "chirpline.")),
    ):
        module = importlib.import_module(found)
        if hasattr(module, "__all__"):
            yield module, sorted(module.__all__)
        elif found.startswith(DOCUMENTED_MODULES):
            own = (name for name, value in vars(module).items() if getattr(value, "__module__", "") == found)
            yield module, sorted(name for name in own if not name.startswith("_"))


def names():
    for module, public in public_modules():
        yield f"module {module.__name__}", public
        for name in public:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(value):
                yield f"class {path}", members(value)
                if issubclass(value, chirpline.Options):
                    yield f"keys {path}", keys(value)
                elif inspect.isfunction(value.__init__):
                    yield f"call {path}", parameters(value)
                for member in members(value):
                    if inspect.isroutine(method := getattr(value, member, None)) and callable(method):
                        yield f"call {path}.{member}", parameters(method)
            elif inspect.isfunction(function := inspect.unwrap(value)):
                yield f"call {path}", parameters(function)


def plugins(entry_points):
    for group, entries in entry_points.items():
        yield f"entry-points {group}", [f"{name}={target}" for name, target in entries.items()]
    yield "tables of a deployment", TOP_LEVEL
    for table, options in _TABLES.items():
        yield f"keys [{table}]", keys(options)
    for name, target in entry_points["chirpline"].items():
        for plugin in EntryPoint(name, target, "chirpline").load().chirpline_plugins():
            yield f"keys {plugin.name}", keys(plugin.Options)


def commands():
    for name, command in typer.main.get_command(_application([])).commands.items():
        flags = [each for each in command.params if each.opts[0].startswith("-")]
        places = [each for each in command.params if each not in flags]
        words = [*enumerate(places), *((w, each) for each in flags for w in each.opts + each.secondary_opts)]
        facts = [f"{word}" + f"={each.default}" * (not each.required) for word, each in words]
        yield f"command {name}", facts


def surface(pyproject):
    entry_points = tomllib.loads(Path(pyproject).read_text())["project"]["entry-points"]
    return {
        thing: list(facts) for part in (names(), plugins(entry_points), commands()) for thing, facts in part
    }


if __name__ == "__main__":
    for thing, facts in surface(sys.argv[1]).items():
        print(thing, *facts, sep="\t")
