"""Follows a run's status file, and keeps a short history of its rates."""

import threading
import time
from collections import deque
from pathlib import Path
from typing import TypedDict

from chirpline.core.errors import InputError
from chirpline.monitor.files import read_snapshot
from chirpline.monitor.rates import Rates, rates_between
from chirpline.monitor.verdict import ENDED, Verdict, judge, judge_absence
from chirpline.telemetry.snapshot import Snapshot

VIEW_VERSION = 1
WINDOW_S = 5.0
"""Rates are means over this long."""
HISTORY_POINTS = 300
HISTORY_STEP_S = 1.0
_FOLLOWED_S = 3.0
Point = dict[str, dict[str, float]]
"""Figures by chart and line."""


class History(TypedDict):
    elapsed_s: list[float]
    charts: dict[str, dict[str, list[float]]]


class View(TypedDict):
    """All that the page and `top` show."""

    version: int
    serial: int
    """Rises whenever there is something new."""
    verdict: Verdict
    snapshot: Snapshot | None
    rates: Rates | None
    history: History


class Watcher:
    """Threads may share one. A status from before `since_unix_s` is an earlier run's, and is ignored."""

    def __init__(self, folder: Path, since_unix_s: float = 0.0) -> None:
        self.folder = folder
        self._since_unix_s = since_unix_s
        self._started_s = time.monotonic()
        self._asked_s = -float("inf")
        self._window: deque[Snapshot] = deque()
        self._points: deque[tuple[float, Point]] = deque(maxlen=HISTORY_POINTS)
        self._rates: Rates | None = None
        self._history = History(elapsed_s=[], charts={})
        self._news = threading.Condition()
        self._view = self._compose(0, judge_absence(0, ""))

    @property
    def followed(self) -> bool:
        """Whether a page is open."""
        return time.monotonic() - self._asked_s < _FOLLOWED_S

    def look(self) -> View:
        """Read the status now."""
        with self._news:
            fault, latest = "", self._view["snapshot"]
            try:
                snapshot = read_snapshot(self.folder)
            except InputError as error:
                snapshot, fault = None, str(error)
            if snapshot and snapshot != latest and snapshot["updated_unix_s"] >= self._since_unix_s:
                self._take(latest := snapshot)
            if latest and self._rates:
                verdict = judge(latest, self._rates, time.time() - latest["updated_unix_s"])
            else:
                verdict = judge_absence(time.monotonic() - self._started_s, fault)
            if latest is not self._view["snapshot"] or verdict != self._view["verdict"]:
                self._view = self._compose(self._view["serial"] + 1, verdict)
                self._news.notify_all()
            return self._view

    def next_view(self, serial: int) -> View:
        """The first view other than the numbered one, or that one again if nothing happens for a while."""
        with self._news:
            self._asked_s = time.monotonic()
            self._news.wait_for(lambda: self._view["serial"] != serial, _FOLLOWED_S / 2)
            return self._view

    def _compose(self, serial: int, verdict: Verdict) -> View:
        return View(
            version=VIEW_VERSION,
            serial=serial,
            verdict=verdict,
            snapshot=self._window[-1] if self._window else None,
            rates=self._rates,
            history=self._history,
        )

    def _take(self, snapshot: Snapshot) -> None:
        window, now_s = self._window, snapshot["elapsed_s"]
        if window and (snapshot["pid"] != window[-1]["pid"] or now_s < window[-1]["elapsed_s"]):
            window.clear()
            self._points.clear()
        window.append(snapshot)
        while len(window) > 2 and window[1]["elapsed_s"] <= now_s - WINDOW_S:
            window.popleft()
        windowed = len(window) > 1 and snapshot["state"] not in ENDED
        self._rates = rates_between(window[0] if windowed else None, snapshot)
        if windowed and (not self._points or now_s // HISTORY_STEP_S > self._points[-1][0] // HISTORY_STEP_S):
            self._points.append((now_s, _point(self._rates)))
            self._history = _by_line(self._points)


def _point(rates: Rates) -> Point:
    charts: Point = {
        "searched": {name: method["searched_sky_s_per_s"] for name, method in rates["methods"].items()},
        "busy": {name: stage["busy"] for name, stage in rates["stages"].items()},
        "bytes": {name: stage["bytes_per_s"] for name, stage in rates["stages"].items()},
        "memory": {"all workers": rates["memory_bytes"]},
    }
    return {chart: {name: float(f"{y:.4g}") for name, y in lines.items()} for chart, lines in charts.items()}


def _by_line(points: deque[tuple[float, Point]]) -> History:
    charts = {
        chart: {name: [point[chart].get(name, 0.0) for _, point in points] for name in lines}
        for chart, lines in points[-1][1].items()
    }
    return History(elapsed_s=[round(elapsed_s, 2) for elapsed_s, _ in points], charts=charts)
