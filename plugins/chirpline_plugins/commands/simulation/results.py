"""Candidates as rows, whether from `candidates.csv` or from a search in this process, and tables of them."""

import csv
from contextlib import suppress
from pathlib import Path
from typing import Any

from rich import box
from rich.table import Column, Table

from chirpline import Candidate

MEASURED = ("time_s", "mjd", "dm", "width_s", "snr", "az_deg", "el_deg", "ra_deg", "dec_deg")
Row = dict[str, Any]


def measured(candidate: Candidate) -> Row:
    return {key: getattr(candidate, key) for key in MEASURED}


def as_row(candidate: Candidate) -> Row:
    return {
        "method": candidate.method,
        **measured(candidate),
        "injected": candidate.injected,
        "caveat": candidate.caveat,
        **candidate.columns,
    }


def read_rows(out_dir: Path) -> list[Row]:
    with (out_dir / "candidates.csv").open(newline="", encoding="utf-8") as file:
        return [{key: _value(text) for key, text in row.items()} for row in csv.DictReader(file)]


def table(title: str, label: str, *numbers: str) -> Table:
    """An empty table with one column of text and then columns of numbers."""
    columns = (Column(heading, justify="right") for heading in numbers)
    return Table(
        label, *columns, title=title, box=box.SIMPLE_HEAD, title_justify="left", caption_justify="left"
    )


def _value(text: str) -> Any:
    with suppress(ValueError):
        return float(text)
    return {"": None, "true": True, "false": False}.get(text.lower(), text)
