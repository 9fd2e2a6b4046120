"""Runs the stages of a deployment in this process, for notebooks and tests."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import closing

from chirpline.config.deployment import Deployment
from chirpline.core.block import Block
from chirpline.core.candidate import Candidate, Findings
from chirpline.core.stage import Stage
from chirpline.core.stream import Stream
from chirpline.pipeline.graph import SOURCE, Graph
from chirpline.pipeline.reread import Rereader


class InlineRun:
    """One instance of each stage of a graph, called in turn."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._rereader, self._causes = Rereader(graph), set[str]()
        read_voltages = None if graph.live else self._rereader.read
        self.stages: dict[str, Stage] = {
            name: node.make(read_voltages=read_voltages, report_unsearched=self._warn_of_unsearched)
            for name, node in graph.nodes.items()
        }

    def outputs(self, first_sample: int = 0) -> Iterator[tuple[str, Block | Findings]]:
        """Run to the end of the stream, giving every output with the name of the node that made it."""
        with closing(self.graph.deployment.open_source()) as source, closing(self._rereader):
            source.describe()
            blocks = (block for block in self.graph.blocks(source, first_sample) if block is not None)
            yield from self._pass_on(SOURCE, blocks)
            for name, stage in self.stages.items():
                yield from self._pass_on(name, stage.flush())

    def _warn_of_unsearched(self, start_s: float, end_s: float, cause: str) -> None:
        if cause not in self._causes:
            self._causes.add(cause)
            logging.getLogger("chirpline").warning(
                f"Arrival times near {start_s:.3f} s were not searched: {cause}. "
                "`chirpline run` lists them all."
            )

    def _pass_on(
        self, name: str, items: Iterable[Block | Findings]
    ) -> Iterator[tuple[str, Block | Findings]]:
        for item in items:
            yield name, item
            for child in self.graph.children(name):
                yield from self._pass_on(child.name, self.stages[child.name].process(item))


def find_pulses(deployment: Deployment) -> list[Candidate]:
    """Search in this process, and return the candidates of all methods in order of time. Writes nothing."""
    graph = Graph(deployment)
    graph.check_memory()
    found = [
        candidate
        for name, item in InlineRun(graph).outputs()
        if isinstance(item, Findings) and not graph.children(name)
        for candidate in item.candidates
        if candidate.rejected is None
    ]
    return sorted(found, key=lambda candidate: (candidate.time_s, candidate.method))


def conditioned_blocks(deployment: Deployment) -> tuple[Stream, Iterator[Block]]:
    """The stream that the methods get, and its blocks: channelised, equalised, masked and phased."""
    graph = Graph(deployment, search=False)
    outputs = InlineRun(graph).outputs()
    blocks = (item for name, item in outputs if name == graph.conditioned and isinstance(item, Block))
    return graph.output_of(graph.conditioned), blocks
