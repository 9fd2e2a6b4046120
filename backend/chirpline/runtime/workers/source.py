"""The worker that reads the source."""

import math
import time
from collections.abc import Iterator
from contextlib import closing
from functools import partial

from chirpline.core.block import Block
from chirpline.core.source import Source
from chirpline.pipeline.graph import SOURCE
from chirpline.pipeline.scans import scan_at
from chirpline.runtime.transport.channel import Note
from chirpline.runtime.workers.worker import Worker
from chirpline.telemetry.ledger import NO_DATA, SET_ASIDE

_NOTICE_S = 0.25  # of a new scan, so that the source need not stop while the scheduler decides


class SourceWorker(Worker):
    _source: Source | None = None
    _position = 0
    _gives_part = False
    _question, _waits_at = 0, math.inf

    def work(self) -> str:
        self._position = self.job["first_sample"]
        if self.setting.voltage_buffer:
            self.chain.taps["align"] = partial(self.setting.voltage_buffer.write, shard=self.band.index)
        while not all(link.is_ready or link.is_vacant for o in self.outlets.values() for link in o.links):
            self.wait("blocked_s")
        with self.meters[SOURCE].running():
            self._source = source = self.graph.deployment.open_source(empty=self.transport.empty)
            source.describe()
            if self.band.count > 1 and self.band.cut_after == SOURCE:
                self._gives_part = source.part(self.band.channels)
        with closing(source):
            if self.graph.live and self.is_draining:
                return "end"
            for block in self._blocks(source):
                self.poll()
                if block is not None and block.first_sample >= self._position:
                    self._take(block)
                del block
                if self.is_draining and not self.graph.live:
                    return "cut"
                if self.is_draining:
                    if type(source).finish is Source.finish:  # it has no way to be asked
                        break
                    source.finish()
        if self.graph.live and source.reached_sample:
            self.news["end"] = source.reached_sample
            self.note_gap("", min(self._position, source.reached_sample), source.reached_sample, NO_DATA)
        return "end"

    def take_order(self, order: Note) -> None:
        """Asked where a scan could begin, it names a sample, and takes no block from there until told."""
        super().take_order(order)
        if not order["question"]:
            self._waits_at = math.inf
        elif order["question"] != self._question:
            step, notice = self.graph.block_samples, _NOTICE_S * self.graph.stream.sample_rate_hz
            self._question = order["question"]
            self._waits_at = math.ceil((max(self._position, self.job["first_sample"]) + notice) / step) * step
            self._channel.send({"event": "answer", "answer": [self._question, self._waits_at]})

    def stage_reports(self) -> dict[str, Note]:
        reports = super().stage_reports()
        reports[SOURCE]["counters"] = dict(self._source.counters) if self._source else {}
        if self.graph.live:  # it waits for packets within its own code
            own = self.meters[SOURCE].totals
            for report in reports.values():
                report["totals"]["waiting_s"] = max(0.0, own["busy_s"] - own["cpu_s"])
            reports[SOURCE]["totals"]["busy_s"] = own["cpu_s"]
        return reports

    def _blocks(self, source: Source) -> Iterator[Block | None]:
        blocks = self.graph.blocks(source, self._position)
        while True:
            if (
                needed := self.unit.stretches.next_needed(self.position.time, self._position)
            ) > self._position:
                self._position, blocks = needed, self.graph.blocks(source, needed)
            if self._position in self.job["set_aside"].get(SOURCE, ()):
                start, self._position = self._position, self._position + self.graph.block_samples
                self.note_gap("", start, self._position, SET_ASIDE)
                blocks = self.graph.blocks(source, self._position)
                continue
            with self.meters[SOURCE].running(self._position):
                block = next(blocks, False)
            if isinstance(block, bool):
                return
            yield block
            del block

    def _take(self, block: Block) -> None:
        while block.first_sample >= self._waits_at:
            self.wait("blocked_s")
        scan = scan_at(self.scans, block.first_sample)
        meter, self.born_s = self.meters[SOURCE], time.time()
        self.news["read"] = [self.news.get("read", [block.first_sample])[0], block.end_sample]
        if block.first_sample > self._position and meter.totals["blocks"]:
            self.note_gap("", self._position, block.first_sample, NO_DATA)
        elif not meter.totals["blocks"]:
            self.report()
        self._position = block.end_sample
        if scan and scan["number"] > self.transport.scan:
            self.begin_scan(scan)
        meter.took(block, self.graph.stream.sample_rate_hz, self.born_s)
        meter.gave(block)
        block = block if self._gives_part else self.band.cut(SOURCE, block)
        self.send_all(self.chain.process(block, self.born_s))
