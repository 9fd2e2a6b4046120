"""What every worker does: take messages, run its stages, send their outputs, and report."""

import time
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypedDict

import numpy as np

from chirpline.core.block import Block
from chirpline.core.errors import RunError
from chirpline.pipeline.bands import BandShard
from chirpline.pipeline.scans import Scan
from chirpline.runtime.layout import Layout, Unit
from chirpline.runtime.transport.band_inlet import BandInlet
from chirpline.runtime.transport.channel import Channel, Note, wait_for
from chirpline.runtime.transport.inlet import Inlet
from chirpline.runtime.transport.outlet import Link, Outlet
from chirpline.runtime.transport.sockets import Network, Transport
from chirpline.runtime.transport.wire import Envelope, Item
from chirpline.runtime.workers.activity import Activity
from chirpline.runtime.workers.chain import Chain, Meter
from chirpline.runtime.workers.heartbeat import Heartbeat
from chirpline.runtime.workers.voltage_buffer import VoltageBuffer
from chirpline.telemetry.flags import reduced
from chirpline.telemetry.ledger import SET_ASIDE, source_span

_SPARE_SLOTS = 8
_MOST_UNSENT_FLAGS = 4096


class Job(TypedDict):
    """What the scheduler tells a new worker."""

    id: int
    unit: str
    index: int
    first_sample: int
    watermarks: dict[str, float]
    """For each method, the time before which its candidates have been dealt with."""
    set_aside: dict[str, list[float]]
    """For each stage, the keys of inputs that it must not be given."""
    bypassed: list[str]


@dataclass(frozen=True)
class Setting:
    """What the workers of one host inherit."""

    layout: Layout
    network: Network
    voltage_buffer: VoltageBuffer | None = None


