"""Interference in total power, which spectra from a file still hold. All of it works in place on
`spectra` (channel, time), whose noise has zero mean and the variance `valid`."""

import numpy as np

_SUBBANDS = 16
_COMMON_EXCESS = 1.5  # of the band's sum over its noise, from which it is taken out
_FEWEST_SUMS = 24
_NARROW_SIGMAS = 5.0
_NEIGHBOURS = 4  # channels on either side


def remove_common_drift(spectra: np.ndarray, valid: np.ndarray, widest: int) -> bool:
    """Take out what all channels share, such as drifts of gain and mains hum, if there is more than noise.

    It is the median over sub-bands, because a pulse is in only a few of them at a time.
    """
    if len(spectra) < _SUBBANDS:
        return False
    starts = np.linspace(0, len(spectra), _SUBBANDS, endpoint=False).astype(int)
    sums, variances = np.add.reduceat(spectra, starts), np.add.reduceat(valid, starts)
    if not _is_restless(sums.sum(axis=0), variances.sum(axis=0), widest):
        return False
    used = variances.any(axis=1)
    spectra -= valid * np.median(sums[used] / np.maximum(variances[used], 1e-9), axis=0)
    return True


def _is_restless(series: np.ndarray, variance: np.ndarray, widest: int) -> bool:
    """Whether most boxcars of some width are too large. A pulse or a burst raises only a few."""
    for level in range(widest.bit_length()):
        sums, variances = (_blocks(values[None], 1 << level)[0] for values in (series, variance))
        snr = sums[variances > 0] / np.sqrt(variances[variances > 0])
        if len(snr) >= _FEWEST_SUMS and np.median(abs(snr)) / 0.6745 > _COMMON_EXCESS + 4 / len(snr) ** 0.5:
            return True
    return False


def mask_narrowband(spectra: np.ndarray, valid: np.ndarray, length: int) -> np.ndarray:
    """Mask the stretches of `length` samples in which a channel stands far out from those beside it, and
    return that mask. A pulse is in the neighbours too, at most one stretch earlier or later."""
    snr = abs(_blocks(spectra, length)) / np.sqrt(np.maximum(_blocks(valid, length), 1))
    channels, blocks = np.nonzero(snr > _NARROW_SIGMAS)
    beside = np.pad(_widened(snr), ((_NEIGHBOURS, _NEIGHBOURS), (0, 0)), "reflect")
    usual = np.median(beside[channels[:, None] + np.arange(2 * _NEIGHBOURS + 1), blocks[:, None]], axis=1)
    flags = np.zeros(snr.shape, bool)
    flags[channels, blocks] = snr[channels, blocks] > 3 * usual
    masked = np.repeat(_widened(flags), length, axis=1)[:, : spectra.shape[1]]
    spectra[masked] = valid[masked] = 0
    return masked


def _blocks(values: np.ndarray, length: int) -> np.ndarray:
    return np.add.reduceat(values, np.arange(0, values.shape[1], length), axis=1)


def _widened(values: np.ndarray) -> np.ndarray:
    """The largest of each stretch and the two next to it."""
    padded = np.pad(values, ((0, 0), (1, 1)))
    return np.maximum(values, np.maximum(padded[:, :-2], padded[:, 2:]))
