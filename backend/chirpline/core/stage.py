"""The base classes of everything that processes data. They know nothing of sockets or processes."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np

from chirpline.core import options as tables
from chirpline.core.block import Block
from chirpline.core.candidate import Candidate, Findings
from chirpline.core.stream import CandidateStream, Stream, VoltageStream


@dataclass(frozen=True, kw_only=True)
class Context:
    """What a stage may know of the run that it is part of."""

    search: tables.SearchOptions = field(default_factory=tables.SearchOptions)
    conditioning: tables.ConditioningOptions = field(default_factory=tables.ConditioningOptions)
    telescope: str = ""
    method: str = ""
    """The method whose branch the stage is on, if any."""
    folder: Path = Path()
    """What relative paths in the options start from."""
    out_dir: Path | None = None
    columns: tuple[str, ...] = ()
    """The names that `Candidate.columns` may have in this run."""
    worker: int = 0
    workers: int = 1
    threads: int = 1
    """How many threads the stage may keep busy. It is 1 unless the stage is `threaded`."""
    owns: Callable[[float], bool] = lambda time_s: True
    """Whether work that starts so long after the first sample is this search's, where time is divided."""
    empty: Callable[[tuple[int, ...], Any], np.ndarray] = np.empty
    """Allocates an output array, where possible in the memory that the next process reads."""
    read_voltages: Callable[[int, int], Block] | None = None
    """(first_sample, samples) to the source's voltages, masked where they are gone. For follow-up."""
    read_source: Callable[[int, int], Block] | None = None
    """(first_sample, samples) to a span within a recording, as its source gives it. None in a live run."""
    injected: Callable[[float, float], Iterable[Candidate]] = lambda start_s, end_s: ()
    """The pulses that conditioning adds between two times."""
    stream_at: Callable[[Any, float], Any] = lambda stream, time_s: stream
    """After the search: a stream with the pointing and calibration that a steered run had at a time.
    Earlier stages need not ask, since they are made anew at each change."""
    report_flags: Callable[..., None] = lambda first_sample, shares, samples_per_row=1: None
    """Takes the share (time, channel) of each cell that the stage flagged, from a sample of its output on.
    A search counts in samples of its input, leaves out what came masked, and its flags count as masked."""
    report_unsearched: Callable[[float, float, str], None] = lambda start_s, end_s, cause: None
    """Takes arrival times that a search left out, and why. Call it before the findings that pass them."""


class Stage:
    """Options, a mapping of streams, `process` and `flush`.

    Output must not depend on how the input is cut into blocks. Blocks arrive in order; where `first_sample`
    jumps, the samples between are lost, and the first block need not start at zero.
    """

    name: ClassVar[str] = ""
    Options: ClassVar[type[tables.Options]] = tables.Options
    accepts: ClassVar[type[Stream] | tuple[type[Stream], ...]] = Stream
    scaling: ClassVar[Literal["single", "time", "share"]] = "single"
    """How several workers split the work. "time": the stage keeps no state and gives one block for each
    block, so any worker may take any block. "share": every worker gets every block and does the part that
    `context.worker` of `context.workers` names; only for stages that give findings."""
    threaded: bool = False
    """A search that divides its work over `context.threads`, and so needs only one process on each host."""
    divides_band: ClassVar[bool] = False
    """Before the link: it can be given a part of the band, since it takes its grids from `stream.whole`."""

    # `describe` may set these.
    granule: int = 1
    """Every input block will start at a multiple of this many samples, and have such a length."""
    history_s: float = 0.0
    """Output for a time does not depend on input from more than this long before. Recovery replays it."""
    lookahead_s: float | None = None
    """How far beyond its start a search's turn needs input. One that sets this must heed `context.owns`."""
    turn_s: float = 0.0
    """If it works in bursts, how much sky one of them takes. Its input queue is made that much longer."""
    memory_bytes: int = 0
    """What one worker needs, so that a search too large for the machine is refused before it starts."""
    predicted_operations_per_s: float | None = None
    predicted_bytes_per_s: float | None = None
    """The cost model, per second of sky: operations done by all workers together, and bytes put out."""
    summary: Mapping[str, float] = {}
    """Derived sizes for `chirpline plan`, such as `channels`, `dump_s`, `dm_trials` and `pixels`."""

    def __init__(self, options: tables.Options | None = None, context: Context | None = None) -> None:
        self.options: Any = self.Options() if options is None else options
        self.context = context or Context()
        self.operations = 0.0
        """Operations done so far. A complex multiply-add is one, and so is any lone real operation."""
        self.counters: Counter[str] = Counter()
        """Further totals for telemetry."""

    def describe(self, stream: Any) -> Stream:
        """Check the input stream and return the output stream. It runs once, first, and must be cheap."""
        return stream

    def process(self, block: Any) -> Iterable[Block | Findings]:
        """Take the next input, and give the outputs that it completes."""
        raise NotImplementedError

    def flush(self) -> Iterable[Block | Findings]:
        """The stream has ended: give all that is still held."""
        return ()

    def status(self) -> Mapping[str, Any]:
        """A small picture of the present state for live monitoring: numbers, text and lists of them."""
        return {}


class Conditioner(Stage):
    """A stage before the methods, usually on voltages, which a `[conditioning.NAME]` table switches on."""

    accepts: ClassVar[type[Stream] | tuple[type[Stream], ...]] = VoltageStream
    position: ClassVar[Literal["raw", "channelised"]] = "channelised"
    """Whether it sees the source's voltages, or those that the methods get. Visibilities are always those."""

    def injected(self, start_s: float, end_s: float) -> Iterable[Candidate]:
        """The pulses that this stage adds between two times, so that their candidates can be marked."""
        return ()


class Sink(Stage):
    """Writes or sends the findings of all methods, which a `[sinks.NAME]` table switches on.

    After a fault or on resuming, a candidate may come again under the same name: write it once.
    """

    accepts = CandidateStream

    def write(self, candidate: Candidate) -> None:
        """Take one candidate that was not rejected."""
        raise NotImplementedError

    def process(self, block: Findings) -> Iterable[Findings]:
        for candidate in block.candidates:
            if candidate.rejected is None:
                self.write(candidate)
        return ()
