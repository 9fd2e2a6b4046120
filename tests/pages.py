"""Reads the code in the manual's pages, and runs it: `python tests/pages.py PAGE` in an empty folder.

A page's `sh` and `python` blocks run in order, beside copies of deployments/ and plugins/examples/.
A comment on the line above a block marks it:

    <!-- not run: REASON -->   it is only checked against the commands, keys and names that exist
    <!-- file: NAME -->        it is written to that file, for later blocks
    <!-- output -->            it is what the last shell block printed, with `...` for any text or lines
"""

import math
import re
import shutil
import subprocess
import sys
import textwrap
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SHELLS = ("sh", "bash", "shell")

_FENCED = re.compile(
    r"^(?: *<!-- (?P<mark>file|not run|output)(?:: (?P<note>\S.*?))? -->\n+)?"
    r" *```(?P<language>\w*).*\n(?P<code>(?:.*\n)*?) *```$",
    re.MULTILINE,
)
_NUMBER = r"(?<![\w.])-?\d+(?:\.\d+)?(?:e[+-]\d+)?(?!\w)"
# How far a printed number may be from the page's, by its column or the word before it. Others may differ by
# 10%, and whole numbers not at all.
_TOLERANCES = {"time_s": 0.0005, "dm": 0.5, "refined_dm": 0.3, "delay_ns": 5, "masked": 2} | dict.fromkeys(
    ("ra_deg", "dec_deg", "RA", "Dec", "azimuth", "elevation"), 0.01
)


@dataclass(frozen=True)
class CodeBlock:
    line: int
    language: str
    code: str
    file: str | None
    is_excused: bool
    is_output: bool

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
            found["mark"] == "output",
        )
        for found in _FENCED.finditer(text)
    ]


def prose_of(page):
    return _FENCED.sub("", page.read_text(encoding="utf-8"))


def line_matches(shown, printed, headings):
    pattern = re.escape(re.sub(_NUMBER, "@", " ".join(shown.split())))
    found = re.fullmatch(
        pattern.replace("@", f"({_NUMBER})").replace(r"\.\.\.", ".*"), " ".join(printed.split())
    )
    if not found:
        return False
    for number, actual in zip(re.finditer(_NUMBER, shown), found.groups(), strict=True):
        before = shown[: number.start()]
        column = len(re.findall(r"\S  +", before))
        label = headings[column] if 0 < column < len(headings) else re.findall(r"^|\w+", before)[-1]
        tolerance = _TOLERANCES.get(label, 0.1 * abs(float(number[0])) * ("." in number[0]))
        if not math.isclose(float(actual), float(number[0]), abs_tol=tolerance):
            return False
    return True


def first_unmatched(shown, printed):
    """The first line of the page's output that was not printed in its place, or None."""
    lines, headings, may_skip = iter(printed.splitlines()), [], False
    for line in shown.splitlines():
        if line != "...":
            if not any(line_matches(line, each, headings) for each in islice(lines, None if may_skip else 1)):
                return line
            if not re.search(_NUMBER, line):
                headings = re.split("  +", line)
        may_skip = line == "..."
    return None if may_skip or next(lines, None) is None else "(the end)"


def run_here(page):
    for folder in ("deployments", "plugins/examples"):
        shutil.copytree(ROOT / folder, folder)
    sys.path[0] = str(Path.cwd())
    names, printed = {"__name__": "__main__"}, ""
    for block in blocks_of(page):
        if block.file:
            Path(block.file).parent.mkdir(parents=True, exist_ok=True)
            Path(block.file).write_text(block.code, encoding="utf-8")
        elif block.runs and block.language == "python":
            exec(compile("\n" * (block.line - 1) + block.code, str(page), "exec"), names)
        elif block.runs:
            done = subprocess.run(
                ["bash", "-euxo", "pipefail", "-c", block.code], stdout=subprocess.PIPE, text=True
            )
            print(printed := done.stdout, flush=True)
            if done.returncode:
                sys.exit(f"{page}:{block.line}: this block failed")
        elif block.is_output and (line := first_unmatched(block.code, printed)) is not None:
            sys.exit(f"{page}:{block.line}: the output above differs from the page's at: {line}")


if __name__ == "__main__":
    run_here(Path(sys.argv[1]).resolve())
