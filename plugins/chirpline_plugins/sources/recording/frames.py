"""Finds frames by their time in a file of captured packets, which may be missing, damaged or out of order.

The file is cut into fixed pages. Their median times are a clock, which passes over pages that have no valid
frame or are out of order. A frame is used if it lies within `REACH` pages of its proper place by that clock.
That rule is the frame's own, so no read depends on how the stream is cut.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from chirpline import InputError
from chirpline_plugins.sources.recording import files
from chirpline_plugins.sources.recording.timeline import MAX_SPAN_PER_DATA, check_gaps

MIN_PAGE_BYTES, MAX_PAGE_BYTES = 1 << 18, 1 << 25
PAGE_TICKS = 32
REACH = 2
_NEIGHBOURS = 3
"""The pages on each side with which a page must be in order, and so the longest run of stale ones."""
_PROBES = 5
_CAUSES = {
    "frames_unusable": "are damaged, far out of order, or of an input that it seldom has",
    "frames_invalid": "are flagged invalid, or only fill",
    "frames_repeated": "repeat earlier ones",
}


@dataclass(frozen=True)
class Labels:
    """What the headers of some frames say."""

    sound: np.ndarray
    """The header is one of this recording's. Ticks and lanes mean nothing where it is not."""
    ticks: np.ndarray
    """Time, in frames."""
    lanes: np.ndarray
    """Which of the frames of one time it is: a thread, or a group of channels."""
    flagged: np.ndarray
    """The recorder marked it as invalid, or wrote it only to fill a gap. Its time may be anything."""
    unread: np.ndarray
    """It is of a lane that was not asked for. Such a frame is neither sound nor flagged."""

    @property
    def valid(self) -> np.ndarray:
        return self.sound & ~self.flagged


