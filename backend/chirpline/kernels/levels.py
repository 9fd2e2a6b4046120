"""The slow mean and the noise of integrated data. Dumps are float32 (time, element, column).

A column is a channel, or the real or imaginary part of one; `valid` is (time, column).
"""

import numpy as np
from numba import njit

_TILE = 16


@njit(cache=True, fastmath=True, nogil=True)
def mean_and_scatter(dumps: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of an unmasked dump (element, column), and the summed squares about it (column)."""
    times, elements, columns = dumps.shape
    inverse_weight = np.float32(1) / np.maximum(valid.sum(axis=0), np.float32(1e-20))
    mean = np.empty((elements, columns), np.float32)
    scatter = np.zeros(columns)
    total = np.empty(columns)
    for element in range(elements):
        total[:] = 0
        for time in range(times):
            for column in range(columns):
                total[column] += dumps[time, element, column]
        for column in range(columns):
            mean[element, column] = total[column] * inverse_weight[column]
        for time in range(times):
            for column in range(columns):
                rest = np.float64(dumps[time, element, column] - valid[time, column] * mean[element, column])
                scatter[column] += rest * rest
    return mean, scatter


@njit(cache=True, nogil=True)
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
        for sweep in range(count):  # an odd-even sort has no branches, so it runs across columns at once
            for row in range(sweep % 2, count - 1, 2):
                upper, lower = rows[row], rows[row + 1]
                for column in range(columns):
                    first, second = upper[column], lower[column]
                    upper[column] = first if first < second else second
                    lower[column] = second if first < second else first
        for column in range(columns):
            n = counts[column]
            if n > 0:
                median[element, column] = (rows[(n - 1) // 2, column] + rows[n // 2, column]) / 2
    return median


@njit(cache=True, fastmath=True, nogil=True)
def normalise_and_turn(
    dumps: np.ndarray, valid: np.ndarray, mean: np.ndarray, scale: np.ndarray, out: np.ndarray, start: int
) -> None:
    """out[element, column, start + time] = (dumps - valid * mean) * scale."""
    times, elements, columns = dumps.shape
    rest = np.empty((_TILE, columns), np.float32)
    for element in range(elements):
        for first in range(0, times, _TILE):
            length = min(_TILE, times - first)
            for time in range(length):
                source, shares = dumps[first + time, element], valid[first + time]
                for column in range(columns):
                    rest[time, column] = (source[column] - shares[column] * mean[element, column]) * scale[
                        column
                    ]
            for column in range(columns):
                target = out[element, column, start + first : start + first + length]
                for time in range(length):
                    target[time] = rest[time, column]