class Worker:
    """As it stands, for a unit from blocks to blocks. The other kinds derive from it."""

    def __init__(self, setting: Setting, job: Job, channel: Channel, activity: Activity) -> None:
        self.setting, self.job, self._channel = setting, job, channel
        self.layout = layout = setting.layout
        self.graph = layout.graph
        self.unit = unit = layout.units[job["unit"]]
        self.position = unit.position(job["index"])
        self.band = layout.bands[self.position.band]
        self.is_draining = self.is_done = False
        self.scans: list[Scan] = []
        self.born_s = time.time()
        self.news: defaultdict[str, Any] = defaultdict(list)
        """What the next report brings besides totals."""
        self._idle_s = {"waiting_s": 0.0, "blocked_s": 0.0}
        self._heartbeat = Heartbeat()

        children = layout.children(unit)
        in_flight = sum(layout.credit(unit, c) * self._lanes(c) for c in children if not c.takes_findings)
        self.transport = Transport(
            setting.network, unit.ranks[job["index"]], job["id"], in_flight and in_flight + _SPARE_SLOTS
        )
        self.transport.wake_on(channel.fileno())
        self.outlets = {child.name: self._outlet(child) for child in children}
        self.senders = [rank for name in unit.parents for rank in self._partners(layout.units[name])]
        self.inlet = self.make_inlet()

        self.meters = {name: Meter(activity, position) for position, name in enumerate(unit.stages)}
        self.chain = Chain(self.band, job["set_aside"], self._note_set_aside)
        for name in unit.stages:
            if name in self.graph.nodes and name not in job["bypassed"]:
                self.chain.add(name, self.meters[name], **self.context(name))

    def make_inlet(self) -> Inlet | BandInlet:
        return Inlet(self.transport, self.senders, ordered=not self.unit.takes_findings)

    def context(self, stage: str) -> dict[str, Any]:
        context: dict[str, Any] = {"worker": self.position.worker, "workers": self.unit.workers}
        context["report_flags"] = partial(self._take_flags, stage)
        # Near the source, stages pass their input on as it is, so any of them may make what is sent.
        is_sent = stage == self.unit.stages[-1] or self.unit.role == "source"
        return context | {"empty": self.transport.empty} if is_sent else context

    def run(self) -> None:
        """Work until the stream ends, then stay for the sake of workers that are yet to be replaced."""
        self._channel.send({"event": "ready", "endpoints": self.transport.endpoints})
        while not self.transport.peers:
            wait_for([self._channel], self._heartbeat.remaining_s())
            self._obey()
        self.end(self.work())
        self.is_done = True
        self.report()
        while True:
            while message := self.inlet.take():
                self.inlet.finish(message[0])
            self.poll(self._heartbeat.remaining_s())

    def work(self) -> str:
        """Deal with all input, and say how it ended."""
        while not self.inlet.ending:
            if message := self.inlet.take():
                envelope = message[0]
                self._follow_scan(envelope.scan)
                self.born_s = envelope.born_s
                self.handle(*message)
                del message  # so that its slot is freed with this acknowledgement
                self.inlet.finish(envelope)
                self.poll()
            else:
                self.wait("waiting_s")
        return self.inlet.ending

    def _follow_scan(self, number: int) -> None:
        """A scan's data may come before the scheduler's word of it."""
        if number > self.transport.scan:
            while not (known := [scan for scan in self.scans if scan["number"] >= number]):
                self.wait("waiting_s")
            self.begin_scan(known[0])

    def begin_scan(self, scan: Scan) -> None:
        """End the stages as at the end of a stream, so that none mixes the data of two scans."""
        self.send_all(self.chain.flush(self.born_s))
        self.band = BandShard(self.graph.for_scan(scan), self.band.index, self.band.count)
        self.chain.renew(self.band, self.context)
        self.transport.scan = scan["number"]

    def handle(self, envelope: Envelope, item: Item | None) -> None:
        outputs = self.chain.process(item, self.born_s) if item else ()
        if self.unit.scaling != "time":
            self.send_all(outputs)
            return
        blocks = list(outputs)
        if len(blocks) > 1:
            raise RunError('it has scaling = "time" but gave several blocks for one. Make it "single".')
        self.send(blocks[0] if blocks else None, envelope)

    def end(self, ending: str) -> None:
        """A recording that is cut short is not flushed: half a pulse would not match the resumed run's."""
        if ending == "end":
            self.send_all(self.chain.flush(self.born_s))
        self.close(ending)

    def close(self, ending: str) -> None:
        for link in self._links():
            link.end(ending)

    def send_all(self, outputs: Iterable[Item]) -> None:
        for output in outputs:
            self.send(output)
            del output

    def send(self, item: Item | None, turn: Envelope | None = None) -> None:
        if not isinstance(item, Block | None):
            raise RunError("it gave findings where blocks are due.")
        block = item and self.transport.shared(item)
        for child, outlet in self.outlets.items():
            if (cause := outlet.send_block(block, self.born_s, turn)) and block:
                rate_hz = self.graph.output_of(self.unit.stages[-1]).sample_rate_hz
                span = source_span(block, rate_hz, self.graph.stream)
                self.note_gap(self.layout.units[child].method, *span, cause)

    def note_gap(self, method: str, start: int, end: int, cause: str) -> None:
        """Tell the scheduler why one method, or with no name all, will miss a span of source samples."""
        self.news["gaps"].append([method, start, end, cause])
        self.report()

    def _take_flags(
        self, stage: str, first_sample: int, shares: np.ndarray, samples_per_row: int = 1
    ) -> None:
        if (shares := np.asarray(shares)).ndim != 2:
            raise RunError(f"it reported flags of shape {shares.shape}. Give them as (time, channel).")
        if shares.size:
            self.note_flags(stage, int(first_sample), shares, int(samples_per_row))

    def note_flags(self, stage: str, first_sample: int, shares: np.ndarray, samples_per_row: int) -> None:
        """Add to the picture of what was flagged, unless the scheduler has long stopped listening."""
        node = self.band.nodes[stage]
        rate_hz = (node.input if node.role == "search" else node.output).sample_rate_hz
        start_s, span_s = first_sample / rate_hz, len(shares) * samples_per_row / rate_hz
        part = (self.band.index, self.band.count) if node.input.whole_band else (0, 1)
        if len(pieces := self.news["flags"]) < _MOST_UNSENT_FLAGS:
            piece = reduced(shares, span_s, self.graph.stream, *part)
            pieces.append([stage, start_s, start_s + span_s, piece, part[1]])

    def wait(self, account: str) -> None:
        started_s = time.perf_counter()
        self._exchange(self._heartbeat.remaining_s())
        self._idle_s[account] += time.perf_counter() - started_s
        self._report_if_due()

    def poll(self, timeout_s: float = 0.0) -> None:
        self._exchange(timeout_s)
        self._report_if_due()

    def _exchange(self, timeout_s: float) -> None:
        self.inlet.acknowledge()
        links = {link.rank: link for link in self._links()}
        for envelope, item in self.transport.receive(timeout_s):
            if envelope.kind == "ack":
                links[envelope.rank].acknowledge(envelope)
            else:
                self.inlet.accept(envelope, item)
        self._obey()

    def _report_if_due(self) -> None:
        if self._heartbeat.is_due() and not self._channel.unsent_bytes:
            self.report()

    def report(self) -> None:
        links = {child: {**outlet.totals, "depth": outlet.depth} for child, outlet in self.outlets.items()}
        totals = {"stages": self.stage_reports(), "links": links, "done": self.is_done}
        self._channel.send({"event": "report", **totals, **self.news})
        self.news.clear()

    def stage_reports(self) -> dict[str, Note]:
        reports: dict[str, Note] = {
            name: {"totals": meter.totals | self._idle_s, "latency_s": meter.latency_s}
            for name, meter in self.meters.items()
        }
        for name, stage in self.chain.stages.items():
            reports[name]["totals"]["operations"] = float(stage.operations)
            reports[name]["counters"] = dict(stage.counters)
            if self.job["index"] == 0:
                with self.meters[name].running():
                    reports[name]["status"] = dict(stage.status())
        if reports:  # moving the data is part of the last stage's cost
            others_s = sum(self.meters[name].totals["cpu_s"] for name in self.unit.stages[:-1])
            reports[self.unit.stages[-1]]["totals"]["cpu_s"] = time.process_time() - others_s
        return reports

    def take_order(self, order: Note) -> None:
        self.transport.meet(order["peers"])
        self.is_draining, self.scans = order["draining"], order["scans"]

    def _obey(self) -> None:
        for order in self._channel.receive():
            self.take_order(order)
        if self._channel.is_closed:
            raise SystemExit
        for link in self._links():
            link.advance()

    def _links(self) -> list[Link]:
        return [link for outlet in self.outlets.values() for link in outlet.links]

    def _partners(self, other: Unit) -> list[str]:
        return self.layout.partners(self.unit, self.job["index"], other)

    def _lanes(self, child: Unit) -> int:
        return len(self._partners(child)) if child.scaling == "time" else 1

    def _outlet(self, child: Unit) -> Outlet:
        links = [
            Link(self.transport, rank, self.layout.credit(self.unit, child)) for rank in self._partners(child)
        ]
        may_drop = self.layout.may_drop(self.unit, child)
        outlet = Outlet(links, child.scaling == "time", may_drop, lambda: self.wait("blocked_s"))
        if child.role == "search" and child.stretches != self.unit.stretches:
            outlet.needs = partial(self._is_needed, child)
        return outlet

    def _is_needed(self, search: Unit, link: Link, block: Block) -> bool:
        start, _ = source_span(block, self.graph.nodes[search.name].input.sample_rate_hz, self.graph.stream)
        return search.stretches.next_needed(search.ranks.index(link.rank), start) == start

    def _note_set_aside(self, stage: str, block: Block) -> None:
        node = self.graph.nodes[stage]
        self.note_gap(
            node.method, *source_span(block, node.input.sample_rate_hz, self.graph.stream), SET_ASIDE
        )
