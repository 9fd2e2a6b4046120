"""The workers from the search onwards, which deal in findings."""

import logging
import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from chirpline import dispersion
from chirpline.core.block import Block
from chirpline.core.candidate import Candidate, Findings
from chirpline.core.errors import RunError
from chirpline.core.stream import Stream
from chirpline.pipeline.bands import joined
from chirpline.pipeline.reread import Rereader
from chirpline.pipeline.scans import Scan, during, scan_at
from chirpline.runtime.transport.band_inlet import BandInlet
from chirpline.runtime.transport.inlet import Inlet
from chirpline.runtime.transport.wire import Envelope, Item
from chirpline.runtime.workers.worker import Worker
from chirpline.telemetry.ledger import STEERED, coverage, flag_spans, gap_between, source_span
from chirpline.telemetry.snapshot import CandidateRow

_PATIENCE_SHARE = 0.25  # of runtime.buffer_s: how long a live search waits for a band shard
log = logging.getLogger("chirpline")


class FindingsWorker(Worker):
    def context(self, stage: str) -> dict[str, Any]:
        return super().context(stage) | {"stream_at": self._stream_at}

    def _stream_at(self, stream: Stream, time_s: float) -> Stream:
        scan = scan_at(self.scans, time_s * self.graph.stream.sample_rate_hz)
        return during(scan, stream) if scan else stream

    def begin_scan(self, scan: Scan) -> None:
        """The findings of two scans may come mixed, so the stages stay, and use `stream_at`."""
        self.transport.scan = scan["number"]

    def send(self, item: Item | None, turn: Envelope | None = None) -> None:
        if not isinstance(item, Findings):
            raise RunError("it gave a block where findings are due.")
        self.send_findings(item, self.unit.method)

    def send_findings(self, findings: Findings, method: str) -> None:
        for child, outlet in self.outlets.items():
            if outlet.send_findings(findings, self.born_s, method):
                log.warning(f"{child} cannot keep up, and misses candidates. Its `drops` counts how often.")


class SearchWorker(FindingsWorker):
    """Its reports may reach the scheduler after its findings' watermarks do, so each says how far it goes."""

    _reported_s = -math.inf
    _scan_s = -math.inf, math.inf

    def begin_scan(self, scan: Scan) -> None:
        start_s = scan["first_sample"] / self.graph.stream.sample_rate_hz
        self._note_unsearched(
            start_s - self._pulse_s, start_s + self.graph.deployment.search.max_width_s, STEERED
        )
        self._scan_s = self._scan_s[0], start_s
        Worker.begin_scan(self, scan)
        self._scan_s = start_s, math.inf

    @cached_property
    def _pulse_s(self) -> float:
        search = self.graph.deployment.search
        return dispersion.sweep_s(search.dm_max, self.graph.stream) + search.max_width_s

    def make_inlet(self) -> Inlet | BandInlet:
        if (count := len(self.layout.bands)) == 1:
            return super().make_inlet()
        lanes, buffer_s = len(self.senders) // count, self.graph.deployment.runtime.buffer_s
        shards = [self.senders[shard * lanes : (shard + 1) * lanes] for shard in range(count)]
        return BandInlet(
            self.transport, shards, self._join, _PATIENCE_SHARE * buffer_s if self.graph.live else math.inf
        )

    def _join(self, blocks: dict[int, Block]) -> Block:
        node, bands = self.graph.nodes[self.unit.name], self.layout.bands
        parts = [(bands[shard].nodes[node.parents[0]].output.band, block) for shard, block in blocks.items()]
        return joined(parts, node.input.band, len(bands))

    def context(self, stage: str) -> dict[str, Any]:
        own = {"report_unsearched": self._note_unsearched, "threads": self.unit.threads, "owns": self._owns}
        return super().context(stage) | own

    def _owns(self, time_s: float) -> bool:
        return self.unit.stretches.owner(time_s * self.graph.stream.sample_rate_hz) == self.position.time

    def note_flags(self, stage: str, first_sample: int, shares: np.ndarray, samples_per_row: int) -> None:
        super().note_flags(stage, first_sample, shares, samples_per_row)
        rate_hz = self.graph.nodes[stage].input.sample_rate_hz
        partly, wholly = flag_spans(shares, first_sample, samples_per_row, rate_hz, self.graph.stream)
        self.news["flagged"] += partly
        self.news["left_out"] += wholly

    def _note_unsearched(self, start_s: float, end_s: float, cause: str) -> None:
        self.news["left_out"].append(gap_between(start_s, end_s, str(cause), self.graph.stream))

    def send_findings(self, findings: Findings, method: str) -> None:
        """A peak outside the scan would get another scan's position, but the sifter needs it."""
        start_s, end_s = self._scan_s
        candidates = tuple(
            each if start_s <= each.time_s < end_s else replace(each, rejected="straddles a change")
            for each in findings.candidates
        )
        findings = Findings(candidates, min(findings.until_s, end_s - self._pulse_s))
        self._reported_s = max(self._reported_s, findings.until_s)
        super().send_findings(findings, method)

    def report(self) -> None:
        self.news["reported_s"] = [self.job["index"], math.inf if self.is_done else self._reported_s]
        super().report()

    def handle(self, envelope: Envelope, item: Item | None) -> None:
        super().handle(envelope, item)
        if not isinstance(item, Block) or item.first_sample in self.job["set_aside"].get(self.unit.name, ()):
            return
        rate_hz = self.graph.nodes[self.unit.name].input.sample_rate_hz
        if not self._owns(item.first_sample / rate_hz):  # an overlap is not searched, so no rate counts it
            self.meters[self.unit.name].totals["sky_s"] -= item.samples / rate_hz
        elif self.position.worker == 0:
            self.news["covered"] += coverage(item, rate_hz, self.graph.stream)
        self._skip_others_stretches(source_span(item, rate_hz, self.graph.stream)[1])

    def work(self) -> str:
        self._skip_others_stretches(self.job["first_sample"])
        return super().work()

    def _skip_others_stretches(self, sample: int) -> None:
        """If it needs nothing from here on for a while, the others' candidates need not wait for it."""
        if (needed := self.unit.stretches.next_needed(self.position.time, sample)) > sample:
            self.send(Findings((), needed / self.graph.stream.sample_rate_hz))


