"""Divides the stages before the link by band, and joins what the parts give."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from chirpline.core.block import Block
from chirpline.core.errors import InputError
from chirpline.core.stream import Band, Stream
from chirpline.pipeline.graph import SOURCE, Graph, Node


class BandShard:
    """The graph's nodes as they are for one of `count` equal parts of the band."""

    def __init__(self, graph: Graph, index: int, count: int) -> None:
        self.index, self.count = index, count
        self.nodes: dict[str, Node] = dict(graph.nodes)
        self.cut_after = division_point(graph, count)
        """The stage whose output is the first to be divided. Up to there, each shard has the whole band."""
        whole = graph.output_of(self.cut_after)
        width = whole.band.channels // count
        self.channels = range(index * width, (index + 1) * width)
        if count > 1:
            width_hz = whole.band.width_hz / count
            band = Band(whole.band.bottom_hz + index * width_hz, width_hz, width)
            part = replace(whole, band=band, whole_band=whole.band, reference_hz=whole.top_hz)
            self._describe_children(graph, self.cut_after, part)
            if graph.live:
                self._check_live(graph)

    def cut(self, stage: str, block: Block) -> Block:
        """This part of a stage's output, with that of every extra whose last axis is the channels."""
        if stage != self.cut_after or self.count == 1:
            return block
        axis, channels = block.axes.index("channel"), len(self.channels) * self.count

        def part(array: np.ndarray, axis: int) -> np.ndarray:
            has_channels = array.ndim > 1 and array.shape[axis] == channels
            return (
                np.ascontiguousarray(np.split(array, self.count, axis)[self.index]) if has_channels else array
            )

        extras = {name: part(array, -1) for name, array in block.extras.items()}
        return replace(block, data=part(block.data, axis), valid=part(block.valid, axis), extras=extras)

    def _describe_children(self, graph: Graph, parent: str, stream: Stream) -> None:
        for node in graph.children(parent):
            stage = type(node.stage)(node.stage.options, node.stage.context)
            self.nodes[node.name] = own = replace(
                node, stage=stage, input=stream, output=stage.describe(stream)
            )
            if stage.granule != node.stage.granule or own.output.sample_rate_hz != node.output.sample_rate_hz:
                raise InputError(
                    f"runtime.band_shards: {node.name} has another grid in time for a part of the band than "
                    "for all of it. It must derive its grids from `stream.whole`."
                )
            if node.role == "conditioning":
                self._describe_children(graph, node.name, own.output)

    def _check_live(self, graph: Graph) -> None:
        with closing(graph.deployment.open_source()) as source:
            source.describe()
            if self.cut_after != SOURCE or not source.part(self.channels):
                raise InputError(
                    f"runtime.band_shards = {self.count}: in a live run each shard must capture its own "
                    f"channels, but {self.cut_after} needs the whole band. Use 1, or a source such as "
                    "f-engine, with a multiple of that many addresses."
                )


def division_point(graph: Graph, count: int) -> str:
    """The earliest stage whose channels divide by `count`, and after which no stage needs the whole band."""
    point, following = "", graph.children(graph.conditioned)
    name = graph.conditioned
    while count > 1 and all(node.stage.divides_band for node in following):
        point = point if graph.output_of(name).band.channels % count else name
        if name == SOURCE:
            break
        following, name = [graph.nodes[name]], graph.nodes[name].parents[0]
    if point or count == 1:
        return point or SOURCE
    if whole := [node.name for node in graph.children(graph.conditioned) if not node.stage.divides_band]:
        raise InputError(f"runtime.band_shards: {whole[0]} needs the whole band. Use 1, or another method.")
    channels = graph.output_of(graph.conditioned).band.channels
    raise InputError(
        f"runtime.band_shards = {count}: the band's {channels} channels do not divide by that. "
        "Give a number that they divide by."
    )


def joined(parts: Sequence[tuple[Band, Block]], whole: Band, count: int) -> Block:
    """The dumps of the whole band, from those of the shards that gave any, out of `count`.

    Channels that lie within one of the whole band's are added, and so are their shares of valid data.
    """
    first = parts[0][1]
    rows = np.unique(np.concatenate([b.extras.get("flagged_dumps", np.zeros(0, int)) for _, b in parts]))
    data = np.zeros((*first.data.shape[:2], whole.channels), first.data.dtype)
    valid = np.zeros((first.samples, 1, whole.channels), np.float32)
    flagged = np.zeros((len(rows), *data.shape[1:]), data.dtype)
    flagged_shares = np.zeros((len(rows), whole.channels), np.float32)
    for band, block in parts:
        places = ((band.frequencies_hz - whole.bottom_hz) / whole.channel_width_hz).astype(int)
        own = slice(places[0], places[-1] + 1)
        weight = whole.channels / (count * band.channels)
        data[..., own] += _sums(block.data, places)
        shares = np.broadcast_to(block.valid.mean(axis=1, keepdims=True), (block.samples, 1, band.channels))
        valid[..., own] += _sums(shares * weight, places)
        if "flagged" in block.extras:
            at = np.searchsorted(rows, block.extras["flagged_dumps"])
            flagged[at, :, own] += _sums(block.extras["flagged"], places)
            flagged_shares[at, own] += _sums(block.extras["flagged_shares"] * weight, places)
    extras = dict(first.extras)
    if "antenna_used" in extras:
        extras["antenna_used"] = np.logical_or.reduce([b.extras["antenna_used"] for _, b in parts])
    if len(rows):
        extras |= {"flagged_dumps": rows, "flagged": flagged, "flagged_shares": flagged_shares}
    return replace(first, data=data, valid=np.minimum(valid, 1), extras=extras)


def _sums(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Over each run of equal `places` along the last axis."""
    starts = np.flatnonzero(np.diff(places, prepend=-1))
    return values if len(starts) == len(places) else np.add.reduceat(values, starts, axis=-1)
