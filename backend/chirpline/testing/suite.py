"""The two ways in: a whole deployment, or one stage with its input."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from chirpline.config.deployment import Deployment
from chirpline.core.block import Block
from chirpline.core.candidate import Findings
from chirpline.core.errors import InputError, suggestion
from chirpline.core.stage import Stage
from chirpline.core.stream import Stream, VoltageStream
from chirpline.pipeline.graph import SOURCE, Graph, Node
from chirpline.pipeline.reread import Rereader
from chirpline.testing import spans
from chirpline.testing.outputs import ConformanceError
from chirpline.testing.source_checks import check_source
from chirpline.testing.stage_checks import checks_for
from chirpline.testing.subject import Subject, drive

_LARGEST_RECORDING_BYTES = 256 << 20


def check_stage(stage: Stage, stream: Stream, inputs: Iterable[Block | Findings]) -> None:
    """Check fresh instances of a stage's class, with its options and context, on the input of a stream.

    The blocks are cut anew, without their extras. For a stage that needs those, use `check_deployment`.
    """
    if not (origin := list(inputs)):
        raise InputError("check_stage needs input. Give it blocks or findings.")
    fresh = type(stage)(stage.options, stage.context)
    node = Node(stage.name or type(stage).__name__, "conditioning", (), fresh, stream, fresh.describe(stream))
    with tempfile.TemporaryDirectory(prefix="chirpline-check-") as scratch:
        _check(Subject(node, origin, Path(scratch)))


def check_deployment(deployment: Deployment, *names: str) -> list[str]:
    """Check stages on the input that they get in a deployment of a short recording, and return their names.

    A name is "source", a conditioning stage's, a method's, "METHOD.integrate", "METHOD.search", "refine" or
    "sink.NAME". With none, all are checked but the sinks, which may send alerts.
    """
    with tempfile.TemporaryDirectory(prefix="chirpline-check-") as scratch:
        graph = Graph(deployment, Path(scratch))
        _require_short_recording(graph)
        chosen = _chosen(graph, names)
        with closing(Rereader(graph)) as rereader:
            flow = _Flow(graph, rereader)
            for name in chosen:
                if name == SOURCE:
                    with _blaming(name):
                        check_source(graph, flow.outputs(SOURCE))
                else:
                    _check(flow.subject(graph.nodes[name], Path(scratch)))
    return chosen


class _Flow:
    """What each node of a graph gives in an ordinary run, worked out when first needed."""

    def __init__(self, graph: Graph, rereader: Rereader) -> None:
        self._graph = graph
        self._read_voltages = rereader.read if isinstance(graph.stream, VoltageStream) else None
        self.outputs = cache(self._outputs)

    def subject(self, node: Node, scratch: Path) -> Subject:
        chain = [node]
        while _has_extras(self._inputs(chain[0])) and chain[0].parents != (SOURCE,):
            chain.insert(0, self._graph.nodes[chain[0].parents[0]])
        readers = [child for child in self._graph.children(node.name) if child.role == "conditioning"]
        after = readers[0] if readers and _has_extras(self.outputs(node.name)) else None
        return Subject(node, self._inputs(chain[0]), scratch, chain[:-1], after, self._read_voltages)

    def _inputs(self, node: Node) -> list[Any]:
        if len(node.parents) == 1:
            return self.outputs(node.parents[0])
        return spans.one_by_one(spans.candidates_of(i for name in node.parents for i in self.outputs(name)))

    def _outputs(self, name: str) -> list[Any]:
        if name != SOURCE:
            node = self._graph.nodes[name]
            return drive(node, self._inputs(node), read_voltages=self._read_voltages)
        with closing(self._graph.deployment.open_source()) as source:
            source.describe()
            return [block for block in self._graph.blocks(source) if block is not None]


def _has_extras(items: list[Any]) -> bool:
    return any(isinstance(item, Block) and item.extras for item in items)


def _require_short_recording(graph: Graph) -> None:
    if graph.live or graph.stream.samples is None:
        raise InputError(
            "The checks read their input several times. Give a recording, or use check_live_source."
        )
    if graph.stream.samples / graph.block_samples * graph.block_bytes() > _LARGEST_RECORDING_BYTES:
        raise InputError(
            f"The checks hold the recording in memory. Give at most {_LARGEST_RECORDING_BYTES >> 20} MiB."
        )
    graph.check_memory()


def _chosen(graph: Graph, names: tuple[str, ...]) -> list[str]:
    known = [SOURCE, *graph.nodes]
    if not names:
        return [name for name in known if not name.startswith("sink.")]
    wanted = []
    for name in names:
        if name in graph.deployment.methods:
            wanted += [f"{name}.integrate", f"{name}.search"]
        elif name in known:
            wanted.append(name)
        else:
            hint = suggestion(name, [*known, *graph.deployment.methods])
            raise InputError(f"The deployment has no stage {name!r}. {hint}")
    return [name for name in known if name in wanted]


def _check(subject: Subject) -> None:
    with _blaming(subject.node.name):
        for check in checks_for(subject):
            check(subject)


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except ConformanceError as error:
        raise ConformanceError(error.check, f"{name} fails the check of {error.check}: {error}.") from None