class SiftWorker(FindingsWorker):
    """Its input's watermark is the lowest of those of the search's workers."""

    @cached_property
    def _watermarks_s(self) -> dict[str, float]:
        return dict.fromkeys(self.senders, -math.inf)

    def handle(self, envelope: Envelope, item: Item | None) -> None:
        assert isinstance(item, Findings)
        self._watermarks_s[envelope.rank] = max(self._watermarks_s[envelope.rank], item.until_s)
        super().handle(envelope, Findings(item.candidates, min(self._watermarks_s.values())))


class DeduplicatingWorker(FindingsWorker):
    """Takes the findings of all methods, and leaves out those that a replay brings again."""

    def unseen(self, method: str, item: Item | None) -> Findings:
        assert isinstance(item, Findings)
        watermarks = self.job["watermarks"]
        fresh = tuple(candidate for candidate in item.candidates if candidate.time_s >= watermarks[method])
        watermarks[method] = max(watermarks[method], item.until_s)
        return Findings(fresh, item.until_s)

    def end(self, ending: str) -> None:
        self.send_all(self.chain.flush(self.born_s))
        self.close(ending)


class RefineWorker(DeduplicatingWorker):
    """A method's watermark is passed on only as far as the first candidate that the refiner still holds."""

    @cached_property
    def _held(self) -> dict[str, Candidate]:
        return {}

    def context(self, stage: str) -> dict[str, Any]:
        if not self.graph.live:
            return {"read_voltages": Rereader(self.graph).read}
        buffer = self.setting.voltage_buffer
        return {"read_voltages": buffer and buffer.read, "stream_at": self._stream_at}

    def handle(self, envelope: Envelope, item: Item | None) -> None:
        findings = self.unseen(envelope.method, item)
        self._held.update({candidate.name: candidate for candidate in findings.candidates})
        super().handle(envelope, findings)
        self._pass_on(envelope.method, ())

    def send(self, item: Item | None, turn: Envelope | None = None) -> None:
        assert isinstance(item, Findings)
        for method in self.job["watermarks"]:
            if own := tuple(candidate for candidate in item.candidates if candidate.method == method):
                self._pass_on(method, own)

    def close(self, ending: str) -> None:
        self._held.clear()
        for method in self.job["watermarks"]:
            self._pass_on(method, ())
        super().close(ending)

    def _pass_on(self, method: str, candidates: tuple[Candidate, ...]) -> None:
        for candidate in candidates:
            self._held.pop(candidate.name, None)
        held_s = [candidate.time_s for candidate in self._held.values() if candidate.method == method]
        self.send_findings(Findings(candidates, min([self.job["watermarks"][method], *held_s])), method)


class SinkWorker(DeduplicatingWorker):
    """Reports how far it has come, which is what the scheduler commits."""

    def work(self) -> str:
        self.send_all(self.chain.process(Findings((), -math.inf), self.born_s))  # lets it start its files
        return super().work()

    def handle(self, envelope: Envelope, item: Item | None) -> None:
        findings = self.unseen(envelope.method, item)
        super().handle(envelope, findings)
        self.news["watermarks"] = list(self.job["watermarks"].items())
        if self.unit is self.layout.main_sink:
            self.news["candidates"] += [_row(each) for each in findings.candidates if each.rejected is None]
        if findings.candidates:
            self.report()

    def send(self, item: Item | None, turn: Envelope | None = None) -> None:
        """Nothing follows a sink."""


def _row(candidate: Candidate) -> dict[str, Any]:
    named = {name: getattr(candidate, name) for name in CandidateRow.__annotations__}
    return named | {"columns": dict(candidate.columns)}
