"""Builds the manual into a site. The pages are plain Markdown, so what only Sphinx needs is added here."""

import inspect
import re
from dataclasses import is_dataclass
from importlib import import_module
from typing import Any

from docutils.nodes import Node
from docutils.utils import new_document
from myst_parser.parsers.sphinx_ import MystParser
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

from chirpline import Options, __version__

project = "Chirpline"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc"]
exclude_patterns = ["_build"]
myst_heading_anchors = 3
html_theme = "furo"
html_show_copyright = False
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True, "undoc-members": True, "exclude-members": "model_config, Options"}
autodoc_inherit_docstrings = False
toc_object_entries_show_parents = "hide"


def sidebar(index: str) -> str:
    """A table of contents for each section of the index, of the pages that start a row of its table."""
    trees = []
    for section in index.split("\n## ")[1:]:
        title = section.partition("\n")[0]
        if pages := re.findall(r"^\| \[[^]]+\]\(([\w/-]+)\.md\)", section, re.MULTILINE):
            trees.append("\n".join(["```{toctree}", ":hidden:", f":caption: {title}", *pages, "```"]))
    return "\n\n".join(trees)


def api_section(name: str) -> str:
    module = import_module(name)
    lines = [f"## `{name}`", "```{eval-rst}", f".. automodule:: {name}\n   :no-members:"]
    for member in module.__all__:
        obj = getattr(module, member)
        kind = "class" if inspect.isclass(obj) else "function" if inspect.isroutine(obj) else "data"
        lines.append(f".. auto{kind}:: {name}.{member}" + "\n   :no-value:" * (kind == "data"))
    return "\n\n".join([*lines, "```"])


def complete_page(app: Sphinx, name: str, source: list[str]) -> None:
    if name == "index":
        source[0] += "\n" + sidebar(source[0])
    elif name == "api":
        # A test keeps this list of public modules true.
        table = (app.srcdir / "plugins.md").read_text(encoding="utf-8").partition("## The public modules")[2]
        source[0] += "\n" + "\n\n".join(map(api_section, re.findall(r"^\| `([\w.]+)`", table, re.MULTILINE)))


class Markdown(SphinxDirective):
    """Docstrings are Markdown, while autodoc expects reStructuredText."""

    has_content = True

    def run(self) -> list[Node]:
        document = new_document(self.get_location(), self.state.document.settings)
        MystParser().parse("\n".join(self.content), document)
        return document.children


def mark_docstring(app: Sphinx, what: str, name: str, obj: object, options: object, lines: list[str]) -> None:
    if what == "data" and lines[:1] == (type(obj).__doc__ or "").splitlines()[:1]:
        lines.clear()  # a constant without a docstring would get that of its type
    if any(lines):
        lines[:] = [".. markdown::", "", *(f"   {line}" for line in lines), ""]


def signature(app: Sphinx, what: str, name: str, obj: Any, *rest: object) -> tuple[str, str] | None:
    """A record's fields are listed below it anyway, and a field that holds a function takes no `self`."""
    if what == "class" and (is_dataclass(obj) or issubclass(obj, Options)):
        return "", ""
    return (str(inspect.signature(obj)), "") if getattr(obj, "__name__", "") == "<lambda>" else None


def setup(app: Sphinx) -> None:
    app.add_directive("markdown", Markdown)
    app.connect("source-read", complete_page)
    app.connect("autodoc-process-signature", signature)
    app.connect("autodoc-process-docstring", mark_docstring)
