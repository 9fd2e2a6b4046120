"""The frame of every search: it cuts arrival time into fixed chunks, each searched from its own window."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from chirpline.core.block import Block
from chirpline.core.candidate import Candidate, Findings
from chirpline.core.stage import Stage
from chirpline.core.stream import CandidateStream, Stream
from chirpline.searching.history import History, Window
from chirpline.searching.views import View

_FEWEST_FITS = 16


@dataclass(frozen=True)
class Chunking:
    """How a search cuts arrival time into chunks, and how much data it needs around each. All in dumps."""

    length: int
    before: int
    after: int
    """A chunk's window starts `before` it and ends `after` it."""
    slack: int
    """A chunk also reports pulses this far outside itself, so that none falls between two; the sifter
    merges the doubles."""
    segment: int
    """The steady mean and the noise are measured in segments of this length."""
    reach: int
    """How many segments on either side have a say in a segment's mean and noise."""
    packs: bool = False
    """Whether the history is held in 8 or 16 bits wherever that loses nothing to speak of."""

    @property
    def window(self) -> int:
        return self.before + self.length + self.after

    @property
    def held(self) -> int:
        """The most dumps that are in memory at once. A packed one counts as a quarter."""
        dumps = self.window + (self.reach + 3) * self.segment
        return dumps // 4 + self.segment if self.packs else dumps


class ChunkedSearch(Stage):
    """A chunk's candidates depend on its window alone. So workers can take chunks in turn, and a replay that
    starts `history_s` early gives the same candidates."""

    scaling = "share"
    stream: Stream
    """What comes over the link."""
    view: View
    """How its elements see the sky."""
    chunking: Chunking
    """What `plan` gave."""

    def plan(self, stream: Stream) -> Chunking:
        """Derive the grids from `self.stream`, and set the cost model."""
        raise NotImplementedError

    def search(self, window: Window, length: int) -> Iterable[Candidate]:
        """The pulses near the first `length` arrival times of the window's chunk."""
        raise NotImplementedError

    def most_fits(self, length: int) -> float:
        """How many peaks may be measured in a chunk of so many dumps."""
        return max(self.context.search.max_fits_per_s * length / self.stream.sample_rate_hz, _FEWEST_FITS)

    def leave_out(self, window: Window, centres: np.ndarray, widths: np.ndarray) -> None:
        """List the arrival times of peaks that there was no time to measure, given in the window's dumps."""
        self.counters["peaks_left_out"] += len(centres)
        own = np.arange(self.chunking.length) + self.chunking.before
        starts, ends = np.sort(centres - widths / 2), np.sort(centres + widths / 2)
        is_left = np.searchsorted(starts, own + 1) > np.searchsorted(ends, own)
        edges = window.first + own[0] + np.flatnonzero(np.diff(is_left, prepend=False, append=False))
        for start, end in (edges.reshape(-1, 2) / self.stream.sample_rate_hz).tolist():
            self.context.report_unsearched(start, end, "too many peaks")

    def describe(self, stream: Stream) -> CandidateStream:
        self.stream = stream
        self.chunking = chunking = self.plan(stream)
        self._history = History(chunking.segment, chunking.reach, chunking.packs)
        self._chunk = 0
        reach_back = chunking.length + chunking.slack + chunking.before + self._history.margin
        self.history_s = reach_back / stream.sample_rate_hz
        self.lookahead_s = (chunking.length + chunking.after + self._history.margin) / stream.sample_rate_hz
        self.turn_s = chunking.length / stream.sample_rate_hz
        self.predicted_bytes_per_s = 0.0
        return stream.becomes(CandidateStream)

    def process(self, block: Block) -> Iterator[Findings]:
        self._history.append(block)
        yield from self._search_chunks(ready=self._history.end - self._history.margin - self.chunking.after)

    def flush(self) -> Iterator[Findings]:
        yield from self._search_chunks(ready=self._history.end + self.chunking.length - 1)
        yield Findings((), math.inf)

    def _search_chunks(self, ready: int) -> Iterator[Findings]:
        """Search the chunks that end by `ready`."""
        history, chunking = self._history, self.chunking
        while True:
            # Jump over a gap at once, however long it is.
            next_data = history.next_held(self._chunk * chunking.length)
            self._chunk = max(self._chunk, (next_data - chunking.after) // chunking.length)
            start, end = self._chunk * chunking.length, (self._chunk + 1) * chunking.length
            if end > ready:
                return
            is_mine = self._chunk % self.context.workers == self.context.worker
            is_mine &= self.context.owns(start / self.stream.sample_rate_hz)
            found = tuple(self._own_candidates(start, end)) if is_mine else ()
            self._chunk += 1
            history.forget_before(end - chunking.before)
            yield Findings(found, self.stream.time_s(end - chunking.slack))

    def _own_candidates(self, start: int, end: int) -> Iterator[Candidate]:
        chunking = self.chunking
        length = min(end, self._history.end) - start
        window = self._history.window(start - chunking.before, start + length + chunking.after)
        earliest_s = self.stream.time_s(start - chunking.slack) if start else -math.inf
        for candidate in self.search(window, length) if window.brief_valid.any() else ():
            if earliest_s <= candidate.time_s < self.stream.time_s(end + chunking.slack):
                yield candidate
        self.operations += self.view.operations
        self.counters["measuring_operations"] += int(self.view.operations)
        self.view.operations = 0.0
