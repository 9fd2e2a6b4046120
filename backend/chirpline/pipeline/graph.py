"""Turns a deployment into a checked tree of stages. No data flows here."""

import copy
import math
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any, Literal

import psutil

from chirpline import dispersion, sky
from chirpline.config.deployment import STANDARD_CONDITIONING, VISIBILITY_CONDITIONING, Chosen, Deployment
from chirpline.core.block import Block
from chirpline.core.candidate import Candidate
from chirpline.core.errors import InputError, RunError
from chirpline.core.source import Source
from chirpline.core.stage import Conditioner, Context, Stage
from chirpline.core.stream import CandidateStream, CorrelatorStream, Stream, VoltageStream
from chirpline.pipeline.scans import Scan, during

SOURCE = "source"
TARGET_BLOCK_BYTES = 8 << 20
LONGEST_LIVE_BLOCK_S = 0.1
_FEWEST_WIDTHS = 4
Role = Literal["conditioning", "integrate", "search", "sift", "refine", "sink"]


@dataclass(frozen=True)
class Node:
    """One stage of a run."""

    name: str
    role: Role
    parents: tuple[str, ...]
    """Names of the nodes that feed it. Only refining and sinks have several."""
    stage: Stage
    """Described, for its attributes; `make` gives the instances that do the work."""
    input: Stream
    output: Stream

    @property
    def method(self) -> str:
        return self.stage.context.method

    def make(self, **context: Any) -> Stage:
        """A fresh, described instance. `context` replaces fields of its `Context`."""
        stage = type(self.stage)(self.stage.options, replace(self.stage.context, **context))
        stage.describe(self.input)
        return stage


