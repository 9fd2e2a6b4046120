"""Compares the power in one cell of channelised voltages with what its noise should give."""

import numpy as np

_LEAST_STEP = 0.05  # of an antenna's power; a smaller one can wait for the bandpass to follow it


class CellLevels:
    """`powers` come from `cell_power`. `noise` (antenna, channel) is the power of one unmasked spectrum, and
    `valid` (antenna, spectrum, channel or 1, polarisation or 1) is the mask."""

    def __init__(self, powers: tuple[np.ndarray, ...], noise: np.ndarray, valid: np.ndarray) -> None:
        self._by_cell, self._by_input, self._by_time = powers
        self.is_silent = self._by_time == 0
        """(antenna, bin): recorders write zeros for what they have lost."""
        spectra = valid.reshape(*self._by_time.shape, -1, valid[0, 0].size).mean(axis=3).sum(axis=2)
        self._spectra, self._noise = spectra * ~self.is_silent, noise * (self._by_input > 0)

    def ratio(self) -> np.ndarray:
        """The array's total power (bin, channel) over its noise, or zero where it is masked."""
        return self._by_cell / np.maximum(self._spectra.T @ self._noise, 1)

    def gains(self) -> np.ndarray:
        """The factor (antenna) by which most channels and most times are off, or 1.

        No pulse and few transmitters fill both.
        """
        gains = np.ones(len(self._noise), np.float32)
        spectra, noise = self._spectra.sum(axis=1), self._noise.sum(axis=1)
        overall = self._by_time.sum(axis=1) / np.maximum(spectra * noise, 1)
        is_off = (abs(overall - 1) > _LEAST_STEP) & (overall > 0) & (spectra > 0)
        for antenna in np.flatnonzero(is_off).tolist():
            by_channel = _median_ratio(self._by_input[antenna], self._noise[antenna] * spectra[antenna])
            by_time = _median_ratio(self._by_time[antenna], self._spectra[antenna] * noise[antenna])
            if abs((gain := sorted((by_channel, by_time, 1.0))[1]) - 1) > _LEAST_STEP:
                gains[antenna] = gain
        return gains


def _median_ratio(power: np.ndarray, expected: np.ndarray) -> float:
    return float(np.median(power[expected > 0] / expected[expected > 0]))
