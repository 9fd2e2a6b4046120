"""Decides which stages share a process, how many processes each gets, and who sends to whom."""

import math
import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import psutil

from chirpline.core.errors import InputError, suggestion
from chirpline.pipeline.bands import BandShard
from chirpline.pipeline.graph import SOURCE, Graph, Node
from chirpline.pipeline.stretches import Stretches, for_search_hosts, for_time_shards

TABLE_SINK = "sink.csv"
RECORDING_CREDIT = 3
FINDINGS_CREDIT = 16
_MOST_BLOCKS_FOR_TURNS = 256
_SEARCH_OPERATION_COST = 20  # in operations before the link, which are on 8-bit numbers in registers
_MOST_DEFAULT_WORKERS = 8
_QUEUE_SHARE_OF_MEMORY = 1 / 8


class Position(NamedTuple):
    """Which part of a unit's work one process has."""

    time: int
    band: int
    worker: int


@dataclass(frozen=True)
class Unit:
    """Stages that run in turn within one process, of which each shard has `workers`."""

    stages: tuple[str, ...]
    role: str
    """That of the last stage, but source for the unit that reads."""
    method: str
    parents: tuple[str, ...]
    scaling: str = "single"
    workers: int = 1
    threads: int = 1
    band_shards: int = 1
    stretches: Stretches = field(default_factory=Stretches)

    @property
    def name(self) -> str:
        return self.stages[0] if self.stages else "end"

    @property
    def ranks(self) -> list[str]:
        """A name for each of its processes, such as `source#0`, which a replacement inherits."""
        return [
            f"{self.name}#{index}" for index in range(self.stretches.count * self.band_shards * self.workers)
        ]

    def shard(self, index: int) -> int:
        """The number of a process's shard, or of a search's host."""
        return index // self.workers

    def position(self, index: int) -> Position:
        return Position(*divmod(self.shard(index), self.band_shards), index % self.workers)

    @property
    def takes_findings(self) -> bool:
        return self.role in ("sift", "refine", "sink")


