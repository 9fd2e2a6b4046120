"""Holds the import rules, also for imports within functions and those only for type checking.

1. The framework never imports a plugin.
2. Plugins use only the framework's public names: those in the `__all__` of a module that has one.
3. No method imports another.
4. No import runs upwards through `LAYERS`.
5. No imports run in a circle, be it of modules or of folders.
"""

import ast
import math
import sys
from collections import defaultdict
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise, takewhile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
METHODS = "chirpline_plugins.methods."
# The released module of an entry point, which only names the class in the Chirpolator's folder.
ALIAS = METHODS + "chirpolator_subband"
# For a package, its parts from the top down. Those of one layer may import each other.
LAYERS = {
    "chirpline": [
        "cli",
        "bench planning reference testing",
        "runtime",
        "monitor",
        "telemetry",
        "pipeline",
        "config",
        "arrays paper searching",
        "flagging",
        "kernels",
        "catalogue dispersion earth_orientation resolution sky",
        "core",
    ],
    "chirpline.runtime": [
        "batch display",
        "run",
        "flags_picture supervision",
        "control hosts",
        "workers",
        "folder layout transport",
    ],
    "chirpline_plugins": ["commands", "conditioning methods refine sift", "sinks sources", "formats"],
}
DEPTHS = {
    f"{package}.{part}": depth
    for package, layers in LAYERS.items()
    for depth, layer in enumerate(layers)
    for part in layer.split()
}


def public_names(backend: Path) -> set[str]:
    names = set()
    for path in backend.rglob("*.py"):
        module = module_name(path, backend)
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__":
                names |= {module, *(f"{module}.{name}" for name in ast.literal_eval(node.value))}
    return names | {"chirpline.__version__"}


def module_name(path: Path, root: Path) -> str:
    return ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__")


def references(path: Path, root: Path) -> Iterator[tuple[int, str]]:
    """Each dotted name that a file imports, or reads off something that it imported."""
    tree, bound = ast.parse(path.read_text()), {}
    package = list(path.relative_to(root).parts[:-1])
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            parent = []
            if isinstance(node, ast.ImportFrom):
                parent = package[: len(package) - node.level + 1] if node.level else []
                parent += [node.module] if node.module else []
            for alias in node.names:
                bound[alias.asname or alias.name] = ".".join([*parent, alias.name])
                yield node.lineno, bound[alias.asname or alias.name]
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and (owner := bound.get(ast.unparse(node.value))):
            yield node.lineno, f"{owner}:{node.attr}"


def where_they_part(first: str, second: str) -> list[str]:
    """Two modules' names, each cut after the first part in which they differ."""
    both = [first.split("."), second.split(".")]
    shared = sum(1 for _ in takewhile(bool, map(str.__eq__, *both)))
    return [".".join(parts[: shared + 1]) for parts in both]


def violations(root: Path) -> Iterator[str]:
    backend, plugins = root / "backend", root / "plugins"
    public = public_names(backend)
    paths = {module_name(path, tree): path for tree in (backend, plugins) for path in tree.rglob("*.py")}
    imports: dict[str, dict[str, str]] = defaultdict(dict)
    for own, path in paths.items():
        in_framework = path.is_relative_to(backend)
        if own.rpartition(".")[0] in LAYERS and own not in DEPTHS:
            yield f"{path}: {own} is in no layer. Add it to LAYERS in .ci/check_imports.py"
        for line, reference in references(path, backend if in_framework else plugins):
            owner, _, attribute = reference.partition(":")
            name, place = f"{owner}.{attribute}" if attribute and owner in paths else owner, f"{path}:{line}"
            if in_framework and name.startswith("chirpline_plugins"):
                yield f"{place}: the framework imports the plugin {name}"
            if not in_framework and name.split(".")[0] == "chirpline" and name not in public:
                yield f"{place}: {name} is not a public name of the framework"
            if (
                module := owner if owner in paths else owner.rpartition(".")[0]
            ) not in paths or module == own:
                continue
            user, used = where_they_part(own, module)
            imports[user].setdefault(used, f"{place}: {own} imports {module}")
            if (
                user.startswith(METHODS)
                and user != ALIAS
                and used.startswith(METHODS)
                and user.count(".") == used.count(".") == 2
            ):
                yield f"{place}: one method imports another, {name}"
            if user.count(".") == used.count(".") and DEPTHS.get(used, math.inf) < DEPTHS.get(user, 0):
                yield f"{place}: {user} imports {used}, which stands above it"
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        steps = [imports[user][used] for used, user in pairwise(error.args[1])]
        yield "\n  ".join(["These imports run in a circle:", *reversed(steps)])


if __name__ == "__main__":
    found = sorted(set(violations(ROOT)))
    print("\n".join(found) or "The import rules hold.")
    sys.exit(bool(found))
