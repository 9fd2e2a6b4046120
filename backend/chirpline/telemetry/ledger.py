"""Accounts for every sample of the source, for one method: searched, masked or dropped."""

from collections import Counter, deque
from collections.abc import Callable

import numpy as np

from chirpline.core.block import Block
from chirpline.core.stream import Stream
from chirpline.telemetry.snapshot import Samples

MASKED, NO_DATA, SET_ASIDE, WORKER_LOST = "masked", "no data", "set aside", "worker lost"
_MOST_HELD = 10_000

Span = tuple[int, int, int]
"""Start and end in samples of the source, and how many of them were valid."""


def source_span(block: Block, sample_rate_hz: float, source: Stream) -> tuple[int, int]:
    """The samples of the source that a block at another rate stands for."""
    start, end = _source_samples(np.array([block.first_sample, block.end_sample]), sample_rate_hz, source)
    return start, end


def coverage(block: Block, sample_rate_hz: float, source: Stream) -> list[Span]:
    """A block as spans that are each either wholly masked or not."""
    share = block.valid_share()
    if not len(share):
        return []
    edges = np.concatenate([[0], np.flatnonzero(np.diff(share > 0)) + 1, [len(share)]])
    valid = np.add.reduceat(share, edges[:-1]) * source.sample_rate_hz / sample_rate_hz
    bounds = _source_samples(edges + block.first_sample, sample_rate_hz, source)
    spans = zip(bounds[:-1], bounds[1:], valid.tolist(), strict=True)
    return [(start, end, min(round(count), end - start)) for start, end, count in spans if start < end]


def _source_samples(samples: np.ndarray, sample_rate_hz: float, source: Stream) -> list[int]:
    scaled = np.rint(samples * (source.sample_rate_hz / sample_rate_hz)).astype(np.int64)
    return scaled.clip(0, source.samples).tolist()


class Ledger:
    """A span counts only once its candidates are with the sinks, so no count is ever taken back."""

    def __init__(self, method: str, unsearched: Callable[[str, int, int, str], None]) -> None:
        self._method, self._unsearched = method, unsearched
        self.position = 0
        """Everything before this sample has been counted."""
        self._counts: Counter[str] = Counter()
        self._held: deque[Span] = deque()
        self._causes: deque[tuple[int, int, str]] = deque(maxlen=_MOST_HELD)

    def samples(self) -> Samples:
        searched, masked, dropped = (self._counts[name] for name in ("searched", "masked", "dropped"))
        return Samples(
            received=searched + masked + dropped, searched=searched, masked=masked, dropped=dropped
        )

    def restore(self, samples: Samples) -> None:
        self._counts.update(
            searched=samples["searched"], masked=samples["masked"], dropped=samples["dropped"]
        )
        self.position = samples["received"]

    def cover(self, start: int, end: int, valid: int) -> None:
        """The search has taken a span."""
        last = self._held[-1] if len(self._held) >= _MOST_HELD else None
        if last and last[1] == start:  # a method that promises nothing must not fill the memory
            self._held[-1] = last[0], end, last[2] + valid
        else:
            self._held.append((start, end, valid))

    def explain(self, start: int, end: int, cause: str) -> None:
        """Why a span will not reach the search."""
        if self._causes and self._causes[-1][1:] == (start, cause):
            start = self._causes.pop()[0]
        self._causes.append((start, end, cause))

    def commit(self, sample: float) -> None:
        while self._held and self._held[0][1] <= sample:
            start, end, valid = self._held.popleft()
            if end <= self.position:
                continue
            self.close(start, WORKER_LOST)
            valid = valid * (end - self.position) // (end - start)
            self._counts.update(searched=valid, masked=end - self.position - valid)
            start, self.position = self.position, end
            if not valid:
                self._unsearched(self._method, start, end, MASKED)

    def forget(self) -> None:
        self._held.clear()

    def close(self, end: int, cause: str) -> None:
        """Count all up to `end` as missed, for the causes that are known and otherwise for this one."""
        if end <= self.position:
            return
        for known_start, known_end, known in sorted(self._causes):
            if known_start < end:
                self._miss(known_start, cause)
                self._miss(min(known_end, end), known)
        self._miss(end, cause)
        self._causes = deque((known for known in self._causes if known[1] > end), _MOST_HELD)

    def _miss(self, end: int, cause: str) -> None:
        if end > self.position:
            self._counts["masked" if cause == NO_DATA else "dropped"] += end - self.position
            start, self.position = self.position, end
            self._unsearched(self._method, start, end, cause)
