"""A stage under test, with its input. Every run is watched for the rules that always hold."""

import itertools
import math
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from chirpline.core.block import Block
from chirpline.core.candidate import Findings
from chirpline.core.stream import CandidateStream
from chirpline.pipeline.graph import Node
from chirpline.testing import spans
from chirpline.testing.outputs import check_outputs, difference, require

_USUAL_BLOCKS = 16


@dataclass
class Subject:
    node: Node
    origin: Sequence[Any]
    """Findings, or blocks without extras, which may be cut anew."""
    scratch: Path
    before: Sequence[Node] = ()
    """The stages between `origin` and this one, which make the extras that it gets."""
    after: Node | None = None
    """The stage that reads this one's extras, and so shows whether they are the same."""
    read_voltages: Callable[[int, int], Block] | None = None

    def __post_init__(self) -> None:
        self._runs = itertools.count(1)

    @property
    def takes_findings(self) -> bool:
        return isinstance(self.node.input, CandidateStream)

    @cached_property
    def granule(self) -> int:
        """In samples of `origin`."""
        chain = [*self.before, self.node, *filter(None, [self.after])]
        rate_hz = chain[0].input.sample_rate_hz
        return math.lcm(*(round(n.stage.granule * rate_hz / n.input.sample_rate_hz) or 1 for n in chain))

    @cached_property
    def whole(self) -> Block:
        block = spans.joined(self.origin)
        return block.padded(-(-block.samples // self.granule) * self.granule)

    @cached_property
    def block_samples(self) -> int:
        return max(1, self.whole.samples // self.granule // _USUAL_BLOCKS) * self.granule

    @cached_property
    def inputs(self) -> list[Any]:
        """The input as it is usually cut."""
        return list(self.origin) if self.takes_findings else self.fed(self.whole, [self.block_samples])

    @cached_property
    def expected(self) -> list[Any]:
        return self.run(self.inputs)

    def fed(self, whole: Block, lengths: Iterable[int]) -> list[Any]:
        """What reaches the stage when a joined origin is cut into these lengths."""
        items = spans.cut(whole, lengths)
        for node in self.before:
            items = drive(node, items)
        return items

    def new_folder(self) -> Path:
        folder = self.scratch / f"{self.node.name}-{next(self._runs)}"
        folder.mkdir()
        return folder

    def run(self, inputs: Sequence[Any], **context: Any) -> list[Any]:
        """All that a fresh instance gives."""
        defaults = {
            "out_dir": self.new_folder(),
            "empty": _soiled(next(self._runs)),
            "read_voltages": self.read_voltages,
        }
        stage = self.node.make(**defaults | context)
        before, outputs, as_given = [_checksum(item) for item in inputs], [], []
        try:
            for step in (*(lambda item=item: stage.process(item) for item in inputs), stage.flush):
                for output in step():
                    outputs.append(output)
                    as_given.append(_checksum(output))
        except ValueError as error:
            require("read-only" not in str(error), "input", "it writes into its input; work on a copy")
            raise
        require(before == [_checksum(item) for item in inputs], "input", "it changed its input; use a copy")
        require(
            as_given == [_checksum(item) for item in outputs],
            "input",
            "it changed a block after giving it, though the next stage may keep it; make a new array",
        )
        check_outputs(outputs, self.node.output)
        return outputs

    def require_same(self, got: Sequence[Any], check: str, when: str, from_s: float = -math.inf) -> None:
        fault = difference(got, self.expected, self.node.output, from_s)
        if not fault and (after := self.after):
            fault = difference(drive(after, got), drive(after, self.expected), after.output, from_s)
            fault = fault and f"its extras differ, so that in {after.name} {fault}"
        require(not fault, check, f"{when}, {fault}")


def drive(node: Node, inputs: Iterable[Any], **context: Any) -> list[Any]:
    stage = node.make(**context)
    return [*(output for item in inputs for output in stage.process(item)), *stage.flush()]


def _soiled(run: int) -> Callable[[tuple[int, ...], Any], np.ndarray]:
    """Memory that is reused in production holds old data, so it differs here from run to run."""
    return lambda shape, dtype: np.full(shape, 1 + 7 * run % 100, dtype)


def _checksum(item: Any) -> Any:
    if isinstance(item, Findings):
        return repr(item)
    arrays = (item.data, item.valid, *item.extras.values()) if isinstance(item, Block) else ()
    return [zlib.crc32(np.ascontiguousarray(array).data) for array in arrays]
