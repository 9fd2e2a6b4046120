"""From measured noise levels to the weights that equalise the inputs and fade out carriers."""

import numpy as np

_BANDPASS_CHANNELS = 16  # the bandpass is the median of this many neighbours; a carrier is narrower
_MASKED_EXCESS = 16.0
_DEAD_SHARE = 0.01  # of the median input's power


def median_of_known(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The median along the last axis, leaving out NaN (zero if all are), and how many values it had."""
    counts = np.count_nonzero(~np.isnan(values), axis=-1)
    middle = np.stack([np.maximum(counts - 1, 0) // 2, counts // 2], axis=-1)
    return np.nan_to_num(np.take_along_axis(np.sort(values, axis=-1), middle, axis=-1).mean(axis=-1)), counts


def amplitudes(level: np.ndarray, error: np.ndarray, excise: bool) -> np.ndarray:
    """The weights for levels (antenna, channel, polarisation) that are known to within the share `error`."""
    bandpass = _bandpass(level)
    typical = np.median(bandpass, axis=1, keepdims=True)
    is_alive = typical > _DEAD_SHARE * np.median(typical[typical > 0]) if typical.any() else typical > 0
    usable = is_alive & (level > 0) & (bandpass > _DEAD_SHARE**2 * typical)
    bandpass = np.maximum(bandpass, np.float32(1e-6))
    ratio = level / bandpass
    # Every wobble of a carrier's weight is a step in the cross products, which looks like a pulse. So the
    # steadier mean over the inputs decides wherever it can, and the weights fade instead of switching.
    inputs = np.maximum(usable.sum(axis=(0, 2), keepdims=True, dtype=np.float32), 1)
    shared = np.minimum(ratio, _MASKED_EXCESS * 2) - 2 * error / np.sqrt(inputs)
    shared = np.minimum((shared * usable).sum(axis=(0, 2), keepdims=True) / inputs, ratio + 5 * error)
    excess = np.maximum(np.maximum(shared, ratio - 5 * error), 1)
    if not excise:
        return (usable / np.sqrt(bandpass * excess)).astype(np.float32)
    return ((usable & (excess < _MASKED_EXCESS)) / (np.sqrt(bandpass) * excess)).astype(np.float32)


def _bandpass(level: np.ndarray) -> np.ndarray:
    antennas, channels, polarisations = level.shape
    width = min(_BANDPASS_CHANNELS, channels)
    groups = channels // width
    medians = np.median(level[:, : groups * width].reshape(antennas, groups, width, polarisations), axis=2)
    return medians[:, np.minimum(np.arange(channels) // width, groups - 1)]
