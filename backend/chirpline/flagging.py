"""The one flagger of interference, for voltages, visibilities and spectra.

It works on cells (channel, time), and no cell's flag depends on channels far from it. It cannot tell a bright
pulse from interference, and does not try. Instead a search keeps a faint copy of what is flagged, enough for
a pulse to trigger on, and gives the pulse its cells back when it is measured.
"""

import numpy as np
from numba import njit

__all__ = ["flag", "power_sigmas", "run_totals", "sweep_shares"]

THRESHOLD_SIGMAS = 6.0
TRACE_THRESHOLDS = 3.0
"""The S/N that the faint copy leaves a wholly flagged pulse, in units of the search's threshold."""
_TIME_LEVELS, _FREQUENCY_LEVELS = 6, 5  # windows of up to 64 times, and of up to 32 channels


def flag(sigmas: np.ndarray, either_sign: bool = False) -> np.ndarray:
    """Which cells (channel, time) stand too high, given their excess in sigmas, zero where they are masked.

    This is the SumThreshold method of Offringa et al. (2010): ever longer windows along either axis are
    flagged if the sum of what is not yet flagged in them is too high. Windows overlap by half.
    """
    sigmas = np.ascontiguousarray(sigmas, np.float32)
    flags, sign = np.empty(sigmas.shape, bool), np.float32(-1 if either_sign else 1)
    _flag_along_time(sigmas, flags, sign)
    _flag_along_frequency(sigmas, flags, sign)
    return flags


def power_sigmas(ratio: np.ndarray, samples: np.ndarray | float) -> np.ndarray:
    """Gaussian sigmas for the power of so many complex samples of noise, as a ratio to its expected value."""
    variance = np.float32(1 / 9) / np.maximum(samples, 1e-6, dtype=np.float32)  # Wilson and Hilferty (1931)
    return (np.cbrt(ratio, dtype=np.float32) - 1 + variance) / np.sqrt(variance)


@njit(cache=True, nogil=True)
def run_totals(flags: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each flagged cell, the sum of `values` over the unbroken run of flags in its channel."""
    totals = np.zeros(flags.shape, np.float32)
    for channel in range(len(flags)):
        start, total = 0, 0.0
        for time in range(flags.shape[1] + 1):
            if time < flags.shape[1] and flags[channel, time]:
                total += values[channel, time]
            else:
                if start < time:
                    totals[channel, start:time] = total
                start, total = time + 1, 0.0
    return totals


def sweep_shares(flags: np.ndarray, least_dwells: np.ndarray) -> np.ndarray:
    """How long each flag lasts, as a share (at most 1) of the time that a pulse needs to cross the channels
    that are flagged with it. `least_dwells` is the least time, in cells, that one spends in each channel."""
    needed = run_totals(flags.T, np.broadcast_to(least_dwells.astype(np.float32), flags.T.shape)).T
    lasts = run_totals(flags, np.broadcast_to(np.float32(1), flags.shape))
    return np.minimum(lasts / np.maximum(needed, 1), 1)


@njit(inline="always")
def _is_above(total: float, limit: float, sign: float) -> bool:
    return max(total, sign * total) > limit


@njit(cache=True, fastmath=True, nogil=True)
def _flag_along_time(sigmas: np.ndarray, flags: np.ndarray, sign: float) -> None:
    sums, halved = np.empty(sigmas.shape[1] + 1, np.float32), np.empty(sigmas.shape[1] + 1, np.float32)
    for channel in range(len(sigmas)):
        count, own, row = sigmas.shape[1], flags[channel], sigmas[channel]
        for time in range(count):
            own[time] = _is_above(row[time], np.float32(THRESHOLD_SIGMAS), sign)
            sums[time] = np.float32(0) if own[time] else row[time]
        for level in range(_TIME_LEVELS):
            limit, above, later = np.float32(THRESHOLD_SIGMAS * (2 << level) ** 0.5), np.int32(0), sums[1:]
            for block in range(count - 1):
                above |= _is_above(sums[block] + later[block], limit, sign)
            for block in range(count - 1 if above else 0):
                halved[block] = sums[block] + later[block]
            for block in range(count - 1 if above else 0):
                if _is_above(halved[block], limit, sign):
                    own[block << level : (block + 2) << level] = True
                    sums[block] = later[block] = 0
            sums[count], count = 0, (count + 1) // 2
            for block in range(count):
                halved[block] = sums[2 * block] + later[2 * block]
            sums, halved = halved, sums


@njit(cache=True, fastmath=True, nogil=True)
def _flag_along_frequency(sigmas: np.ndarray, flags: np.ndarray, sign: float) -> None:
    channels, times = sigmas.shape
    sums = np.empty((channels + 1, 128), np.float32)  # a strip of time that stays in cache
    for first in range(0, times, sums.shape[1]):
        count, width = channels, min(sums.shape[1], times - first)
        for channel in range(channels):
            own, row, total = flags[channel, first:], sigmas[channel, first:], sums[channel]
            for time in range(width):
                total[time] = np.float32(0) if own[time] else row[time]
        for level in range(_FREQUENCY_LEVELS):
            limit = np.float32(THRESHOLD_SIGMAS * (2 << level) ** 0.5)
            for block in range(count - 1):
                low, high, above = sums[block], sums[block + 1], np.int32(0)
                for time in range(width):
                    above |= _is_above(low[time] + high[time], limit, sign)
                for time in range(width if above else 0):
                    if _is_above(low[time] + high[time], limit, sign):
                        flags[block << level : (block + 2) << level, first + time] = True
                        low[time] = high[time] = 0
            sums[count], count = 0, (count + 1) // 2
            for block in range(count):
                low, high, total = sums[2 * block], sums[2 * block + 1], sums[block]
                for time in range(width):
                    total[time] = low[time] + high[time]
