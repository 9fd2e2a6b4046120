"""What the true nu^-2 law does to a baseline's tone, and the paper's cure: sum it in parts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from chirpline.paper.dft import partial_dfts

_STEPS = 4096


@dataclass(frozen=True)
class Sweep:
    """A dispersed pulse. Time is the share of the sweep that has passed, so nothing depends on the DM."""

    bottom_hz: float
    top_hz: float

    @property
    def _span(self) -> float:
        return self.bottom_hz**-2 - self.top_hz**-2

    def frequency_hz(self, share: Any) -> Any:
        return (self.top_hz**-2 + share * self._span) ** -0.5

    def mixing_bin(self, delay_s: float, share: Any) -> Any:
        """The frequency of v_p conj(v_q), where q lags p, in bins of a DFT over the whole sweep."""
        return -delay_s * self._span * self.frequency_hz(share) ** 3 / 2

    def extra_bins(self, delay_s: float) -> float:
        """delta_mix: how much further out the tone starts than it is half way."""
        return float(abs(self.mixing_bin(delay_s, 0.0) - self.mixing_bin(delay_s, 0.5)))

    def coherence(self, delay_s: float, oversampling: float) -> float:
        """The paper's eta: the amplitude that the phase's square term leaves in a sum over half a part."""
        turns = 3 / 8 * self._span**2 * self.frequency_hz(0.5) ** 5 * delay_s
        shares = (np.arange(_STEPS) + 0.5) / _STEPS / (2 * oversampling)
        return float(abs(np.exp(2j * np.pi * turns * shares**2).mean()))

    def corrected_sum(self, product: np.ndarray, delay_s: float, oversampling: int) -> complex:
        """Sums one sweep of a baseline's product in parts, each in its own bin and turned to phase zero."""
        length, block = len(product), len(product) // oversampling
        middles = (np.arange(oversampling) * block + (block - 1) / 2) / length
        total = 0j
        for part, middle in enumerate(middles):
            k = round(self.mixing_bin(delay_s, middle))
            turns = self.frequency_hz(middle) * delay_s - k * middle
            total += partial_dfts(product, k, length, block)[part] * np.exp(-2j * np.pi * turns)
        return complex(total)
