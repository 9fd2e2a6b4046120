"""How far each method has come for certain. A replay, and a resumed run, start from this."""

import logging
import math
from collections import Counter, deque
from pathlib import Path
from typing import Any

from chirpline.runtime.layout import Layout, Unit
from chirpline.runtime.transport.channel import Note
from chirpline.telemetry.flags import FlagGrid
from chirpline.telemetry.ledger import TOO_MANY_PEAKS, WORKER_LOST, Ledger
from chirpline.telemetry.snapshot import LATEST_CANDIDATES
from chirpline.telemetry.unsearched import UNSEARCHED_FILE, Unsearched

BRIGHTEST_CANDIDATES = 20
_REMEMBERED_NAMES = 4096
log = logging.getLogger("chirpline")


class Progress:
    """A sink's watermark for a method is the time before which it has dealt with all of its candidates."""

    def __init__(self, layout: Layout, folder: Path, saved: dict[str, Any] | None) -> None:
        self._layout, self._graph, self.folder = layout, layout.graph, folder
        self.active_methods = list(self._graph.deployment.methods)
        self._watermarks = {
            unit.name: dict.fromkeys(self.active_methods, -math.inf) for unit in layout.with_role("sink")
        }
        awaited = [layout.main_sink] if self._graph.live else layout.with_role("sink")
        self._awaited_sinks = [unit.name for unit in awaited]
        self.unsearched = Unsearched(folder, self._graph.stream, saved["unsearched_bytes"] if saved else 0)
        self.ledgers = {method: Ledger(method, self._note_unsearched) for method in self.active_methods}
        self._reported_s = {unit.method: [-math.inf] * len(unit.ranks) for unit in layout.with_role("search")}
        """For each worker of a search, the time before which its flags and omissions have all been heard."""
        self.flags = FlagGrid(self._graph.stream)
        self._has_warned = False
        self.counts: Counter[str] = Counter()
        self.brightest: list[Note] = []
        self.latest: deque[Note] = deque(maxlen=LATEST_CANDIDATES)
        self._names: deque[str] = deque(maxlen=_REMEMBERED_NAMES)
        self.read_samples = self._end = 0
        self.source_has_ended = False
        if saved:
            self._restore(saved)

    @property
    def is_finished(self) -> bool:
        return all(self.committed_s(method) == math.inf for method in self.active_methods)

    def committed_s(self, method: str) -> float:
        return min(self._watermarks[sink][method] for sink in self._awaited_sinks)

    def watermarks_for(self, unit: Unit) -> dict[str, float]:
        return self._watermarks.get(unit.name) or {
            method: self.committed_s(method) for method in self.ledgers
        }

    def first_sample(self) -> int:
        """Where the source must start for every method to give the same candidates and counts as before."""
        graph = self._graph
        if graph.live:
            return self.read_samples
        first = min(
            min(self._sample(self.committed_s(method)), self.ledgers[method].position)
            - self._sample(graph.history_s(method))
            for method in self.active_methods
        )
        return int(max(first, 0)) // graph.block_samples * graph.block_samples

    def take_report(self, unit: Unit, report: Note) -> list[str]:
        """Return the methods that it takes further."""
        before_s = {method: self.committed_s(method) for method in self.active_methods}
        if "read" in report:
            self._take_read(*report["read"])
        if "end" in report:
            self.read_samples = self._end = max(self._end, report["end"])  # of any band shard
            for ledger in self.ledgers.values():
                ledger.end = self._end
        self.source_has_ended |= unit.role == "source" and report["done"]
        for method, *gap in report.get("gaps", ()):
            for each in [method] if method else self.active_methods:
                self.ledgers[each].explain(*gap)
        for span in report.get("covered", ()):
            self.ledgers[unit.method].cover(*span)
        for span in report.get("flagged", ()):
            self.ledgers[unit.method].flag(*span)
        for gap in report.get("left_out", ()):
            self.ledgers[unit.method].leave_out(*gap)
        if "reported_s" in report:
            worker, until_s = report["reported_s"]
            self._reported_s[unit.method][worker] = until_s
        for piece in report.get("flags", ()):
            self.flags.add(*piece)
        for method, watermark_s in report.get("watermarks", ()):
            self._watermarks[unit.name][method] = watermark_s
        for row in report.get("candidates", ()):
            self._take_candidate(row)
        for method, ledger in self.ledgers.items():
            ledger.commit(self._sample(min(self.committed_s(method), *self._reported_s[method])))
        return [method for method, was_s in before_s.items() if self.committed_s(method) > max(was_s, 0)]

    def forget_uncommitted(self, replaced: list[Unit]) -> None:
        """What these units held is lost: it is either replayed or a gap."""
        for unit in replaced:
            if unit.role == "search":
                self.ledgers[unit.method].forget()
                self._reported_s[unit.method] = [-math.inf] * len(unit.ranks)

    def give_up_sink(self, unit: Unit) -> None:
        if unit.name in self._awaited_sinks:
            self._awaited_sinks.remove(unit.name)

    def close(self, cause: str) -> None:
        """Account for the rest of the stream. `cause` is why a sound method did not reach its end."""
        end = self.read_samples if self._graph.live else self._graph.stream.samples or 0
        for method, ledger in self.ledgers.items():
            is_through = self.committed_s(method) == math.inf
            ledger.close(
                end, WORKER_LOST if is_through else cause if method in self.active_methods else "failed"
            )

    def state(self) -> dict[str, Any]:
        """For the checkpoint. JSON has no infinity, so watermarks are text."""
        return {
            "marks_s": {
                sink: {m: repr(s) for m, s in watermarks.items()}
                for sink, watermarks in self._watermarks.items()
            },
            "samples": {method: ledger.samples() for method, ledger in self.ledgers.items()},
            "candidates": dict(self.counts),
            "brightest": self.brightest,
            "unsearched_bytes": self.unsearched.size_bytes,
        }

    def _restore(self, saved: dict[str, Any]) -> None:
        for sink, watermarks in saved["marks_s"].items():
            self._watermarks[sink] = {method: float(text) for method, text in watermarks.items()}
        for method, samples in saved["samples"].items():
            self.ledgers[method].restore(samples)
        self.counts.update(saved["candidates"])
        self.brightest = saved["brightest"]
        self.flags.restore(self.folder)
        for span in self.unsearched.listed:
            self._warn_of(span["cause"])

    def _note_unsearched(self, method: str, start: int, end: int, cause: str) -> None:
        self.unsearched.add(method, start, end, cause)
        self._warn_of(cause)

    def _warn_of(self, cause: str) -> None:
        if cause == TOO_MANY_PEAKS and not self._has_warned:
            self._has_warned = True
            log.warning(
                "A search had more peaks than search.max_fits_per_s lets it measure. "
                f"{UNSEARCHED_FILE} lists the times left out. Raise that key, or search.threshold_snr."
            )

    def _sample(self, time_s: float) -> float:
        return time_s * self._graph.stream.sample_rate_hz

    def _take_read(self, start: int, end: int) -> None:
        if self._graph.live and not self.read_samples:
            for ledger in self.ledgers.values():
                ledger.position = start
            self.flags.start_s = start / self._graph.stream.sample_rate_hz
        self.read_samples = max(self.read_samples, min(end, self._graph.stream.samples or end))

    def _take_candidate(self, row: Note) -> None:
        if row["name"] not in self._names:
            self._names.append(row["name"])
            self.counts[row["method"]] += 1
            self.latest.append(row)
            self.brightest = sorted([*self.brightest, row], key=lambda r: -r["snr"])[:BRIGHTEST_CANDIDATES]
