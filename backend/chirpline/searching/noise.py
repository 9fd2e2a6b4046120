"""How much noisier than the receivers a beam is, from successive S/N values away from a pulse.

A bright steady source raises the white noise of its own direction, and drifts raise the red. Each measure
is 1 unless the excess is significant. Two use differences, which are blind to the shallow bowl that a
bright pulse leaves in the steady mean.
"""

import numpy as np

_FEWEST_VALUES = 12


def white_excess(narrow_snr: np.ndarray) -> float:
    if len(narrow_snr) < _FEWEST_VALUES:
        return 1.0
    sigma = np.median(abs(np.diff(narrow_snr))) / (0.6745 * 2**0.5)
    return _if_significant(float(sigma), len(narrow_snr), margin=5)


def red_excess(full_width_snr: np.ndarray) -> float:
    """Other bursts of the same source raise many of these values, and may be in most differences. Noise
    also scatters the lowest values, which bursts leave alone."""
    if len(full_width_snr) < _FEWEST_VALUES:
        return 1.0
    from_steps = np.quantile(abs(np.diff(full_width_snr)), 0.25) / (0.3186 * 2**0.5)
    from_lowest = np.ptp(np.quantile(full_width_snr, (0.03, 0.25))) / 1.1
    return _if_significant(float(min(from_steps, from_lowest)), len(full_width_snr), margin=9)


def level_excess(full_width_snr: np.ndarray) -> float:
    """For levels that step now and then, which differences miss. Bursts leave the low values alone."""
    if len(full_width_snr) < _FEWEST_VALUES:
        return 1.0
    sigma = np.ptp(np.quantile(full_width_snr, (0.07, 0.45))) / 1.35
    return _if_significant(float(sigma), len(full_width_snr), margin=4)


def _if_significant(sigma: float, values: int, margin: float) -> float:
    return sigma if sigma > 1 + margin / values**0.5 else 1.0
