"""Compiled loops that bring samples to ascending channels, and voltages to complex upper-sideband ones."""

import numba
import numpy as np

HILBERT_TAPS = 32
"""On each side. The image of a frequency is below -50 dB over all but 3% of the band at each edge."""
_TILE = 2048  # even, so that each tile starts with the same sign
_LOW_BYTES = 0x00FF00FF


def undo_lower_sideband(voltages: np.ndarray) -> None:
    """In place on contiguous (..., channel, polarisation, complex): reverse the channels and conjugate.

    Swapping the two parts conjugates up to a constant phase, and unlike negation is exact for -128.
    """
    channels, polarisations = voltages.shape[-3:-1]
    words = voltages.reshape(-1).view(np.uint16 if polarisations == 1 else np.uint32)
    if channels == 1:
        _swap_parts(words)
    else:
        _swap_and_reverse(words.reshape(-1, channels))


@numba.njit(cache=True, nogil=True, inline="always")
def _swapped(word: int) -> int:
    return ((word & _LOW_BYTES) << 8) | ((word >> 8) & _LOW_BYTES)


@numba.njit(cache=True, nogil=True)
def _swap_parts(words: np.ndarray) -> None:
    for index in range(words.size):
        words[index] = _swapped(words[index])


@numba.njit(cache=True, nogil=True)
def _swap_and_reverse(spectra: np.ndarray) -> None:
    channels = spectra.shape[1]
    spare = np.empty(channels, spectra.dtype)
    for time in range(spectra.shape[0]):
        for channel in range(channels):
            spare[channel] = _swapped(spectra[time, channel])
        for channel in range(channels):
            spectra[time, channel] = spare[numba.uint64(channels - 1 - channel)]


@numba.njit(cache=True, nogil=True)
def order_spectra(spectra: np.ndarray, is_descending: bool, limit: np.float32) -> bool:
    """Make the channels of (time, channel) ascend, in place. Says whether every value is within the limit."""
    channels, beyond = spectra.shape[1], np.int32(0)
    spare = np.empty(channels, spectra.dtype)
    for time in range(spectra.shape[0]):
        for channel in range(channels):
            spare[channel] = spectra[time, channel]
            beyond = np.int32(beyond | (not abs(spare[channel]) < limit))
        for channel in range(channels if is_descending else 0):
            spectra[time, channel] = spare[numba.uint64(channels - 1 - channel)]
    return beyond == 0


def real_to_complex(real: np.ndarray, first_sample: int, out: np.ndarray) -> None:
    """Halve the rate of (antenna, time, input) real samples, into (antenna, time, input, complex).

    `real` reaches 2 x HILBERT_TAPS samples beyond each end of `out`. Complex sample m is the analytic signal
    at real sample 2m, times (-1)^m to bring the band's centre to zero frequency.
    """
    lags = np.arange(1, 2 * HILBERT_TAPS, 2)
    window = np.kaiser(4 * HILBERT_TAPS + 1, 5.0)[2 * HILBERT_TAPS + lags]
    # Multiples of 2^-14 make every float32 sum exact, so no sample depends on how the stream is cut.
    taps = np.rint(2 / (np.pi * lags) * window * (1 << 14)) / (1 << 14)
    _analytic(real, taps.astype(np.float32), first_sample % 2, out)


@numba.njit(cache=True, nogil=True)
def _analytic(real: np.ndarray, taps: np.ndarray, parity: int, out: np.ndarray) -> None:
    odd, quadrature = np.empty(_TILE + 2 * HILBERT_TAPS, np.float32), np.empty(_TILE, np.int32)
    for antenna in range(out.shape[0]):
        for start in range(0, out.shape[1], _TILE):
            for signal in range(out.shape[2]):
                series, result = (
                    real[antenna, 2 * start :, signal],
                    out[antenna, start : start + _TILE, signal],
                )
                for index in range(len(result) + 2 * HILBERT_TAPS):
                    odd[index] = series[2 * index + 1]
                _hilbert(odd, taps, quadrature[: len(result)])
                for index in range(len(result)):
                    sign = 1 - 2 * ((index + parity) & 1)
                    result[index, 0] = min(127, sign * series[2 * (index + HILBERT_TAPS)])
                    result[index, 1] = sign * quadrature[index]


@numba.njit(cache=True, nogil=True, fastmath=True)
def _hilbert(odd: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    sums = np.zeros(len(out), np.float32)
    for lag in range(HILBERT_TAPS):
        before, after, tap = odd[HILBERT_TAPS - 1 - lag :], odd[HILBERT_TAPS + lag :], taps[lag]
        for index in range(len(out)):
            sums[index] += tap * (before[index] - after[index])
    for index in range(len(out)):
        out[index] = max(-127, min(127, np.int32(np.rint(sums[index]))))
