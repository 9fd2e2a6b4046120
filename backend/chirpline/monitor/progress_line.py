"""Shows on standard error how far a run is."""

import shutil
import sys
from contextlib import suppress

from chirpline.telemetry.snapshot import Snapshot

_QUIET_START_S = 2.0
_FIRST_LOG_S, _LONGEST_LOG_GAP_S = 5.0, 600.0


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

    def close(self) -> None:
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
    text = f"{snapshot['elapsed_s']:.0f} s: {read}, {counted(found)}"
    if not snapshot["live"]:
        return text
    searched_s = min(method["searched_sky_s"] for method in snapshot["methods"].values())
    return f"{text}, {searched_s:.1f} s searched. {snapshot['health']['reason']}".rstrip()


def counted(candidates: int) -> str:
    return f"{candidates} candidate{'' if candidates == 1 else 's'}"
