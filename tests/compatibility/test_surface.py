"""Whatever was public in 0.1.0 still is, and is called in the same way."""

import runpy
from pathlib import Path

import pytest

from pages import ROOT

HERE = Path(__file__).parent
TAKE_ARGUMENTS = ("call ", "command ", "keys ")


def breaks(thing, then, now):
    """A fact without `=` is required: one may gain a default, but none may be added."""
    known = {*now, *(fact.partition("=")[0] for fact in now)}
    yield from (f"{thing}: {fact} is gone or changed" for fact in then if fact not in known)
    if thing.startswith(TAKE_ARGUMENTS):
        # A key within a table that is new itself is asked of no old deployment.
        tables = {"", *(fact.partition("=")[0].rpartition(".")[0] for fact in then)}
        added = (fact for fact in now if "=" not in fact and fact not in then)
        yield from (
            f"{thing}: {fact} is newly required" for fact in added if fact.rpartition(".")[0] in tables
        )


def test_names_signatures_entry_points_commands_and_keys():
    now = runpy.run_path(str(HERE / "surface.py"))["surface"](ROOT / "pyproject.toml")
    faults = []
    for thing, *then in (line.split("\t") for line in (HERE / "0.1.0/surface.txt").read_text().splitlines()):
        faults += breaks(thing, then, now[thing]) if thing in now else [f"{thing} is gone"]
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize(
    ("now", "is_broken"),
    [
        ("0:a=0 1:b=1 2:c=2 d=3", False),
        ("0:a", True),
        ("0:a 1:b=2", True),
        ("0:a 1:b", True),
        ("0:a 1:c=2 2:b=1", True),
        ("0:a 1:b=1 c", True),
    ],
)
def test_only_a_change_that_breaks_a_caller_counts(now, is_broken):
    assert any(breaks("call f", ["0:a", "1:b=1"], now.split())) == is_broken
