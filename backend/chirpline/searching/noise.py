"""How much noisier than the receivers a beam is, from successive S/N values away from a pulse.

A bright steady source raises the white noise of its own direction, and drifts raise the red. Both measures
are 1 unless the excess is significant. They use differences, which are blind to the shallow bowl that a
bright pulse leaves in the steady mean.
"""

import numpy as np

_FEWEST_VALUES = 12


def white_excess(narrow_snr: np.ndarray) -> float:
    return _excess(narrow_snr, quantile=0.5, sigmas_at_quantile=0.6745, margin=5)


def red_excess(full_width_snr: np.ndarray) -> float:
    """Other bursts of the same source fill many of these values, so only the quietest quarter counts."""
    return _excess(full_width_snr, quantile=0.25, sigmas_at_quantile=0.3186, margin=9)


def _excess(snr: np.ndarray, quantile: float, sigmas_at_quantile: float, margin: float) -> float:
    if len(snr) < _FEWEST_VALUES:
        return 1.0
    sigma = float(np.quantile(abs(np.diff(snr)), quantile)) / (sigmas_at_quantile * 2**0.5)
    return sigma if sigma > 1 + margin / len(snr) ** 0.5 else 1.0
