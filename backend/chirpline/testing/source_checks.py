"""The checks of a recording's source."""

from contextlib import closing

from chirpline.core.block import Block
from chirpline.core.stream import Stream
from chirpline.pipeline.graph import Graph
from chirpline.testing import spans
from chirpline.testing.outputs import check_outputs, difference, require

_FACTS = ("start_ns", "sample_rate_hz", "band", "samples", "polarisations")


def check_description(stream: Stream, again: Stream) -> None:
    for fact in _FACTS:
        require(
            getattr(again, fact) == getattr(stream, fact),
            "description",
            f"`describe` gave another {fact} the second time; every process must get the same",
        )


def check_source(graph: Graph, blocks: list[Block]) -> None:
    """`blocks` are those that another instance gave, read in order."""
    stream, samples = graph.stream, graph.stream.samples or 0
    check_outputs(blocks, stream)
    end = blocks[-1].end_sample if blocks else 0
    require(end >= samples, "description", f"it describes {samples} samples, but gave {end}")
    whole = spans.joined(blocks)
    with closing(graph.deployment.open_source()) as source:
        check_description(stream, source.describe())
        # Backwards and at odd places, as follow-up and recovery may read.
        for start, length in ((samples - 1, 1), (samples // 2 | 1, samples // 3), (samples // 7, 3), (0, 1)):
            if length > 0 and start + length <= samples:
                block = source.read(start, length)
                check_outputs([block], stream)
                fault = difference([block], [spans.part(whole, start, start + length)], stream)
                require(not fault, "block sizes", f"asked to read({start}, {length}), {fault}")
