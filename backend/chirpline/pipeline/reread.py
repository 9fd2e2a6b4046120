"""Reads a recording's voltages again, for following up a candidate."""

import numpy as np

from chirpline.core.block import Block
from chirpline.core.source import Source
from chirpline.core.stage import Conditioner
from chirpline.core.stream import VoltageStream
from chirpline.pipeline.graph import Graph


class Rereader:
    """The source's voltages after the raw conditioning that keeps no state, such as injection."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._source: Source | None = None
        self._stages = [
            node.make()
            for node in graph.nodes.values()
            if isinstance(node.stage, Conditioner)
            and (node.stage.position, node.stage.scaling) == ("raw", "time")
        ]

    def read(self, first_sample: int, samples: int) -> Block:
        """Any span; what lies outside the recording is masked."""
        stream = self._graph.stream
        assert isinstance(stream, VoltageStream) and stream.samples is not None
        if self._source is None:
            self._source = self._graph.deployment.open_source()
            self._source.describe()
        data = np.zeros(stream.shape(samples), np.int8)
        valid = np.zeros((stream.array.antennas, samples, 1, 1, 1), bool)
        step = self._graph.block_samples
        start, end = max(first_sample, 0), min(first_sample + samples, stream.samples)
        for first in range(start - start % self._graph.granule, end if start < end else 0, step):
            wanted = min(step, -(-(end - first) // self._graph.granule) * self._graph.granule)
            block = self._source.read(first, min(wanted, stream.samples - first)).padded(wanted)
            for stage in self._stages:
                (block,) = (item for item in stage.process(block) if isinstance(item, Block))
            low, high = max(first, start), min(block.end_sample, end)
            inside, there = slice(low - first, high - first), slice(low - first_sample, high - first_sample)
            data[:, there] = block.data[:, inside]
            any_valid = block.valid.any(axis=(2, 3, 4), keepdims=True)
            valid[:, there] = np.broadcast_to(any_valid, (len(valid), block.samples, 1, 1, 1))[:, inside]
        return Block(data, stream.axes, first_sample, valid)

    def close(self) -> None:
        if self._source is not None:
            self._source.close()
