"""The base of the voltage files that are a series of headers, each with a block of samples after it."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from chirpline_plugins.formats import bits
from chirpline_plugins.formats.headers import assume
from chirpline_plugins.sources.recording import files
from chirpline_plugins.sources.recording.timeline import Part, spans

TARGET_RMS = 16.0
"""What samples of more than 8 bits are scaled to."""
_PROBES, _PROBE_BYTES = 17, 1 << 16
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class BlockFile(Part):
    """A format sets the three lists, with an item for each block."""

    counters: Counter[str]
    extents: list[tuple[int, int]]
    """Where its samples start in the file, and how many bytes they take."""
    firsts: list[int]
    """The place of its first sample among the file's."""
    lengths: list[int]
    """How many samples it holds."""
    scale = 1.0

    def in_order(self, times: Sequence[int], key: str) -> list[int]:
        """Which blocks to read. The others repeat a time, or are left over from another one."""
        kept: list[int] = []
        if len(times) > 1 and len(set(times)) == 1:
            assume(f"{key} never changes, so the blocks of a file are taken to follow each other.")
            kept = list(range(len(times)))
        else:
            for block, time in enumerate(times):
                last, after = times[kept[-1]] if kept else -math.inf, times[block + 1 : block + 3]
                if time > last and not (len(after) == 2 and last < after[0] < after[1] < time):
                    kept.append(block)
        self.passed_over = len(times) - len(kept)
        if self.passed_over:
            files.warn(
                f"{self.path}: by {key}, {self.passed_over} of its {len(times)} blocks are repeated or "
                "out of order. They are skipped and counted as blocks_unusable. Split it if it has two scans."
            )
        return kept

    def blocks(self, first: int, samples: int) -> Iterator[tuple[int, int, int, int]]:
        """The blocks that hold a span: each one's offset, its own first sample, and a start and end."""
        if self.passed_over and first + samples >= self.samples:  # so that only one time shard counts them
            self.counters["blocks_unusable"] += self.passed_over
            self.passed_over = 0
        for block, own_first, start, end in spans(self.firsts, self.lengths.__getitem__, first, samples):
            yield self.extents[block][0], own_first, start, end

    def valid(self, out: np.ndarray, filled: Sequence[slice]) -> np.ndarray | None:
        """The mask of what `bits.voltages` gave, at the times that blocks `filled`."""
        mask = None
        if sum(span.stop - span.start for span in filled) < out.shape[1]:
            mask = np.zeros((1, out.shape[1], 1, 1, 1), bool)
            for span in filled:
                mask[:, span] = True
        is_wide = self.coding.bits > 8
        if (is_wide or (self.coding.bits, self.coding.kind) == (8, "unsigned")) and out.min() == bits.LOST:
            # At 8 bits the mark is also the lowest level, which one part of a sample may well reach.
            held = (np.logical_and if is_wide else np.logical_or)(
                out[..., :1] != bits.LOST, out[..., -1:] != bits.LOST
            )
            return held if mask is None else held & mask
        return mask

    def first_bytes(self, limit: int) -> np.ndarray:
        return files.read_bytes(self.path, self.extents[0][0], min(limit, self.extents[0][1]))

    @cached_property
    def typical_rms(self) -> float | None:
        """Of wide samples, from unevenly spaced places, so that no burst, gap or one channel sets it."""
        if self.coding.bits <= 8:
            return None
        levels, item = [], self.coding.bits // 8
        for probe in range(_PROBES):
            block, share = divmod(probe * _GOLDEN_RATIO % 1 * len(self.extents), 1)
            offset, size = self.extents[int(block)]
            offset += int(share * max(0, size - _PROBE_BYTES)) // item * item
            values = bits.wide_values(
                files.read_bytes(self.path, offset, min(size, _PROBE_BYTES)), self.coding
            )
            if len(values := values[np.isfinite(values) & (values != 0)]):
                levels.append(math.sqrt(np.mean(values.astype(np.float64) ** 2)))
        return min(max(float(np.median(levels)), 1e-30), 1e30) if levels else None


def share_scale(track: Sequence[Part]) -> None:
    """Give the files of one antenna one scale, so that its level does not step between them."""
    own = [part for part in track if isinstance(part, BlockFile)]
    rms = next(filter(None, (part.typical_rms for part in own)), TARGET_RMS)
    for part in own:
        part.scale = TARGET_RMS / rms
