"""What a command shows of a run: its progress, and a table at the end."""

import shutil
import sys
from contextlib import suppress
from typing import TYPE_CHECKING

from chirpline.core.errors import RunError
from chirpline.telemetry.snapshot import Snapshot

if TYPE_CHECKING:
    from chirpline.runtime.run import RunResult

__all__ = ["show_result"]

_QUIET_START_S = 2.0
_FIRST_LOG_S, _LONGEST_LOG_GAP_S = 5.0, 600.0
_SHOWN_CANDIDATES = 10
_FORMATS = {
    "snr": ".1f", "time_s": ".4f", "dm": ".2f", "width_s": ".3g", "ra_deg": ".4f", "dec_deg": ".4f",
    "refined_snr": ".1f", "refined_dm": ".3f",
}  # fmt: skip


class ProgressLine:
    """One line that is rewritten on a terminal; in a log, lines that come ever more rarely."""

    def __init__(self) -> None:
        self._is_terminal = sys.stderr.isatty()
        self._due_s = _QUIET_START_S if self._is_terminal else _FIRST_LOG_S
        self._is_showing = False

    def show(self, snapshot: Snapshot) -> None:
        if (elapsed_s := snapshot["elapsed_s"]) < self._due_s:
            return
        if self._is_terminal:
            self._is_showing = True
            _write(f"\x1b[K{_progress_text(snapshot)[: shutil.get_terminal_size().columns - 1]}\r")
        else:
            self._due_s = elapsed_s + min(elapsed_s, _LONGEST_LOG_GAP_S)
            _write(_progress_text(snapshot) + "\n")

    def clear(self) -> None:
        if self._is_showing:
            _write("\x1b[K")


def _write(text: str) -> None:
    with suppress(OSError):  # a closed terminal must not end the run
        print(text, end="", file=sys.stderr, flush=True)


def _progress_text(snapshot: Snapshot) -> str:
    sky_s, duration_s = snapshot["sky_s"], snapshot["duration_s"]
    found = sum(method["candidates"] for method in snapshot["methods"].values())
    read = (
        f"{sky_s:.1f} of {duration_s:.1f} s read ({sky_s / duration_s:.0%})"
        if duration_s
        else snapshot["state"]
    )
    text = f"{snapshot['elapsed_s']:.0f} s: {read}, {_counted(found)}"
    if not snapshot["live"]:
        return text
    searched_s = min(method["searched_sky_s"] for method in snapshot["methods"].values())
    return f"{text}, {searched_s:.1f} s searched. {snapshot['health']['reason']}".rstrip()


def _counted(candidates: int) -> str:
    return f"{candidates} candidate{'' if candidates == 1 else 's'}"


def show_result(result: "RunResult") -> None:
    """Print the brightest candidates and each method's account. Then raise RunError if it is incomplete."""
    shown = sorted(result.brightest[:_SHOWN_CANDIDATES], key=lambda candidate: candidate.time_s)
    values = [{**vars(candidate), **candidate.columns} for candidate in shown]
    names = [name for name in _FORMATS if any(row.get(name) is not None for row in values)]
    rows = [
        [row["method"] + " (injected)" * row["injected"]]
        + [
            format(row[name], _FORMATS[name]) if isinstance(row.get(name), int | float) else ""
            for name in names
        ]
        for row in values
    ]
    if rows:
        print_table(["method", *names], rows)
    accounts = []
    for name, method in result.telemetry["methods"].items():
        samples = method["samples"]
        shares = [samples["searched"], samples["masked"], samples["dropped"]]
        accounts.append(
            [name, str(method["candidates"]), f"{method['searched_sky_s']:.4g}"]
            + [f"{share / max(samples['received'], 1):.1%}" for share in shares[1:]]
            + [f"{method['real_time_factor']:.3g}"]
        )
    print_table(["method", "candidates", "searched_s", "masked", "dropped", "x real time"], accounts)
    which = f" (the brightest {len(shown)} are shown)" if result.candidates > len(shown) else ""
    elapsed_s = result.telemetry["elapsed_s"]
    print(f"{_counted(result.candidates)}{which} in {elapsed_s:.1f} s. Results: {result.out_dir}")
    if not result.complete:
        raise RunError(f"The run is not complete. {result.reason}")


def print_table(headings: list[str], rows: list[list[str]]) -> None:
    """Plain columns that no terminal's width cuts short."""
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    for first, *rest in (headings, *rows):
        cells = [cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True)]
        print("  ".join([first.ljust(widths[0]), *cells]))
    print()
