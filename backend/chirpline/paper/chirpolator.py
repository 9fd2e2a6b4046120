"""The Chirpolator as the paper has it: a short spectrum for each baseline, and a matched sum over them."""

from collections.abc import Sequence

import numpy as np

from chirpline.paper.chirp import Chirp, products
from chirpline.paper.dft import bin_pair


def highest_bins(longest_delays_s: np.ndarray, bandwidth_hz: float, support: int) -> np.ndarray:
    """For each baseline, the K such that bins -K to K serve every direction in the field."""
    return np.rint(bandwidth_hz * np.abs(longest_delays_s)).astype(int) + support


def baseline_spectra(voltages: np.ndarray, highest: np.ndarray) -> list[np.ndarray]:
    """Bins -K to K of each baseline's product, from (antenna, sample) voltages that span one sweep."""
    spectra = []
    for product, last in zip(products(voltages), highest, strict=True):
        above, below = np.array([bin_pair(product, k) for k in range(last + 1)]).T
        spectra.append(np.concatenate([below[:0:-1], above]))
    return spectra


def matched_sum(spectra: Sequence[np.ndarray], delays_s: np.ndarray, chirp: Chirp, support: int) -> complex:
    """P for the direction with these delays, from the 2F + 1 bins around each baseline's tone.

    It is divided by N, so that with all bins it is the sum of the phased products over baselines and samples.
    With the sky frequency kept, a source is in the real part.
    """
    total = 0j
    for spectrum, delay_s in zip(spectra, delays_s, strict=True):
        bins = round(chirp.tone_bin(delay_s)) + np.arange(-support, support + 1)
        if np.abs(bins).max() > (zero := len(spectrum) // 2):
            raise ValueError("the direction lies outside the field that the spectra were made for")
        total += np.vdot(chirp.tone_spectrum(delay_s, bins), spectrum[zero + bins])
    return complex(total) / chirp.samples
