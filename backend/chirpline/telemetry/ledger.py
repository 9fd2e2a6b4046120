"""Accounts for every sample of the source, for one method: searched, masked or dropped."""

import math
from bisect import bisect_left, insort
from collections import Counter, deque
from collections.abc import Callable
from typing import Any

import numpy as np

from chirpline.core.block import Block
from chirpline.core.stream import Stream
from chirpline.telemetry.snapshot import Samples

MASKED, NO_DATA, SET_ASIDE, WORKER_LOST = "masked", "no data", "set aside", "worker lost"
TOO_MANY_PEAKS, STEERED = "too many peaks", "steered"
_MOST_HELD = 10_000
_FLAG_SPANS = 32

Span = tuple[int, int, int]
"""Start and end in samples of the source, and how many of them were valid, or flagged."""
Gap = tuple[int, int, str]
"""Start and end in samples of the source, and why they were not searched."""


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


def flag_spans(
    shares: np.ndarray, first_sample: int, samples_per_row: int, sample_rate_hz: float, source: Stream
) -> tuple[list[Span], list[Gap]]:
    """Flagged shares (time, channel) as a few spans that are partly flagged, and those that are wholly so."""
    shares = shares if shares.strides[1] else shares[:, :1]  # a broadcast axis need not be read
    share = np.nan_to_num(np.einsum("tc->t", shares, dtype=np.float32, casting="same_kind") / shares.shape[1])
    rows, is_whole = np.arange(len(share) + 1), share >= 1
    bounds = np.array(_source_samples(first_sample + rows * samples_per_row, sample_rate_hz, source))
    whole_edges = np.flatnonzero(np.diff(is_whole, prepend=False, append=False))
    edges = np.union1d(whole_edges, np.arange(_FLAG_SPANS + 1) * len(share) // _FLAG_SPANS)
    # Rounding the running sum keeps flags that are each less than a sample.
    running = np.rint(np.cumsum(np.r_[0, share * ~is_whole * np.diff(bounds)])).astype(np.int64)
    partly = np.column_stack([bounds[edges[:-1]], bounds[edges[1:]], np.diff(running[edges])]).tolist()
    wholly = bounds[whole_edges].reshape(-1, 2).tolist()
    return (
        [(start, end, flagged) for start, end, flagged in partly if flagged],
        [(start, end, MASKED) for start, end in wholly if start < end],
    )


def gap_between(start_s: float, end_s: float, cause: str, source: Stream) -> Gap:
    """Even an instant takes one sample, and one just outside the stream takes the nearest."""
    last = math.inf if source.samples is None else source.samples
    start = math.floor(min(max(start_s * source.sample_rate_hz + 1e-6, 0), last - 1))
    return start, math.ceil(min(max(end_s * source.sample_rate_hz - 1e-6, start + 1), last)), cause


def _source_samples(samples: np.ndarray, sample_rate_hz: float, source: Stream) -> list[int]:
    scaled = np.rint(samples * (source.sample_rate_hz / sample_rate_hz)).astype(np.int64)
    return scaled.clip(0, source.samples).tolist()


class Ledger:
    """A span counts only once its candidates are with the sinks, so no count is ever taken back."""

    def __init__(self, method: str, unsearched: Callable[[str, int, int, str], None]) -> None:
        self._method, self._unsearched = method, unsearched
        self.position = 0
        """Everything before this sample has been counted."""
        self.end = 1 << 62
        """Where a live stream ended. What follows is only the padding of its last block."""
        self._counts: Counter[str] = Counter()
        self._held: list[Span] = []
        self._causes: deque[Gap] = deque(maxlen=_MOST_HELD)
        self._flagged: list[Span] = []
        self._left_out: list[Gap] = []
        """What the search has said of spans that are not counted yet. Both are sorted."""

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
        at = bisect_left(self._held, (start,))
        last = self._held[at - 1] if at and len(self._held) >= _MOST_HELD else None
        if last and last[1] == start:  # a watermark that never moves must not fill the memory
            self._held[at - 1] = last[0], end, last[2] + valid
        else:
            self._held.insert(at, (start, end, valid))

    def flag(self, start: int, end: int, flagged: int) -> None:
        """The search has flagged some of the valid samples of a span."""
        if len(self._flagged) >= _MOST_HELD:
            last = self._flagged.pop()
            start, end, flagged = min(start, last[0]), max(end, last[1]), flagged + last[2]
        insort(self._flagged, (start, end, flagged))

    def leave_out(self, start: int, end: int, cause: str) -> None:
        """The search has taken a span, but has flagged it wholly or will not report all of its pulses."""
        if len(self._left_out) >= _MOST_HELD:
            last = self._left_out.pop()
            start, end = min(start, last[0]), max(end, last[1])
        insort(self._left_out, (start, end, cause))

    def explain(self, start: int, end: int, cause: str) -> None:
        """Why a span will not reach the search."""
        if self._causes and self._causes[-1][1:] == (start, cause):
            start = self._causes.pop()[0]
        self._causes.append((start, end, cause))

    def commit(self, sample: float) -> None:
        while self._held and self._held[0][1] <= sample:
            start, end, valid = span = self._held.pop(0)
            self.close(start, WORKER_LOST)
            if not valid:
                self._miss(end, MASKED)
            for gap_start, gap_end, cause in _reaching(self._left_out, self.position, end):
                self._count(gap_start, span)
                self._miss(min(gap_end, end), cause)
            self._count(end, span)

    def forget(self) -> None:
        self._held.clear()
        self._flagged.clear()
        self._left_out.clear()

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

    def _count(self, end: int, span: Span) -> None:
        """Count up to `end` within a span that the search took."""
        if (start := self.position) < (end := min(end, self.end)):
            flagged = sum(_part(flag, start, end) for flag in _reaching(self._flagged, start, end))
            taken = span[0], min(span[1], self.end), span[2]
            searched = min(max(0, _part(taken, start, end) - flagged), end - start)
            self._counts.update(searched=searched, masked=end - start - searched)
            self.position = end

    def _miss(self, end: int, cause: str) -> None:
        if (end := min(end, self.end)) > self.position:
            self._counts["masked" if cause in (MASKED, NO_DATA) else "dropped"] += end - self.position
            start, self.position = self.position, end
            self._unsearched(self._method, start, end, cause)


def _reaching(spans: list[Any], start: int, end: int) -> list[Any]:
    """The sorted spans that begin before `end`. Those at the front that are over by `start` are removed."""
    del spans[: next((at for at, span in enumerate(spans) if span[1] > start), len(spans))]
    return spans[: bisect_left(spans, (end,))]


def _part(span: Span, start: int, end: int) -> int:
    """How much of a span's count lies between two samples. Adjoining parts add up exactly."""
    first, last, count = span
    before, until = (count * (min(max(at, first), last) - first) // (last - first) for at in (start, end))
    return until - before
