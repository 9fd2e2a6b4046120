"""The import rules of `make lint`, each broken in a tiny source tree."""

import runpy

import pytest

from pages import ROOT

violations = runpy.run_path(str(ROOT / ".ci/check_imports.py"))["violations"]
SOUND = {
    "chirpline/__init__": "from chirpline.runtime.run import run\n__all__ = ['run']",
    "chirpline/config/tables": "",
    "chirpline/runtime/run": "from chirpline.config import tables",
    "chirpline/runtime/hosts/local": "",
    "chirpline/runtime/workers/worker": "",
    "chirpline/searching/__init__": "from .chirp.bank import Bank",
    "chirpline/searching/chirp/bank": "from ..history import History",
    "chirpline/searching/chirp/table": "",
    "chirpline/searching/history": "",
    "chirpline_plugins/methods/one/search": "from chirpline import run",
    "chirpline_plugins/methods/two/search": "",
}


def found(root, changes):
    for name, code in (SOUND | changes).items():
        path = root / ("plugins" if name.startswith("chirpline_plugins") else "backend") / f"{name}.py"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(code)
        (path.parent / "__init__.py").touch()
    return "\n".join(violations(root))


def test_a_sound_tree_passes(tmp_path):
    assert found(tmp_path, {}) == ""


@pytest.mark.parametrize(
    ("name", "code", "message"),
    [
        ("chirpline/config/tables", "def late():\n    from chirpline.runtime.hosts import local", "above it"),
        ("chirpline/runtime/workers/worker", "from ..hosts.local import Hosts", "above it"),
        ("chirpline/config/tables", "import chirpline", "circle"),
        ("chirpline/searching/history", "if TYPE_CHECKING:\n    from .chirp.bank import Bank", "circle"),
        ("chirpline/searching/history", "import chirpline.searching.chirp.table", "circle"),
        ("chirpline/searching/chirp/table", "from chirpline.searching import Bank", "circle"),
        ("chirpline/novel", "", "in no layer"),
        ("chirpline/config/tables", "import chirpline_plugins.methods", "imports the plugin"),
        ("chirpline_plugins/methods/two/search", "from chirpline.config import tables", "not a public name"),
        ("chirpline_plugins/methods/two/search", "from ..one import search", "one method imports another"),
    ],
)
def test_a_broken_rule_is_reported_with_its_file(tmp_path, name, code, message):
    report = found(tmp_path, {name: code})
    assert message in report and f"{name}.py" in report
