"""The workers from the search onwards, which deal in findings."""

import logging
import math
from functools import cached_property
from typing import Any

from chirpline.core.block import Block
from chirpline.core.candidate import Candidate, Findings
from chirpline.core.errors import RunError
from chirpline.recall import Rereader
from chirpline.runtime.wire import Envelope, Item
from chirpline.runtime.worker import Worker
from chirpline.telemetry.ledger import coverage
from chirpline.telemetry.snapshot import CandidateRow

log = logging.getLogger("chirpline")


class FindingsWorker(Worker):
    def send(self, item: Item | None, turn: Envelope | None = None) -> None:
        if not isinstance(item, Findings):
            raise RunError("it gave a block where findings are due.")
        self.send_findings(item, self.unit.method)

    def send_findings(self, findings: Findings, method: str) -> None:
        for child, outlet in self.outlets.items():
            if outlet.send_findings(findings, self.born_s, method):
                log.warning(f"{child} cannot keep up, and misses candidates. Its `drops` counts how often.")


class SearchWorker(FindingsWorker):
    def handle(self, envelope: Envelope, item: Item | None) -> None:
        super().handle(envelope, item)
        set_aside = self.job["set_aside"].get(self.unit.name, ())
        if self.job["index"] == 0 and isinstance(item, Block) and item.first_sample not in set_aside:
            rate_hz = self.graph.nodes[self.unit.name].input.sample_rate_hz
            self.news["covered"] += coverage(item, rate_hz, self.graph.stream)


class SiftWorker(FindingsWorker):
    """A promise holds only once every worker of the search has made it."""

    @cached_property
    def _promises_s(self) -> dict[str, float]:
        return dict.fromkeys(self.senders, -math.inf)

    def handle(self, envelope: Envelope, item: Item | None) -> None:
        assert isinstance(item, Findings)
        self._promises_s[envelope.seat] = max(self._promises_s[envelope.seat], item.until_s)
        super().handle(envelope, Findings(item.candidates, min(self._promises_s.values())))


class MarkingWorker(FindingsWorker):
    """Takes the findings of all methods, and leaves out those that a replay brings again."""

    def unseen(self, method: str, item: Item | None) -> Findings:
        assert isinstance(item, Findings)
        marks = self.job["marks"]
        fresh = tuple(candidate for candidate in item.candidates if candidate.time_s >= marks[method])
        marks[method] = max(marks[method], item.until_s)
        return Findings(fresh, item.until_s)

    def end(self, ending: str) -> None:
        self.send_all(self.chain.flush(self.born_s))
        self.close(ending)


class RefineWorker(MarkingWorker):
    """A method's promise is passed on only as far as the first candidate that the refiner still holds."""

    @cached_property
    def _held(self) -> dict[str, Candidate]:
        return {}

    def context(self, stage: str) -> dict[str, Any]:
        if not self.graph.live:
            return {"read_voltages": Rereader(self.graph).read}
        return {"read_voltages": self.setting.recent and self.setting.recent.read}

    def handle(self, envelope: Envelope, item: Item | None) -> None:
        findings = self.unseen(envelope.method, item)
        self._held.update({candidate.name: candidate for candidate in findings.candidates})
        super().handle(envelope, findings)
        self._pass_on(envelope.method, ())

    def send(self, item: Item | None, turn: Envelope | None = None) -> None:
        assert isinstance(item, Findings)
        for method in self.job["marks"]:
            if own := tuple(candidate for candidate in item.candidates if candidate.method == method):
                self._pass_on(method, own)

    def close(self, ending: str) -> None:
        self._held.clear()
        for method in self.job["marks"]:
            self._pass_on(method, ())
        super().close(ending)

    def _pass_on(self, method: str, candidates: tuple[Candidate, ...]) -> None:
        for candidate in candidates:
            self._held.pop(candidate.name, None)
        held_s = [candidate.time_s for candidate in self._held.values() if candidate.method == method]
        self.send_findings(Findings(candidates, min([self.job["marks"][method], *held_s])), method)


class SinkWorker(MarkingWorker):
    """Reports how far it has come, which is what the scheduler commits."""

    def work(self) -> str:
        self.send_all(self.chain.process(Findings((), -math.inf), self.born_s))  # lets it start its files
        return super().work()

    def handle(self, envelope: Envelope, item: Item | None) -> None:
        findings = self.unseen(envelope.method, item)
        super().handle(envelope, findings)
        self.news["marks"] = list(self.job["marks"].items())
        if self.unit is self.layout.main_sink:
            self.news["candidates"] += [_row(each) for each in findings.candidates if each.rejected is None]
        if findings.candidates:
            self.report()

    def send(self, item: Item | None, turn: Envelope | None = None) -> None:
        """Nothing follows a sink."""


def _row(candidate: Candidate) -> dict[str, Any]:
    named = {name: getattr(candidate, name) for name in CandidateRow.__annotations__}
    return named | {"columns": dict(candidate.columns)}
