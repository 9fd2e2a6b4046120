"""Finds frames by their time in a file of captured packets, which may be missing, damaged or out of order.

The file is cut into fixed pages, which are in order by their median times. A frame is used if it lies within
`REACH` pages of its proper place. That rule is the frame's own, so no read depends on how the stream is cut.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from chirpline import InputError
from chirpline_plugins.sources.recording import files
from chirpline_plugins.sources.recording.timeline import check_gaps

MIN_PAGE_BYTES, MAX_PAGE_BYTES = 1 << 18, 1 << 25
PAGE_TICKS = 32
REACH = 2


@dataclass(frozen=True)
class Labels:
    """What the headers of some frames say."""

    sound: np.ndarray
    """The header is one of this recording's. The other arrays mean nothing where it is not."""
    ticks: np.ndarray
    """Time, in frames."""
    lanes: np.ndarray
    """Which of the frames of one time it is: a thread, or a group of channels."""
    flagged: np.ndarray
    """The recorder marked its samples as invalid."""


class FrameFile:
    """Frames of one size from `offset` on. `label` reads the headers of (frame, byte)."""

    def __init__(
        self,
        path: Path,
        offset: int,
        frame_bytes: int,
        label: Callable[[np.ndarray], Labels],
        counters: Counter[str],
    ) -> None:
        self._path, self._offset, self._frame_bytes, self._label = path, offset, frame_bytes, label
        self._counters = counters
        self._frames, rest = divmod(path.stat().st_size - offset, frame_bytes)
        if not self._frames:
            raise InputError(f"{path} is shorter than its first frame of {frame_bytes} bytes. Copy it again.")
        if rest:
            files.warn_truncated(path, "it ends within a frame")
        self._page_frames, self.lanes = self._scan()
        self._pages = -(-self._frames // self._page_frames)
        self._page = lru_cache(4 * REACH + 4)(self._read_page)
        self._median: Callable[[int], Any] = lru_cache(1024)(self._find_median)
        self._reported_page = -1
        self.first_tick, self.ticks = self._extent()

    def _read(self, first: int, end: int) -> np.ndarray:
        offset = self._offset + first * self._frame_bytes
        return files.read_bytes(self._path, offset, min(end, self._frames) - first, self._frame_bytes)

    def _scan(self) -> tuple[int, np.ndarray]:
        """The frames in a page, and the lanes, from the start of the file."""
        frames, most = (
            max(PAGE_TICKS, MIN_PAGE_BYTES // self._frame_bytes),
            MAX_PAGE_BYTES // self._frame_bytes,
        )
        while True:
            labels = self._label(self._read(0, frames := min(frames, most)))
            lanes, counts = np.unique(labels.lanes[labels.sound], return_counts=True)
            if frames >= min(PAGE_TICKS * len(lanes), most):
                break
            frames = max(2 * frames, PAGE_TICKS * len(lanes))
        if 4 * counts.sum() <= len(labels.sound):
            raise InputError(
                f"{self._path} is malformed: only {counts.sum()} of its first {len(labels.sound)} frames "
                "have headers that agree with the first. Check source.kind, or copy it again."
            )
        # A lane seen once among many is a damaged header.
        return frames, lanes[(counts > 1) | (counts.max() < 8)]

    def _read_page(self, page: int) -> Labels:
        labels = self._label(self._read(page * self._page_frames, (page + 1) * self._page_frames))
        known = labels.sound & np.isin(labels.lanes, self.lanes)
        return Labels(known, labels.ticks, labels.lanes, labels.flagged)

    def _sorted_ticks(self, page: int) -> np.ndarray:
        labels = self._page(page)
        return np.sort(labels.ticks[labels.sound])

    def _find_median(self, page: int) -> float:
        """A page with no sound frame has the time of the one before."""
        if not 0 <= page < self._pages:
            return -np.inf if page < 0 else np.inf
        ticks = next(ticks for earlier in range(page, -1, -1) if len(ticks := self._sorted_ticks(earlier)))
        return int(ticks[len(ticks) // 2])

    def _extent(self) -> tuple[int, int]:
        while not len(self._sorted_ticks(self._pages - 1)):
            self._pages -= 1
        end = self._pages - 1
        whole = end * self._page_frames + int(np.flatnonzero(self._page(end).sound)[-1]) + 1
        if whole < self._frames:
            files.warn_truncated(self._path, f"its last {self._frames - whole} frame(s) have damaged headers")
        # The last page may be so short that one wrong time would be its median.
        medians = [self._median(int(page)) for page in np.linspace(0, max(0, end - 1), 5)]
        if medians != sorted(medians):
            raise InputError(f"{self._path}: its frames go back in time. Split it where a new scan starts.")
        edges = sorted({0, min(1, end), max(0, end - 1), end})
        ticks = np.sort(np.concatenate([self._sorted_ticks(page) for page in edges]))
        first, last = self._outermost(ticks), self._outermost(ticks[::-1])
        check_gaps(self._path, whole, (last - first + 1) * len(self.lanes), "frames")
        return first, last - first + 1

    def _outermost(self, ticks: np.ndarray) -> int:
        """The first of sorted times, passing over a few lone ones that lie far from the rest."""
        head = ticks[: min(4, len(ticks) // 2) + 1]
        jumps = np.flatnonzero(np.abs(np.diff(head)) > len(ticks))
        lone = len(jumps) and len(set(head[: jumps[-1] + 1])) == jumps[-1] + 1
        return int(head[jumps[-1] + 1 if lone else 0])

    def find(self, first: int, end: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Batches of the valid frames with ticks in a range, counted from the file's first.

        Each is their ticks from `first`, their lanes, and their bytes.
        """
        first, end = first + self.first_tick, end + self.first_tick
        page = max(0, bisect_left(range(self._pages), first, key=self._median) - REACH)
        while page < self._pages and (earliest := self._median(page - REACH)) < end:
            labels = self._page(page)
            latest = self._median(page + REACH) if page + REACH < self._pages - 1 else np.inf
            earliest, latest = max(earliest, self.first_tick), min(latest, self.first_tick + self.ticks - 1)
            placed = labels.sound & (labels.ticks >= earliest) & (labels.ticks <= latest)
            self._report(page, int((~placed).sum()), int((placed & labels.flagged).sum()))
            rows = np.flatnonzero(placed & ~labels.flagged & (labels.ticks >= first) & (labels.ticks < end))
            if len(rows):
                base = page * self._page_frames
                frames = self._read(base + int(rows[0]), base + int(rows[-1]) + 1)
                frames = frames if len(frames) == len(rows) else frames[rows - rows[0]]
                yield labels.ticks[rows] - first, labels.lanes[rows], frames
            page += 1

    def first_payloads(self, header_bytes: int, limit: int) -> np.ndarray:
        """(frame, byte): the samples of the valid frames in about the first `limit` bytes."""
        frames = self._read(0, 1 + limit // self._frame_bytes)
        labels = self._page(0)
        return frames[np.flatnonzero((labels.sound & ~labels.flagged)[: len(frames)]), header_bytes:]

    def _report(self, page: int, unusable: int, flagged: int) -> None:
        if page <= self._reported_page:
            return
        self._reported_page = page
        for name, count, cause in (
            (
                "frames_unusable",
                unusable,
                "are damaged, far out of order, or of an input that it lacks at its start",
            ),
            ("frames_invalid", flagged, "are flagged invalid"),
        ):
            if count:
                if not self._counters[name]:
                    files.warn(
                        f"{self._path} has frames that {cause}. They are masked and counted as {name}."
                    )
                self._counters[name] += count
