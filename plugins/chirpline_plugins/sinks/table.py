"""`candidates.csv` and `rejected.csv`."""

import csv
import math
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

import chirpline
from chirpline import Candidate, Findings, Sink
from chirpline_plugins.sinks.files import Journal, out_dir, whole_file
from chirpline_plugins.sinks.text import csv_line, printable

MEASURED = ("method", "snr", "time_s", "mjd", "dm", "width_s", "az_deg", "el_deg", "ra_deg", "dec_deg")
_LATER = ("low_mhz", "high_mhz", "known_source")  # than the first release
_FORMATS = {"snr": ".2f", "time_s": ".7f", "mjd": ".12f", "dm": ".8g"} | dict.fromkeys(MEASURED[-4:], ".7f")
_FORMATS |= dict.fromkeys(_LATER[:2], ".10g")


def plot_path(candidate: Candidate) -> str:
    """Where a candidate's plot goes, from the run's folder."""
    return f"plots/{candidate.name}.png"


class Table(Sink):
    """Writes a row for each candidate to `candidates.csv`, or to `rejected.csv` with the reason."""

    name = "csv"

    def process(self, block: Findings) -> Iterable[Findings]:
        kept = [self._kept_row(candidate) for candidate in block.candidates if candidate.rejected is None]
        self.counters["rows"] += self._kept.append(kept)
        rejected = [
            _row(candidate, {"reason": candidate.rejected})
            for candidate in block.candidates
            if candidate.rejected is not None
        ]
        if rejected or self._had_rejected:
            self.counters["rejected_rows"] += self._rejected.append(rejected)
        return ()

    def flush(self) -> Iterable[Findings]:
        return self.process(Findings((), math.inf))

    @cached_property
    def _kept(self) -> Journal:
        return self._open("candidates.csv", "caveat", "plot", *self.context.columns)

    @cached_property
    def _rejected(self) -> Journal:
        return self._open("rejected.csv", "reason")

    @cached_property
    def _had_rejected(self) -> bool:
        """If so, that table is opened and mended even if this run adds nothing to it."""
        return (out_dir(self.context) / "rejected.csv").exists()

    def _open(self, name: str, *further: str) -> Journal:
        path, columns = out_dir(self.context) / name, (*MEASURED, "name", "injected", *further)
        _add_later_columns(path, columns)
        return Journal(path, csv_line((*columns, *_LATER)), _name)

    def _kept_row(self, candidate: Candidate) -> str:
        further = {column: candidate.columns.get(column) for column in self.context.columns}
        return _row(candidate, {"caveat": candidate.caveat, "plot": plot_path(candidate)} | further)


def _add_later_columns(path: Path, columns: tuple[str, ...]) -> None:
    """A table that an earlier version began lacks them. Its rows get empty cells, and a torn one goes."""
    if not path.is_file():
        return
    with path.open("rb") as old:
        if old.readline() == csv_line(columns).encode():
            with whole_file(path) as partial, partial.open("wb") as new:
                new.write(csv_line((*columns, *_LATER)).encode())
                new.writelines(line[:-1] + b"," * len(_LATER) + b"\n" for line in old if line.endswith(b"\n"))


def _row(candidate: Candidate, further: dict[str, Any]) -> str:
    values = {column: getattr(candidate, column) for column in (*MEASURED, "name", "injected")} | further
    values |= {column: getattr(candidate, column) for column in _LATER}
    return csv_line(_cell(column, value) for column, value in values.items())


def _cell(column: str, value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        text = printable(value)
        # A spreadsheet would run text that starts like a formula.
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return format(value, _FORMATS.get(column.removeprefix("refined_"), ".6g")) if math.isfinite(value) else ""


def _name(line: str) -> str:
    """A row's name as it stands in the file, between its commas."""
    name = next(csv.reader([line]))[len(MEASURED) : len(MEASURED) + 1]
    return csv_line(("", *name, "")).rstrip("\n")


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [Table]
