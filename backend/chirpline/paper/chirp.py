"""The linear chirp, and the DFT of the tone that a baseline makes of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Chirp:
    """A linear sweep down through a band, sampled at the band's width.

    The paper leaves the sky frequency out, which is `top_hz = 0`. For a real wavefront it turns the phase.
    """

    bandwidth_hz: float
    samples: int
    top_hz: float = 0.0

    @property
    def rate_hz_per_s(self) -> float:
        return -(self.bandwidth_hz**2) / self.samples

    def voltages(self, lags_s: np.ndarray) -> np.ndarray:
        """(antenna, sample) at antennas that the wave reaches `lags_s` late, mixed down by `top_hz`."""
        lags_s = np.asarray(lags_s)[:, None]
        times_s = np.arange(self.samples) / self.bandwidth_hz - lags_s
        return np.exp(2j * np.pi * (self.rate_hz_per_s * times_s**2 / 2 - self.top_hz * lags_s))

    def tone_bin(self, delay_s: Any) -> Any:
        """Where v_p conj(v_q) lies if q lags p. The chirp falls, so the sign is not the printed one."""
        return -self.bandwidth_hz * delay_s

    def tone_spectrum(self, delay_s: float, bins: np.ndarray) -> np.ndarray:
        """The DFT of that tone at `bins`: the paper's Phi times D_N, and the sky frequency's phase."""
        turns = self.top_hz * delay_s - self.rate_hz_per_s * delay_s**2 / 2
        return np.exp(2j * np.pi * turns) * tone_dft(bins - self.tone_bin(delay_s), self.samples)


def dirichlet(offset_bins: Any, length: int) -> Any:
    """D_N, for offsets between -N and N."""
    return length * np.sinc(offset_bins) / np.sinc(offset_bins / length)


def tone_dft(offset_bins: Any, length: int) -> Any:
    """The DFT of a unit tone that starts at phase zero, `offset_bins` above the tone."""
    return np.exp(-1j * np.pi * offset_bins * (length - 1) / length) * dirichlet(offset_bins, length)


def products(voltages: np.ndarray) -> np.ndarray:
    """v_p conj(v_q) for each p < q, in the order of `numpy.triu_indices`: (baseline, sample)."""
    first, second = np.triu_indices(len(voltages), 1)
    return voltages[first] * voltages[second].conj()
