"""Divides time into stretches, which time shards or search hosts take in turn."""

import math
from dataclasses import dataclass

from chirpline.core.errors import InputError
from chirpline.pipeline.graph import Graph

_SHARD_OVERLAPS = 20  # so that 5% is read twice, and yet the shards' watermarks keep moving
_HOST_OVERLAPS = 2  # a host queues its stretch, and candidates wait for it


@dataclass(frozen=True)
class Stretches:
    """Stretch k belongs to taker k % `count`, which also needs an overlap `before` and `after` it.

    All are in samples of the source, and are whole blocks.
    """

    count: int = 1
    length: int = 1
    before: int = 0
    after: int = 0
    end: int | None = None
    """The stream's length."""

    def owner(self, sample: float) -> int:
        return round(sample) // self.length % self.count

    def next_needed(self, taker: int, sample: int) -> int:
        """The first sample from this one on that a taker needs."""
        stretch = max(0, (sample - self.after) // self.length)
        stretch += (taker - stretch) % self.count
        start = stretch * self.length
        return max(sample, start - self.before if self.end is None or start < self.end else start)


def for_time_shards(graph: Graph, count: int) -> Stretches:
    """Of equal length, and as many for each shard."""
    if count == 1:
        return Stretches()
    if graph.live or graph.stream.samples is None:
        raise InputError("runtime.time_shards divides a recording. For a live source, use band_shards.")
    for node in graph.nodes.values():
        if node.role == "search" and node.stage.lookahead_s is None:
            raise InputError(
                f"runtime.time_shards: {node.name} does not say how far it looks ahead (`lookahead_s`), so "
                "it cannot be divided in time. Use 1, or another method."
            )
    overlaps = [_overlap(graph, method, "conditioning", "integrate") for method in graph.deployment.methods]
    before, after = map(max, zip(*overlaps, strict=True))
    rounds = math.ceil(graph.stream.samples / (count * _SHARD_OVERLAPS * (before + after)))
    length = _whole_blocks(graph, graph.stream.samples / (count * rounds))
    return Stretches(count, length, before, after, graph.stream.samples)


def for_search_hosts(graph: Graph, method: str, count: int) -> Stretches:
    before, after = _overlap(graph, method)
    return Stretches(count, _HOST_OVERLAPS * (before + after), before, after, graph.stream.samples)


def _overlap(graph: Graph, method: str, *roles: str) -> tuple[int, int]:
    """For a method's search and its stages of these roles, which look no further ahead than back."""
    search, rate_hz = graph.nodes[f"{method}.search"].stage, graph.stream.sample_rate_hz
    others_s = sum(node.stage.history_s for node in graph.branch(method) if node.role in roles)
    # A turn belongs to the stretch in which it starts, so none reaches back by its own length.
    before_s, after_s = search.history_s - search.turn_s + others_s, (search.lookahead_s or 0) + others_s
    return _whole_blocks(graph, before_s * rate_hz), _whole_blocks(graph, after_s * rate_hz)


def _whole_blocks(graph: Graph, samples: float) -> int:
    return max(1, math.ceil(samples / graph.block_samples)) * graph.block_samples
