"""Holds the three import rules.

1. The framework never imports a plugin.
2. Plugins use only the framework's public names: those in the `__all__` of a module that has one.
3. No method imports another.
"""

import ast
import sys
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
METHODS = "chirpline_plugins.methods."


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


def violations(root: Path) -> Iterator[str]:
    backend, plugins = root / "backend", root / "plugins"
    public = public_names(backend)
    modules = {module_name(path, backend) for path in backend.rglob("*.py")}
    for path in backend.rglob("*.py"):
        for line, name in references(path, backend):
            if name.startswith("chirpline_plugins"):
                yield f"{path}:{line}: the framework imports the plugin {name}"
    for folder in (plugins,):
        for path in folder.rglob("*.py"):
            own = module_name(path, folder)
            for line, reference in references(path, folder):
                owner, _, attribute = reference.partition(":")
                name = f"{owner}.{attribute}" if attribute and owner in modules else owner
                if name.split(".")[0] == "chirpline" and name not in public:
                    yield f"{path}:{line}: {name} is not a public name of the framework"
                in_methods = own.startswith(METHODS) and name.startswith(METHODS)
                if in_methods and own.split(".")[2] != name.split(".")[2]:
                    yield f"{path}:{line}: one method imports another, {name}"


if __name__ == "__main__":
    found = sorted(set(violations(ROOT)))
    print("\n".join(found) or "The three import rules hold.")
    sys.exit(bool(found))
