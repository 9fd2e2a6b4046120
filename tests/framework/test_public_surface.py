"""A module with `__all__` is public, so the manual lists each."""

import importlib
import re
import subprocess
import sys

import pytest

import chirpline
from pages import ROOT

PUBLIC = sorted(
    ".".join(path.relative_to(ROOT / tree).with_suffix("").parts).removesuffix(".__init__")
    for tree in ("backend", "plugins")
    for path in (ROOT / tree).rglob("*.py")
    if re.search("^__all__", path.read_text(encoding="utf-8"), re.MULTILINE)
)


def test_the_manual_lists_exactly_the_public_modules():
    table = (ROOT / "docs/plugins.md").read_text(encoding="utf-8").partition("## The public modules")[2]
    assert sorted(re.findall(r"^\| `([\w.]+)`", table, re.MULTILINE)) == PUBLIC


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_exists(name):
    module = importlib.import_module(name)
    assert [each for each in module.__all__ if each.startswith("_") or not hasattr(module, each)] == []


def test_each_top_level_name_is_the_thing_so_called():
    assert [getattr(chirpline, name).__name__ for name in dir(chirpline) if name != "hookimpl"] == [
        name for name in sorted(chirpline.__all__) if name != "hookimpl"
    ]


def test_the_command_line_starts_without_the_heavy_libraries():
    code = "import sys, chirpline.cli.main; print(*{'numpy', 'numba', 'astropy', 'zmq'} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == []
