"""Reads the code in the manual's pages, and runs it: `python tests/pages.py PAGE` in an empty folder.

A page's `sh` and `python` blocks run in order, beside copies of deployments/ and plugins/examples/.
A comment on the line above a block marks it:

    <!-- not run: REASON -->   it is only checked against the commands, keys and names that exist
    <!-- file: NAME -->        it is written to that file, for later blocks
"""

import re
import shutil
import subprocess
import sys
import textwrap
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SHELLS = ("sh", "bash", "shell")

_FENCED = re.compile(
    r"^(?: *<!-- (?P<mark>file|not run): (?P<note>\S.*?) -->\n+)?"
    r" *```(?P<language>\w*).*\n(?P<code>(?:.*\n)*?) *```$",
    re.MULTILINE,
)


@dataclass(frozen=True)
class CodeBlock:
    line: int
    language: str
    code: str
    file: str | None
    is_excused: bool

    @property
    def runs(self):
        return self.language in (*SHELLS, "python") and not self.file and not self.is_excused


def blocks_of(page):
    text = page.read_text(encoding="utf-8")
    return [
        CodeBlock(
            text.count("\n", 0, found.start("code")) + 1,
            found["language"],
            textwrap.dedent(found["code"]),
            found["note"] if found["mark"] == "file" else None,
            found["mark"] == "not run",
        )
        for found in _FENCED.finditer(text)
    ]


def prose_of(page):
    return _FENCED.sub("", page.read_text(encoding="utf-8"))


def run_here(page):
    for folder in ("deployments", "plugins/examples"):
        shutil.copytree(ROOT / folder, folder)
    sys.path[0] = str(Path.cwd())
    names = {"__name__": "__main__"}
    for block in blocks_of(page):
        if block.file:
            Path(block.file).parent.mkdir(parents=True, exist_ok=True)
            Path(block.file).write_text(block.code, encoding="utf-8")
        elif block.runs and block.language == "python":
            exec(compile("\n" * (block.line - 1) + block.code, str(page), "exec"), names)
        elif block.runs and subprocess.run(["bash", "-euxo", "pipefail", "-c", block.code]).returncode:
            sys.exit(f"{page}:{block.line}: this block failed")


if __name__ == "__main__":
    run_here(Path(sys.argv[1]).resolve())