class FrameFile:
    """Frames of one size from `offset` on. `label` reads the headers of (frame, byte).

    `lead` is how many frames come before the first that is known to be valid.
    """

    def __init__(
        self,
        path: Path,
        offset: int,
        frame_bytes: int,
        label: Callable[[np.ndarray], Labels],
        counters: Counter[str],
        lead: int = 0,
    ) -> None:
        self._path, self._offset, self._frame_bytes, self._label = path, offset, frame_bytes, label
        self._counters, self._lead = counters, lead
        self._frames, rest = divmod(path.stat().st_size - offset, frame_bytes)
        if self._frames <= lead:
            raise InputError(f"{path} is shorter than its first frame of {frame_bytes} bytes. Copy it again.")
        if rest:
            files.warn_truncated(path, "it ends within a frame")
        self._page_frames, self.lanes, unread_lanes = self._scan()
        self._pages = -(-self._frames // self._page_frames)
        self._page = lru_cache(32)(self._read_page)
        self._median = lru_cache(1024)(self._find_median)
        self._keeps_time = lru_cache(1024)(self._is_in_order)
        # These two grow only with the file's faults, and spare each read a walk over a long one.
        self._empty: set[int] = set()
        self._borrowed: dict[tuple[int, int], float] = {}
        self._counted_page, self._counted_tick = -1, -np.inf
        self.first_tick, self.ticks = self._extent(len(self.lanes) + unread_lanes)

    def _read(self, first: int, end: int) -> np.ndarray:
        offset = self._offset + first * self._frame_bytes
        return files.read_bytes(self._path, offset, min(end, self._frames) - first, self._frame_bytes)

    def _scan(self) -> tuple[int, np.ndarray, int]:
        """The frames in a page; and, from a few places in the file, its lanes and how many are not read."""
        frames = max(PAGE_TICKS, MIN_PAGE_BYTES // self._frame_bytes)
        most = MAX_PAGE_BYTES // self._frame_bytes
        while True:
            labels = self._label(self._read(self._lead, self._lead + (frames := min(frames, most))))
            needed = PAGE_TICKS * len(np.unique(labels.lanes[labels.sound | labels.unread]))
            if frames >= min(needed, most):
                break
            frames = max(2 * frames, needed)
        if 4 * (known := (labels.sound | labels.flagged | labels.unread).sum()) <= len(labels.sound):
            raise InputError(
                f"{self._path} is malformed: only {known} of its first {len(labels.sound)} frames "
                "have headers that agree with the first. Check source.kind, or copy it again."
            )
        pages = np.unique(np.linspace(0, (self._frames - self._lead - 1) // frames, _PROBES).astype(int))
        lanes = []
        for first in (self._lead + pages * frames).tolist():
            own = labels if first == self._lead else self._label(self._read(first, first + frames))
            # An input that is flagged throughout still has its place, if its frames keep time.
            ticks = own.ticks[own.valid]
            timely = (
                abs(own.ticks - ticks[len(ticks) // 2]) <= frames if len(ticks) else not labels.valid.any()
            )
            lanes.append(own.lanes[own.valid | own.sound & timely])
        seen, counts = np.unique(np.concatenate(lanes), return_counts=True)
        # A lane seen once among many is a damaged header.
        common = (counts > 1) | (counts.max(initial=0) < 8)
        return frames, seen[common], len(np.unique(labels.lanes[labels.unread]))

    def _read_page(self, page: int) -> Labels:
        labels = self._label(self._read(page * self._page_frames, (page + 1) * self._page_frames))
        return replace(labels, sound=labels.sound & np.isin(labels.lanes, self.lanes))

    def _find_median(self, page: int) -> float:
        """NaN if the page has no valid frame."""
        if not 0 <= page < self._pages or page in self._empty:
            return np.nan
        ticks = np.sort((labels := self._page(page)).ticks[labels.valid])
        if not len(ticks):
            self._empty.add(page)
        return float(ticks[len(ticks) // 2]) if len(ticks) else np.nan

    def _is_in_order(self, page: int) -> bool:
        own = self._median(page)
        return not np.isnan(own) and not any(
            self._median(page - away) > own or self._median(page + away) < own
            for away in range(1, _NEIGHBOURS + 1)
        )

    def _clock(self, page: int, step: int) -> float:
        """The time of a page, or else of the nearest before (`step` -1) or after (1) that keeps time."""
        at = page
        while 0 <= at < self._pages and (at, step) not in self._borrowed and not self._keeps_time(at):
            at += step
        own = -np.inf if at < 0 else np.inf if at >= self._pages else self._median(at)
        time = self._borrowed.get((at, step), own)
        self._borrowed.update({(passed, step): time for passed in range(page, at, step)})
        return time

    def _extent(self, lanes: int) -> tuple[int, int]:
        """The first tick, and how many the file spans."""
        if not len(self.lanes):
            raise InputError(f"{self._path} has no frames of the inputs that are asked for. Check [source].")
        pages = range(self._pages)
        end = next((page for page in reversed(pages) if self._page(page).sound.any()), 0)
        self._pages, last = end + 1, self._page(end)
        whole = end * self._page_frames + len(np.trim_zeros(last.sound | last.flagged | last.unread, "b"))
        if whole < self._frames:
            files.warn_truncated(self._path, f"its last {self._frames - whole} frame(s) cannot be read")
        times = [self._clock(int(page), -1) for page in np.linspace(0, end, _PROBES)]
        if times != sorted(times):
            raise InputError(f"{self._path}: its frames go back in time. Split it where a new scan starts.")
        head = next((page for page in pages if self._page(page).valid.any()), end)
        tail = next((page for page in reversed(pages[head : end + 1]) if self._page(page).valid.any()), end)
        edges = [self._page(page) for page in {0, head, min(head + 1, end), max(0, tail - 1), tail, end}]
        timed = np.concatenate([labels.ticks[labels.sound] for labels in edges])
        ticks = np.sort(np.concatenate([labels.ticks[labels.valid] for labels in edges]))
        ticks = ticks if len(ticks) else np.sort(timed)
        # A few frames may be left over from a recording of long ago.
        near = abs(ticks - ticks[len(ticks) // 2]) <= MAX_SPAN_PER_DATA * whole // lanes
        ticks = ticks[near] if near.mean() > 0.6 else ticks
        first, last_tick = self._outermost(ticks), self._outermost(ticks[::-1])
        # Flagged frames at each end count too, as far as their times fit their places.
        flagged = np.concatenate([labels.ticks[labels.sound & labels.flagged] for labels in edges])
        before, after = ((count + 1) * self._page_frames for count in (head, end - tail))
        flagged = flagged[(flagged >= first - before) & (flagged <= last_tick + after)]
        first, last_tick = int(flagged.min(initial=first)), int(flagged.max(initial=last_tick))
        check_gaps(self._path, whole, (last_tick - first + 1) * lanes, "frames")
        return first, last_tick - first + 1

    def _outermost(self, ticks: np.ndarray) -> int:
        """The first of sorted times, passing over a few lone ones that lie far from the rest."""
        head = ticks[: min(4, len(ticks) // 2) + 1]
        jumps = np.flatnonzero(np.abs(np.diff(head)) > len(ticks))
        lone = len(jumps) and len(set(head[: jumps[-1] + 1])) == jumps[-1] + 1
        return int(head[jumps[-1] + 1 if lone else 0])

    def _placed(self, page: int) -> np.ndarray:
        """Which of a page's frames are valid, and near their proper places."""
        labels = self._page(page)
        earliest = max(self._clock(page - REACH, -1), self.first_tick)
        # The last page may be so short that one wrong time would be its median.
        latest = self._clock(page + REACH, 1) if page + REACH < self._pages - 1 else np.inf
        latest = min(latest, self.first_tick + self.ticks - 1)
        placed = labels.valid & (labels.ticks >= earliest) & (labels.ticks <= latest)
        if page > self._counted_page:
            self._counted_page, flagged = page, labels.sound & labels.flagged
            self._count("frames_invalid", flagged)
            self._count("frames_unusable", ~(placed | flagged | labels.unread))
        return placed

    def find(self, first: int, end: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Batches of the valid frames with ticks in a range, counted from the file's first.

        Each is their ticks from `first`, their lanes, and their bytes. Of repeated frames the first is given.
        """
        first, end = first + self.first_tick, end + self.first_tick
        given = np.zeros((end - first) * len(self.lanes), bool)
        start = bisect_left(range(self._pages), float(first), key=lambda page: self._clock(page, 1))
        for page in range(max(0, start - REACH), self._pages):
            if self._clock(page - REACH, -1) >= end:
                break
            if page in self._empty and page <= self._counted_page:
                continue
            labels = self._page(page)
            rows = np.flatnonzero(self._placed(page) & (labels.ticks >= first) & (labels.ticks < end))
            ticks = labels.ticks[rows]
            places = (ticks - first) * len(self.lanes) + self.lanes.searchsorted(labels.lanes[rows])
            is_new = np.zeros(len(rows), bool)
            is_new[np.unique(places, return_index=True)[1]] = True
            is_new &= ~given[places]
            given[places] = True
            self._count("frames_repeated", ~is_new & (ticks >= self._counted_tick))
            if len(rows := rows[is_new]):
                base = page * self._page_frames
                frames = self._read(base + int(rows[0]), base + int(rows[-1]) + 1)
                frames = frames if len(frames) == len(rows) else frames[rows - rows[0]]
                yield labels.ticks[rows] - first, labels.lanes[rows], frames
        self._counted_tick = max(self._counted_tick, end)

    def first_frames(self, limit: int = MAX_PAGE_BYTES) -> np.ndarray:
        """(frame, byte): about `limit` bytes of the first valid frames, and at most a page."""
        frames = self._read(self._lead, self._lead + min(self._page_frames, 1 + limit // self._frame_bytes))
        return frames[self._label(frames).valid]

    def _count(self, name: str, frames: np.ndarray) -> None:
        if count := int(np.count_nonzero(frames)):
            if not self._counters[name]:
                files.warn(
                    f"{self._path} has frames that {_CAUSES[name]}. They are skipped and counted as {name}."
                )
            self._counters[name] += count
