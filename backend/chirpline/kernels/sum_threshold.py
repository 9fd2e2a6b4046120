"""The flagger's loops, on (channel, time). Each level sums pairs of the last one's blocks.

Two neighbouring blocks are flagged if their sum is too high, and then count as zero. `sign` is -1 if a sum
that is too low counts as well, and otherwise 1.
"""

from typing import Any

import numpy as np

from chirpline.kernels import simd
from chirpline.kernels.simd.jit import inlined, kernel

_CELLS = 2 * simd.LANES  # in a vector
_STRIP_TIMES = 1024


@inlined
def _is_above(total: float, limit: float, sign: float) -> bool:
    return max(total, sign * total) > limit


@inlined
def _raised(highest: Any, totals: Any, sign: float) -> Any:
    return simd.maximum(highest, simd.maximum(totals, totals * sign))


@inlined
def _halve(blocks: Any, count: int, out: Any, limit: float, sign: float) -> bool:
    """Sum pairs of blocks into `out`, and say whether any two neighbours may be above the limit."""
    highest = simd.fill(np.float32(0), _CELLS)
    simd.store(blocks, count, highest)
    for block in range(0, count, _CELLS):
        totals = simd.load(blocks, block, _CELLS) + simd.load(blocks, block + 1, _CELLS)
        highest = _raised(highest, totals, sign)
        even = simd.convert(simd.reinterpret(totals, np.int64), np.int32)
        simd.store(out, block // 2, simd.reinterpret(even, np.float32))
    return simd.any_above(highest, simd.fill(limit, _CELLS))


@kernel
def flag_along_time(
    sigmas: np.ndarray, flags: np.ndarray, threshold: float, sign: float, levels: int
) -> None:
    """`sigmas` is contiguous, and `flags` starts clear."""
    channels, times = sigmas.shape
    sums, cells = np.empty((2, times + _CELLS), np.float32), simd.pointer(sigmas, np.float32)
    for channel in range(channels):
        blocks, halved = simd.pointer(sums[0], np.float32), simd.pointer(sums[1], np.float32)
        count, limit = times, np.float32(threshold)
        for first in range(0, times, _CELLS):
            values = simd.load_first(cells, channel * times + first, _CELLS, times - first)
            simd.store(blocks, first, values)
            if simd.any_above(_raised(values, values, sign), simd.fill(limit, _CELLS)):
                for time in range(first, min(first + _CELLS, times)):
                    if _is_above(blocks[time], limit, sign):
                        flags[channel, time], blocks[time] = True, 0
        for level in range(levels):
            limit = np.float32(threshold * np.sqrt(2 << level))
            if _halve(blocks, count, halved, limit, sign):
                last = blocks[0]
                for block in range(count - 1):
                    total, last = last + blocks[block + 1], blocks[block + 1]
                    if _is_above(total, limit, sign):
                        flags[channel, block << level : (block + 2) << level] = True
                        blocks[block] = blocks[block + 1] = 0
                _halve(blocks, count, halved, limit, sign)
            blocks, halved, count = halved, blocks, (count + 1) // 2
    sums[0, 0] = 0  # numba would otherwise free it after its last mention


@kernel
def flag_along_frequency(
    sigmas: np.ndarray, flags: np.ndarray, threshold: float, sign: float, levels: int
) -> None:
    """Both arrays are contiguous. Rows of `sums` hold a level's blocks, and then the three newest."""
    channels, times = sigmas.shape
    newest = channels // 2 + 1
    memory = np.empty((newest + 3, _STRIP_TIMES), np.float32)
    sums, cells = simd.pointer(memory, np.float32), simd.pointer(sigmas, np.float32)
    taken, zeros = simd.pointer(flags, np.int8), simd.fill(np.float32(0), _CELLS)
    for first in range(0, times, _STRIP_TIMES):
        count, width = channels, min(_STRIP_TIMES, times - first)
        for level in range(levels):
            limit = np.float32(threshold * np.sqrt(2 << level))
            for block in range(count + 2):  # a block is final once it has been tested with the next
                high, low = (newest + block % 3) * _STRIP_TIMES, (newest + (block + 2) % 3) * _STRIP_TIMES
                highest = values = zeros
                for time in range(0, width, _CELLS):
                    if block < count and level:
                        values = simd.load(sums, block * _STRIP_TIMES + time, _CELLS)
                    elif block < count:
                        at, left = block * times + first + time, width - time
                        is_clear = simd.convert(simd.load_first(taken, at, _CELLS, left) ^ 1, np.float32)
                        values = simd.load_first(cells, at, _CELLS, left) * is_clear
                        for line in range(0, _CELLS, 16):
                            simd.prefetch(cells, at + 2 * times + line)
                        simd.prefetch(taken, at + 2 * times)
                    simd.store(sums, high + time, values)
                    highest = _raised(highest, simd.load(sums, low + time, _CELLS) + values, sign)
                if 0 < block < count and simd.any_above(highest, simd.fill(limit, _CELLS)):
                    for time in range(width):
                        if _is_above(sums[low + time] + sums[high + time], limit, sign):
                            flags[(block - 1) << level : (block + 1) << level, first + time] = True
                            sums[low + time] = sums[high + time] = 0
                lowest = (newest + (block + 1) % 3) * _STRIP_TIMES
                for time in range(0, width if block and block % 2 == 0 else 0, _CELLS):
                    totals = simd.load(sums, lowest + time, _CELLS) + simd.load(sums, low + time, _CELLS)
                    simd.store(sums, (block // 2 - 1) * _STRIP_TIMES + time, totals)
            count = (count + 1) // 2
    memory[0, 0] = 0  # as above


@kernel
def run_totals(flags: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each flagged cell, the sum of `values` over the unbroken run of flags in its channel."""
    totals = np.zeros(flags.shape, np.float32)
    for channel in range(len(flags)):
        start, total = 0, 0.0
        for time in range(flags.shape[1] + 1):
            if time < flags.shape[1] and flags[channel, time]:
                total += float(values[channel, time])
            else:
                if start < time:
                    totals[channel, start:time] = total
                start, total = time + 1, 0.0
    return totals
