"""The one flagger of interference, for voltages, visibilities and spectra.

It works on cells (channel, time), and no cell's flag depends on channels far from it. It cannot tell a bright
pulse from interference, and does not try. Instead a search keeps a faint copy of what is flagged, enough for
a pulse to trigger on, and gives the pulse its cells back when it is measured.
"""

import numpy as np

from chirpline.kernels.sum_threshold import flag_along_frequency, flag_along_time, run_totals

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
    flags, sign = np.zeros(sigmas.shape, bool), np.float32(-1 if either_sign else 1)
    flag_along_time(sigmas, flags, THRESHOLD_SIGMAS, sign, _TIME_LEVELS)
    flag_along_frequency(sigmas, flags, THRESHOLD_SIGMAS, sign, _FREQUENCY_LEVELS)
    return flags


def power_sigmas(ratio: np.ndarray, samples: np.ndarray | float) -> np.ndarray:
    """Gaussian sigmas for the power of so many complex samples of noise, as a ratio to its expected value."""
    variance = np.float32(1 / 9) / np.maximum(samples, 1e-6, dtype=np.float32)  # Wilson and Hilferty (1931)
    return (np.cbrt(ratio, dtype=np.float32) - 1 + variance) / np.sqrt(variance)


def sweep_shares(flags: np.ndarray, least_dwells: np.ndarray) -> np.ndarray:
    """How long each flag lasts, as a share (at most 1) of the time that a pulse needs to cross the channels
    that are flagged with it. `least_dwells` is the least time, in cells, that one spends in each channel."""
    needed = run_totals(flags.T, np.broadcast_to(least_dwells.astype(np.float32), flags.T.shape)).T
    lasts = run_totals(flags, np.broadcast_to(np.float32(1), flags.shape))
    return np.minimum(lasts / np.maximum(needed, 1), 1)