class Graph:
    """The stages of a deployment, parents before children. Without `out_dir` it has no sinks."""

    def __init__(self, deployment: Deployment, out_dir: Path | None = None, search: bool = True) -> None:
        self.deployment = deployment
        self.nodes: dict[str, Node] = {}
        source = deployment.open_source()
        self.live = source.live
        try:
            self.stream = deployment.describe(source)
        finally:
            source.close()
        self._context = Context(
            search=deployment.search,
            conditioning=deployment.conditioning,
            telescope=deployment.telescope.name if deployment.telescope else "",
            folder=deployment.folder,
            out_dir=out_dir,
            read_source=None if self.live else self._read_source,
            injected=self._injected,
        )
        if search:
            self._check_search()
        self.conditioned = self._add_conditioning()
        """The name of the node that the methods take their input from."""
        if search:
            self._add_followers([self._add_method(name, c) for name, c in deployment.methods.items()])
        self.granule = math.lcm(*(self._source_samples(node) for node in self.nodes.values()))
        self.block_samples = self._choose_block_samples()

    def for_scan(self, scan: Scan) -> "Graph":
        """The same stages, described for a scan. The channels and the grids in time have to stay."""
        graph = copy.copy(self)
        graph.nodes, graph.stream = {}, during(scan, self.stream)
        channels = (
            {"channels": self.output_of("channelise").band.channels} if "channelise" in self.nodes else {}
        )
        conditioning = self._context.conditioning.model_copy(update=channels)
        graph._context = replace(self._context, conditioning=conditioning, injected=graph._injected)
        for name, old in self.nodes.items():
            if not isinstance(old.input, CandidateStream):
                graph._add(
                    name, old.role, old.parents, Chosen(type(old.stage), old.stage.options), old.method
                )
                new = graph.nodes[name]
                is_same_rate = new.output.sample_rate_hz == old.output.sample_rate_hz
                if not is_same_rate or self.block_samples % graph._source_samples(new):
                    raise InputError(f"That would change the grid in time of {name}. It needs a new run.")
        return graph

    def output_of(self, name: str) -> Stream:
        return self.stream if name == SOURCE else self.nodes[name].output

    def children(self, name: str) -> list[Node]:
        return [node for node in self.nodes.values() if name in node.parents]

    def branch(self, method: str) -> list[Node]:
        """The nodes from the source to a method's sifter."""
        return [n for n in self.nodes.values() if n.role == "conditioning" or n.method == method]

    def history_s(self, method: str) -> float:
        """How far back a replay must start for a method to give the same candidates from then on."""
        return sum(node.stage.history_s for node in self.branch(method))

    def blocks(self, source: Source, first_sample: int = 0) -> Iterator[Block | None]:
        """A described source's blocks, the last one padded to suit every stage."""
        for block in source.blocks(self.stream, self.block_samples, first_sample):
            if block and block.first_sample % self.granule:
                raise RunError(
                    f"The source gave a block that starts at sample {block.first_sample}. Its `blocks` must "
                    f"start each at a multiple of block_samples, which is {self.block_samples} in this run."
                )
            source.reached_sample = max(source.reached_sample, block.end_sample if block else 0)
            yield block and block.padded(-(-block.samples // self.granule) * self.granule)

    def block_bytes(self) -> int:
        """The size of one block from the source."""
        return self.block_samples * _sample_bytes(self.stream)

    def check_memory(self, workers: int = 1) -> None:
        """Refuse a search that the machine cannot hold."""
        needed = self.memory_bytes(workers)
        if needed > (total := psutil.virtual_memory().total):
            largest = max(self.nodes.values(), key=lambda node: node.stage.memory_bytes)
            raise InputError(
                f"This search needs about {needed / 2**30:.3g} GiB, the most for {largest.name}, and the "
                f"machine has {total / 2**30:.3g} GiB. Lower search.radius_deg, search.dm_max or --workers, "
                "or raise search.min_width_s. `chirpline plan` shows the sizes."
            )

    def memory_bytes(self, workers: int = 1) -> int:
        """An estimate for the whole run, with `workers` on each stage that scales."""
        queued, shards = 3 * self.block_bytes(), self.deployment.runtime.time_shards
        return sum(
            (node.stage.memory_bytes + queued * isinstance(node.input, VoltageStream | CorrelatorStream))
            * shards
            * (1 if node.stage.scaling == "single" or node.stage.threaded else math.ceil(workers / shards))
            for node in self.nodes.values()
        )

    def _check_search(self) -> None:
        search, stream = self.deployment.search, self.stream
        if "dm_max" not in search.model_fields_set:
            raise InputError("search.dm_max is missing. Add the highest DM to search, in pc/cm^3.")
        if stream.band.bottom_hz <= 0:
            raise InputError("The band reaches down to 0 Hz. Correct its centre frequency or its width.")
        shortest_s = dispersion.sweep_s(search.dm_min, stream)
        if stream.duration_s is not None and stream.duration_s <= shortest_s:
            raise InputError(
                f"The recording lasts {stream.duration_s:.3g} s, but a pulse of DM {search.dm_min:g} takes "
                f"{shortest_s:.3g} s to cross the band. Lower search.dm_min, or give a longer recording."
            )
        if stream.duration_s is not None and stream.duration_s < _FEWEST_WIDTHS * search.min_width_s:
            raise InputError(
                f"The recording lasts {stream.duration_s:.3g} s, too short to tell a pulse of "
                f"{search.min_width_s:g} s from the noise. Lower search.min_width_s, or give a longer one."
            )

    def _add_conditioning(self) -> str:
        extra = self.deployment.conditioners
        chain = dict(extra)
        if isinstance(self.stream, VoltageStream | CorrelatorStream):
            for moment, time_s in (("start", 0.0), ("end", self.stream.duration_s or 0.0)):
                if (elevation_deg := sky.angles_deg(sky.direction(self.stream, time_s))[1]) < 0:
                    raise InputError(
                        f"[pointing] is {-elevation_deg:.3g} degrees below the horizon at the {moment} of "
                        "the recording. Check it, the site's latitude and longitude, and the date."
                    )
            raw = {name: chosen for name, chosen in extra.items() if chosen.plugin.position == "raw"}
            names: tuple[str, ...] = STANDARD_CONDITIONING
            if isinstance(self.stream, CorrelatorStream):
                raw, names = {}, VISIBILITY_CONDITIONING
            chain = (
                raw
                | self.deployment.choose(Conditioner, "conditioning", {name: {} for name in names})
                | extra
            )
        parent = SOURCE
        for name, chosen in chain.items():
            parent = self._add(name, "conditioning", (parent,), chosen)
        return parent

    def _add_method(self, name: str, chosen: Chosen) -> str:
        sifter = self.deployment.registry.find(Stage, "sift", "sifting")
        steps: tuple[tuple[Role, Chosen], ...] = (
            ("integrate", Chosen(chosen.plugin.integrate, chosen.options)),
            ("search", Chosen(chosen.plugin.search, chosen.options)),
            ("sift", Chosen(sifter, sifter.Options())),
        )
        parent = self.conditioned
        for role, step in steps:
            parent = self._add(f"{name}.{role}", role, (parent,), step, method=name)
        return parent

    def _add_followers(self, parents: list[str]) -> None:
        if refine := self.deployment.refine:
            parents = [self._add("refine", "refine", tuple(parents), refine, stream=self._candidates())]
            self._context = replace(self._context, columns=refine.plugin.columns)
        if self._context.out_dir is not None:
            for name, chosen in self.deployment.sinks().items():
                self._add(f"sink.{name}", "sink", tuple(parents), chosen, stream=self._candidates())

    def _candidates(self) -> CandidateStream:
        """Findings of any method, with the source's own band, rate and length."""
        return self.stream.becomes(CandidateStream, of_visibilities=isinstance(self.stream, CorrelatorStream))

    def _add(
        self,
        name: str,
        role: Role,
        parents: tuple[str, ...],
        chosen: Chosen,
        method: str = "",
        stream: Stream | None = None,
    ) -> str:
        stream = stream or self.output_of(parents[0])
        stage: Stage = chosen.plugin(chosen.options, replace(self._context, method=method))
        if not isinstance(stream, stage.accepts):
            wanted = (stage.accepts[0] if isinstance(stage.accepts, tuple) else stage.accepts).__name__
            if isinstance(self.stream, CorrelatorStream) and stage.accepts is VoltageStream:
                raise InputError(
                    f"{method or name} needs each antenna's voltages, and this source has visibilities. "
                    + ("Use fourier-tree or a chirp method." if method else "Remove its table.")
                )
            raise InputError(
                f"{name} takes a {wanted}, but {parents[0]} gives a {type(stream).__name__}. "
                "Choose a method that suits the source: `tree` for spectra, the others for voltages."
            )
        self.nodes[name] = Node(name, role, parents, stage, stream, stage.describe(stream))
        return name

    def _read_source(self, first_sample: int, samples: int) -> Block:
        with closing(self.deployment.open_source()) as source:
            source.describe()
            return source.read(first_sample, samples)

    def _injected(self, start_s: float, end_s: float) -> Iterable[Candidate]:
        for node in self.nodes.values():
            if isinstance(node.stage, Conditioner):
                yield from node.stage.injected(start_s, end_s)

    def _source_samples(self, node: Node) -> int:
        """The least number of source samples that makes whole granules at a node."""
        ratio = Fraction(self.stream.sample_rate_hz / node.input.sample_rate_hz).limit_denominator(1 << 20)
        return 1 if isinstance(node.input, CandidateStream) else (ratio * node.stage.granule).numerator

    def _choose_block_samples(self) -> int:
        wanted = self.deployment.runtime.block_samples
        if wanted is None:
            wanted = TARGET_BLOCK_BYTES // _sample_bytes(self.stream)
            if self.live:
                wanted = min(wanted, int(LONGEST_LIVE_BLOCK_S * self.stream.sample_rate_hz))
        return max(1, wanted // self.granule) * self.granule


def _sample_bytes(stream: Stream) -> int:
    if isinstance(stream, VoltageStream):
        return math.prod(stream.shape(1))
    if isinstance(stream, CorrelatorStream):
        return 12 * math.prod(stream.shape(1))  # with the mask
    return 4 * stream.band.channels