class Layout:
    """The units of a graph, parents before children."""

    def __init__(self, graph: Graph, workers: int, search_hosts: int = 1) -> None:
        runtime = graph.deployment.runtime
        self.graph, self.workers, self.search_hosts = graph, workers, runtime.search_hosts or search_hosts
        self.bands = [BandShard(graph, index, runtime.band_shards) for index in range(runtime.band_shards)]
        self._time_shards = for_time_shards(graph, runtime.time_shards)
        self.units = {SOURCE: Unit((SOURCE,), "source", "", ())}
        for node in graph.nodes.values():
            self._place(node)
        if not self.with_role("sink"):
            last = self.with_role("refine") or self.with_role("sift")
            self.units["end"] = Unit((), "sink", "", tuple(unit.name for unit in last))
        self.units = {name: self._divided(unit) for name, unit in self.units.items()}
        self.main_sink = self.units.get(TABLE_SINK, self.with_role("sink")[0])
        """The sink that no candidate may miss."""
        known = [
            name
            for unit in self.units.values()
            for stage in unit.stages
            for name in (stage, *(f"{stage}#{shard}" for shard in range(len(unit.ranks) // unit.workers)))
        ]
        for stage in runtime.pin:
            if stage not in known:
                raise InputError(f"runtime.pin: there is no stage {stage!r}. {suggestion(stage, known)}")

    @property
    def out_dir(self) -> Path | None:
        return next(iter(self.graph.nodes.values())).stage.context.out_dir

    def with_role(self, *roles: str) -> list[Unit]:
        return [unit for unit in self.units.values() if unit.role in roles]

    def unit_of(self, stage: str) -> Unit:
        return next(unit for unit in self.units.values() if stage in unit.stages)

    def children(self, unit: Unit) -> list[Unit]:
        """The main sink comes first, so that it never waits for another."""
        children = [child for child in self.units.values() if unit.name in child.parents]
        return sorted(children, key=lambda child: child is not self.main_sink)

    def partners(self, own: Unit, index: int, other: Unit) -> list[str]:
        """The ranks of a parent or child that one worker deals with. Shards and lanes keep to themselves."""
        mine = own.position(index)
        same_time = own.stretches.count == other.stretches.count
        same_band = own.band_shards == other.band_shards
        same_lane = own.scaling == other.scaling == "time"
        return [
            rank
            for at, rank in enumerate(other.ranks)
            if ((theirs := other.position(at)).time == mine.time or not same_time)
            and (theirs.band == mine.band or not same_band)
            and (theirs.worker == mine.worker or not same_lane)
        ]

    def credit(self, sender: Unit, receiver: Unit) -> int:
        """How many messages one worker may have outstanding at another."""
        if receiver.takes_findings:
            return FINDINGS_CREDIT
        # While one worker searches its chunk, the next chunks must still reach the others.
        span_s = receiver.workers * self.graph.nodes[receiver.name].stage.turn_s
        blocks = min(blocks_within(self.graph, span_s), _MOST_BLOCKS_FOR_TURNS) + 2
        if self.graph.live:
            blocks = max(blocks, blocks_within(self.graph, self.graph.deployment.runtime.buffer_s))
        if (hosts := receiver.stretches) != sender.stretches:  # the same for stretches; most come empty
            blocks += hosts.count * hosts.length // self.graph.block_samples
        lanes = max(unit.workers if unit.scaling == "time" else 1 for unit in (sender, receiver))
        return max(RECORDING_CREDIT, math.ceil(blocks / lanes))

    def may_drop(self, sender: Unit, receiver: Unit) -> bool:
        """Live, nothing that is shared may wait for one method, nor a method for a lesser sink."""
        lesser_sink = receiver.role == "sink" and receiver is not self.main_sink
        return self.graph.live and (sender.role in ("source", "conditioning") or lesser_sink)

    def _divided(self, unit: Unit) -> Unit:
        """The unit with its shards, and with the cores that each of them gets."""
        if unit.takes_findings:
            return replace(unit, scaling="single")
        unit, cores, scaling = replace(unit, stretches=self._time_shards), self.workers, "time"
        if unit.role != "search":
            unit = replace(unit, band_shards=len(self.bands))
        elif (search := self.graph.nodes[unit.name].stage).threaded:
            if unit.stretches.count == 1 < self.search_hosts and search.lookahead_s is not None:
                hosts = for_search_hosts(self.graph, unit.method, self.search_hosts)
                unit = replace(unit, stretches=hosts)
            return replace(unit, scaling="single", threads=math.ceil(cores / len(unit.ranks)))
        else:
            cores, scaling = self._search_workers(unit), "share"
        workers = math.ceil(cores / len(unit.ranks)) if unit.scaling == scaling else 1
        return replace(unit, workers=workers) if workers > 1 else replace(unit, scaling="single")

    def _search_workers(self, unit: Unit) -> int:
        """Each holds the whole history, so by default a search gets only its share of the method's work."""
        before, after = (
            self.graph.nodes[f"{unit.method}.{role}"].stage.predicted_operations_per_s
            for role in ("integrate", "search")
        )
        if self.graph.deployment.runtime.workers is not None or not before or not after:
            return self.workers
        after *= _SEARCH_OPERATION_COST
        return math.ceil(self.workers * after / (before + after))

    def _place(self, node: Node) -> None:
        parent = self.unit_of(node.parents[0])
        if not self._fuses(parent, node):
            parents = tuple(self.unit_of(name).name for name in node.parents)
            self.units[node.name] = Unit((node.name,), node.role, node.method, parents, node.stage.scaling)
        elif parent.role == "source":
            self.units[SOURCE] = replace(parent, stages=(*parent.stages, node.name))
        else:
            stages = (*parent.stages, node.name)
            self.units[parent.name] = replace(parent, stages=stages, role=node.role, method=node.method)

    def _fuses(self, parent: Unit, node: Node) -> bool:
        """Whether a hop between the two would only cost a copy."""
        if parent.role == "source":
            is_light = node.stage.scaling == "single" or getattr(node.stage, "position", "") == "raw"
            return node.role == "conditioning" and is_light
        is_only_child = len(self.graph.children(node.parents[0])) == 1
        return parent.role == "conditioning" and is_only_child and node.stage.scaling == parent.scaling


def blocks_within(graph: Graph, span_s: float) -> int:
    """The blocks that make up a span, or as many as one queue's share of the memory holds."""
    wanted = math.ceil(span_s * graph.stream.sample_rate_hz / graph.block_samples)
    room = psutil.virtual_memory().total * _QUEUE_SHARE_OF_MEMORY / len(graph.deployment.methods)
    return max(1, min(wanted, int(room / graph.block_bytes())))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def choose_workers(graph: Graph, cluster_threads: int = 0) -> int:
    """The deployment's number, or one for each core while half of the free memory holds them."""
    runtime = graph.deployment.runtime
    if runtime.workers is not None:
        return runtime.workers
    cores = cluster_threads or _cores()
    workers = min(_MOST_DEFAULT_WORKERS, max(1, cores // (runtime.threads * len(graph.deployment.methods))))
    while workers > 1 and graph.memory_bytes(workers) > psutil.virtual_memory().available / 2:
        workers -= 1
    return workers
