"""The slow mean and the noise of integrated data. Dumps are float32 (element, time, column).

A column is a channel, or the real or imaginary part of one; `valid` is (time, column), and may
have a single time that stands for all.
"""

from typing import Any

import numpy as np

from chirpline.kernels import simd
from chirpline.kernels.simd import LANES
from chirpline.kernels.simd.jit import inlined, kernel

_LEAST_WEIGHT = 1e-6


@kernel(fastmath=True)
def store(dumps: np.ndarray, out: np.ndarray, start: int) -> None:
    """Copy (time, element, column) into `out`, from the time `start` on."""
    times, elements, columns = dumps.shape
    for element in range(elements):
        for time in range(times):
            source, target = dumps[time, element], out[element, start + time]
            for column in range(columns):
                target[column] = source[column]


@kernel(fastmath=True)
def mean_and_scatter(dumps: np.ndarray, valid: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, ...]:
    """The mean of an unmasked dump (element, column), then for each column the summed squares about it, the
    summed shares, and the number of dumps. `kept` (piece, column) leaves out equal pieces of time."""
    elements, times, columns = dumps.shape
    mean, shares = np.zeros((elements, columns), np.float32), np.empty(columns, np.float32)
    scatter, weight, count, total = np.zeros(columns), np.zeros(columns), np.zeros(columns), np.empty(columns)
    step = times // len(kept)
    for element in range(elements):
        total[:] = 0
        for is_second in (False, True):
            for time in range(len(kept) * step):
                if len(valid) > 1 or time % step == 0:
                    given, is_kept, run = (
                        valid[time % len(valid)],
                        kept[time // step],
                        step if len(valid) == 1 else 1,
                    )
                    for column in range(columns):
                        shares[column] = given[column] * is_kept[column]
                    for column in range(columns if element == 0 and not is_second else 0):
                        weight[column] += shares[column] * run
                        count[column] += (shares[column] > 0) * run
                row, level = dumps[element, time], mean[element]
                for column in range(columns if is_second else 0):
                    rest = np.float64(row[column] - shares[column] * level[column])
                    scatter[column] += rest * rest if shares[column] > 0 else 0
                for column in range(0 if is_second else columns):
                    total[column] += row[column] if shares[column] > 0 else 0
            for column in range(columns):
                mean[element, column] = (
                    total[column] / weight[column] if weight[column] > _LEAST_WEIGHT else 0
                )
    return mean, scatter, weight, count


@kernel(fastmath=True)
def group_sums(rows: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """`np.add.reduceat(rows, starts)` for contiguous rows, many times as fast."""
    sums, group = np.zeros((len(starts), rows.shape[1]), np.float32), 0
    for index in range(len(rows)):
        group += group + 1 < len(starts) and index == starts[group + 1]
        row, total = rows[index], sums[group]
        for column in range(len(row)):
            total[column] += row[column]
    return sums


@kernel(fastmath=True)
def sum_pairs(rows: np.ndarray, gain: float) -> np.ndarray:
    """`gain` times the sums of neighbouring columns; an odd one at the end is dropped."""
    out = np.empty((len(rows), rows.shape[1] // 2), np.float32)
    for index in range(len(rows)):
        row, half = rows[index], out[index]
        for column in range(len(half)):
            half[column] = (row[np.uint64(2 * column)] + row[np.uint64(2 * column + 1)]) * np.float32(gain)
    return out


@kernel(fastmath=True)
def power_and_band_sums(data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of (element, channel, part, time): summed squares (channel, time), and sums (element, part, time)."""
    elements, channels, parts, times = data.shape
    power, sums = np.zeros((channels, times), np.float32), np.zeros((elements, parts, times), np.float32)
    for element in range(elements):
        for channel in range(channels):
            for part in range(parts):
                row, squares, total = data[element, channel, part], power[channel], sums[element, part]
                for time in range(times):
                    squares[time] += row[time] * row[time]
                    total[time] += row[time]
    return power, sums


@kernel(fastmath=True)
def scale_cells(data: np.ndarray, channels: np.ndarray, times: np.ndarray, factors: np.ndarray) -> None:
    """Multiply some cells of (element, channel, part, time), each by its own factor."""
    for element in range(len(data)):
        for part in range(data.shape[2]):
            for cell in range(len(factors)):
                data[element, channels[cell], part, times[cell]] *= factors[cell]


@inlined
def _sort_columns(rows: np.ndarray) -> None:
    """An odd-even sort has no branches, so it runs across columns at once."""
    for sweep in range(len(rows)):
        for row in range(sweep % 2, len(rows) - 1, 2):
            upper, lower = rows[row], rows[row + 1]
            for column in range(len(upper)):
                first, second = upper[column], lower[column]
                upper[column] = first if first < second else second
                lower[column] = second if first < second else first


@kernel
def quantile_of_stretches(values: np.ndarray, present: np.ndarray, length: int, share: float) -> np.ndarray:
    """For each column of (row, column), a quantile of its means over `length` rows, or zero.

    The last stretch takes the rows that are left over, and one that is half absent has no say.
    """
    stretches, columns = len(values) // length, values.shape[1]
    means, counts = np.zeros((stretches, columns), np.float32), np.zeros((stretches, columns), np.float32)
    for row in range(len(values)):
        total, count = means[min(row // length, stretches - 1)], counts[min(row // length, stretches - 1)]
        for column in range(columns):
            total[column] += values[row, column] * present[row, column]
            count[column] += present[row, column]
    filled, out = np.zeros(columns, np.int64), np.zeros(columns, np.float32)
    for row in range(stretches):
        for column in range(columns):
            is_filled = counts[row, column] > length / 2
            means[row, column] = means[row, column] / counts[row, column] if is_filled else np.inf
            filled[column] += is_filled
    _sort_columns(means)
    for column in range(columns):
        out[column] = means[int(filled[column] * share), column] if filled[column] else 0
    return out


@kernel
def median_of_present(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The median along the first axis of (n, element, column), over the `present` (n, column); else zero."""
    count, elements, columns = values.shape
    counts = present.astype(np.int64).sum(axis=0)
    median = np.zeros((elements, columns), np.float32)
    rows = np.empty((count, columns), np.float32)
    for element in range(elements):
        for row in range(count):
            for column in range(columns):
                rows[row, column] = values[row, element, column] if present[row, column] else np.inf
        _sort_columns(rows)
        for column in range(columns):
            n = counts[column]
            if n > 0:
                median[element, column] = (rows[(n - 1) // 2, column] + rows[n // 2, column]) / 2
    return median


@kernel
def normalise_and_turn(
    dumps: Any, valid: Any, first: int, stop: int, mean: Any, scale: Any, out: Any, start: int
) -> None:
    """out[element, column, start + time - first] = (dumps - valid * mean) * scale, from `first` to `stop`.

    All arrays are contiguous, and `dumps` may be int16.
    """
    elements, times, columns = dumps.shape
    pitch, square = out.shape[2], np.empty(LANES * LANES, np.float32)
    source, shares = simd.pointer(dumps, dumps), simd.pointer(valid, np.float32)
    means, scales = simd.pointer(mean, np.float32), simd.pointer(scale, np.float32)
    target, staged = simd.pointer(out, np.float32), simd.pointer(square, np.float32)
    valid_pitch = columns if len(valid) > 1 else 0
    tiled = columns if min(columns, stop - first) >= LANES else 0
    for element in range(elements):
        # The last tile either way overlaps the one before, so that every tile is whole.
        for left in range(0, tiled, LANES):
            column = min(left, columns - LANES)
            level = simd.load(means, element * columns + column, LANES)
            gain = simd.load(scales, column, LANES)
            for top in range(first, stop, LANES):
                time = min(top, stop - LANES)
                to = (element * columns + column) * pitch + start + time - first
                for row in range(LANES):
                    at = (time + row) * columns + column
                    dump = simd.convert(simd.load(source, element * times * columns + at, LANES), np.float32)
                    share = simd.load(shares, (time + row) * valid_pitch + column, LANES)
                    simd.store(staged, row * LANES, (dump - share * level) * gain)
                    simd.prefetch(
                        source, (element + 1) * times * columns + left * times + (time + row) * LANES
                    )
                    simd.prefetch(target, to + (LANES + row) * pitch + LANES - 1)
                simd.transpose(staged, 0, LANES, target, to, pitch)
        for column in range(tiled, columns):
            for time in range(first, stop):
                rest = dumps[element, time, column] - valid[time % len(valid), column] * mean[element, column]
                out[element, column, start + time - first] = rest * scale[column]
    square[0] = 0  # numba would otherwise free it after its last mention
