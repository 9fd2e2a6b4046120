"""The compiled loops over packets. Importing this compiles them, so that no packet waits for that."""

import numba
import numpy as np
from numba import types

_PLACES = types.int64[:, :]
_VOLTAGES = types.Array(types.int16, 4, "A", readonly=True)
_BLOCK, _PRESENT, _FLAGS = types.int16[:, :, :, ::1], types.bool_[:, :, :, ::1], types.bool_[::1]


@numba.njit((_PLACES, types.int64, types.int64, types.int64), cache=True, nogil=True)
def follow(places: np.ndarray, samples: int, end: int, slack: int) -> np.ndarray:
    """Which packets carry on a stream that has come to `end`, with no gap of more than `slack`."""
    follows = np.zeros(len(places), np.bool_)
    for packet in range(len(places)):
        if places[packet, 0] <= end + slack:
            follows[packet] = True
            end = max(end, places[packet, 0] + samples)
    return follows


@numba.njit(
    (_PLACES, _VOLTAGES, _FLAGS, types.int64, types.int64, _BLOCK, _PRESENT, _FLAGS), cache=True, nogil=True
)
def place(
    places: np.ndarray,
    voltages: np.ndarray,
    chosen: np.ndarray,
    start: int,
    end: int,
    block: np.ndarray,
    present: np.ndarray,
    fresh: np.ndarray,
) -> int:
    """Copy what the chosen packets hold from `start` to `end` into a block, unless it has come before.

    Marks the packets that were used in `fresh`, and returns how many more of `present` are set.
    """
    _, samples, channels, polarisations = voltages.shape
    count = 0
    for packet in range(len(places)):
        first, antenna, channel, polarisation = places[packet]
        low, high = max(first, start), min(first + samples, end)
        if low >= high or not chosen[packet]:
            continue
        times, own = slice(low - start, high - start), slice(polarisation, polarisation + polarisations)
        there, seen = present[antenna, channel // channels, own], False
        for row in there:
            for is_present in row[times]:
                seen |= is_present
        if seen:
            continue
        for each in range(polarisations):
            present[antenna, channel // channels, polarisation + each][times] = True
        fresh[packet] = True
        count += polarisations * (high - low)
        source = voltages[packet, low - first : high - first]
        target = block[antenna, times, channel : channel + channels, own]
        if channels == 1:
            for each in range(polarisations):
                for time in range(high - low):
                    target[time, 0, each] = source[time, 0, each]
        else:
            for time in range(high - low):
                for each in range(polarisations):
                    for within in range(channels):
                        target[time, within, each] = source[time, within, each]
    return count
