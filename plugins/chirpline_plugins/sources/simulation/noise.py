"""Receiver noise and rounding, from a counter-based generator: a value depends only on its key and index."""

from functools import cache

import numba
import numpy as np

_STEP = np.uint64(0x9E3779B97F4A7C15)
_MIX_FIRST, _MIX_SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_QUANTILES = 1 << 16
_LOW_BITS = np.uint64(_QUANTILES - 1)
_FULL_SCALE = np.float32(127)


def keys(count: int, *seed: int) -> np.ndarray:
    """Keys of `count` independent sequences."""
    return np.random.SeedSequence(seed).generate_state(count, np.uint64)


@cache
def gaussian_table() -> np.ndarray:
    """Equally likely values of a Gaussian with unit variance. They reach 4.3 sigma."""
    from scipy.special import ndtri

    values = ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
    return (values / values.std()).astype(np.float32)


@numba.njit(inline="always")
def _random_pair(key: np.uint64, index: np.uint64) -> tuple[np.uint64, np.uint64]:
    """Two 16-bit numbers from SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = key + index * _STEP
    bits = (bits ^ (bits >> np.uint64(30))) * _MIX_FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _MIX_SECOND
    bits ^= bits >> np.uint64(31)
    return bits >> np.uint64(48), (bits >> np.uint64(16)) & _LOW_BITS


@numba.njit(inline="always")
def _quantised(value: np.float32) -> np.int8:
    return np.int8(np.int32(min(max(np.rint(value), -_FULL_SCALE), _FULL_SCALE)))


@numba.njit(cache=True, nogil=True)
def digitise(
    out: np.ndarray, signal: np.ndarray, table: np.ndarray, rms: np.float32, key: np.uint64, first: np.uint64
) -> None:
    """Fill `out` with noise of `rms` counts a part, plus `signal` (in units of that rms) unless it is empty.

    Both are flat, real and imaginary parts alternating; `first` is the index of their first complex value.
    """
    if len(signal) == 0:
        for i in range(len(out) // 2):
            real, imaginary = _random_pair(key, first + np.uint64(i))
            out[2 * i] = _quantised(rms * table[real])
            out[2 * i + 1] = _quantised(rms * table[imaginary])
        return
    for i in range(len(out) // 2):
        real, imaginary = _random_pair(key, first + np.uint64(i))
        out[2 * i] = _quantised(rms * (table[real] + signal[2 * i]))
        out[2 * i + 1] = _quantised(rms * (table[imaginary] + signal[2 * i + 1]))


@numba.njit(cache=True, nogil=True)
def add_dithered(
    out: np.ndarray, signal: np.ndarray, variances: np.ndarray, key: np.uint64, first: np.uint64
) -> None:
    """Add `signal`, in counts, to `out` as if before the digitiser, so that it survives however faint it is.

    What the digitiser rounded away is drawn at random. It leans towards zero as Gaussian noise of
    `variances` (one for each complex value of a sample) does; an even draw would add power of its own.
    The other arrays are as for `digitise`.
    """
    for sample in range(0, len(out) // 2, len(variances)):
        for i in range(sample, sample + len(variances)):
            pair = _random_pair(key, first + np.uint64(i))
            for part in range(2):
                counts, even = out[2 * i + part], (pair[part] + 0.5) / _QUANTILES
                lean = min(max(counts / (2 * variances[i - sample]), -1.0), 1.0)
                # The inverse of the cumulative distribution u + lean u (1 - u).
                residue = 2 * even / (1 + lean + np.sqrt((1 + lean) ** 2 - 4 * lean * even))
                step = np.floor(signal[2 * i + part] + residue)
                out[2 * i + part] = np.int8(min(max(counts + step, -128.0), 127.0))
