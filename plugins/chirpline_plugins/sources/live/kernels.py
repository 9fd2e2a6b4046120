"""The compiled loops over packets. Importing this compiles them, so that no packet waits for that."""

import numba
import numpy as np
from numba import types

_index = numba.uint64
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
        # Unsigned indices spare the checks for negative ones, so that the loops become vector instructions.
        times, source, target = _index(high - low), _index(low - first), _index(low - start)
        row, run, seen = _index(antenna), _index(channel // channels), False
        for each in range(polarisation, polarisation + polarisations):
            for time in range(times):
                seen |= present[row, run, _index(each), target + time]
        if seen:
            continue
        fresh[packet] = True
        count += polarisations * (high - low)
        for each in range(_index(polarisations)):
            own = _index(polarisation) + each
            for time in range(times):
                present[row, run, own, target + time] = True
            if channels == 1:
                for time in range(times):
                    block[row, target + time, run, own] = voltages[packet, source + time, 0, each]
                continue
            for time in range(times):
                for within in range(_index(channels)):
                    value = voltages[packet, source + time, within, each]
                    block[row, target + time, _index(channel) + within, own] = value
    return count
