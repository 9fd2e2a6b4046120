"""The flagger's loops, on (channel, time). Each level sums pairs of the last one's blocks.

Two neighbouring blocks are flagged if their sum is too high, and then count as zero. `sign` is -1 if a sum
that is too low counts as well, and otherwise 1.
"""

import numpy as np

from chirpline.kernels.simd.jit import inlined, kernel

_STRIP_TIMES = 1024


@inlined
def _is_above(total: float, limit: float, sign: float) -> bool:
    return max(total, sign * total) > limit


@kernel(fastmath=True)
def _halve(blocks: np.ndarray, out: np.ndarray, limit: float, sign: float) -> bool:
    """Sum pairs of blocks into `out`, and say whether any two neighbours are above the limit."""
    pairs, above = (len(blocks) - 1) // 2, np.int32(0)
    for pair in range(pairs):
        middle = blocks[np.uint64(2 * pair + 1)]
        out[pair] = total = blocks[np.uint64(2 * pair)] + middle
        above |= _is_above(total, limit, sign) | _is_above(
            middle + blocks[np.uint64(2 * pair + 2)], limit, sign
        )
    out[pairs] = blocks[2 * pairs :].sum()
    return above != 0 or _is_above(out[pairs], limit, sign)


@kernel(fastmath=True)
def flag_along_time(
    sigmas: np.ndarray, flags: np.ndarray, threshold: float, sign: float, levels: int
) -> None:
    sums, limit = np.empty((levels + 1, sigmas.shape[1]), np.float32), np.float32(threshold)
    for channel in range(len(sigmas) if sigmas.size else 0):
        own, row, blocks = flags[channel], sigmas[channel], sums[0]
        for time in range(len(row)):
            own[time] = _is_above(row[time], limit, sign)
            blocks[time] = np.float32(0) if own[time] else row[time]
        for level in range(levels):
            wider, halved = (
                np.float32(threshold * (2 << level) ** 0.5),
                sums[level + 1, : (len(blocks) + 1) // 2],
            )
            if _halve(blocks, halved, wider, sign):
                later, last = blocks[1:], blocks[0]
                for block in range(len(later)):
                    total, last = last + later[block], later[block]
                    if _is_above(total, wider, sign):
                        own[block << level : (block + 2) << level] = True
                        blocks[block] = later[block] = 0
                _halve(blocks, halved, wider, sign)
            blocks = halved


@kernel(fastmath=True)
def flag_along_frequency(
    sigmas: np.ndarray, flags: np.ndarray, threshold: float, sign: float, levels: int
) -> None:
    channels, times = sigmas.shape
    sums, pair = (
        np.empty((channels // 2 + 1, _STRIP_TIMES), np.float32),
        np.empty((3, _STRIP_TIMES), np.float32),
    )
    for first in range(0, times, _STRIP_TIMES):
        count, width = channels, min(_STRIP_TIMES, times - first)
        for level in range(levels):
            limit = np.float32(threshold * (2 << level) ** 0.5)
            for block in range(count + 2):  # a block is final once it has been tested with the next
                high, low, lowest = pair[block % 3], pair[(block + 2) % 3], pair[(block + 1) % 3]
                if block >= count:
                    high[:width] = 0
                elif level:
                    for time in range(width):
                        high[time] = sums[block, time]
                else:
                    own, row = flags[block, first:], sigmas[block, first:]
                    for time in range(width):
                        high[time] = row[time] * (not own[time])
                above = np.int32(0)
                for time in range(width if 0 < block < count else 0):
                    above |= _is_above(low[time] + high[time], limit, sign)
                for time in range(width if above else 0):
                    if _is_above(low[time] + high[time], limit, sign):
                        flags[(block - 1) << level : (block + 1) << level, first + time] = True
                        low[time] = high[time] = 0
                for time in range(width if block and block % 2 == 0 else 0):
                    sums[block // 2 - 1, time] = lowest[time] + low[time]
            count = (count + 1) // 2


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
