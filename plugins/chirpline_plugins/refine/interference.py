"""Tells interference from pulses in a beam's cells (row, bin), by the direction that it comes from."""

import numpy as np
from scipy import ndimage

from chirpline import flagging

_QUARTILE_SIGMAS = 0.674
_HIGHEST_LEVEL = 1.5  # over the measured bandpass; above it, a transmitter is on throughout the row
_MISSED_SHARE = 0.25  # of a source's power in the beam: what errors of calibration may leave outside it


def flag_outside_beam(
    beam: np.ndarray, incoherent: np.ndarray, exposure: np.ndarray, antennas: int, track_bins: np.ndarray
) -> np.ndarray:
    """Flags the antennas' summed power outside the beam, to which a source in the beam adds nothing.

    `beam` is the part of `incoherent` that is in it, and `track_bins` the delay that is left in each row.
    """
    samples, rows = exposure * (antennas - 1), np.arange(len(beam))[:, None]
    outside = np.maximum(incoherent - beam, 0) / np.maximum(samples, 1e-9)
    outside /= np.minimum(_noise_level(outside, samples), _HIGHEST_LEVEL)
    inside = beam / np.maximum(exposure, 1e-9)
    caught = (inside / _noise_level(inside, exposure) - 1) / (antennas - 1)
    explained = _MISSED_SHARE * np.maximum(caught, 0)
    # What follows the track through most of the band is a pulse too, wherever it comes from.
    along = rows, (np.arange(beam.shape[1]) + track_bins[:, None]) % beam.shape[1]
    explained[along] += 2 * np.maximum(_noise_level(outside[along].T, samples[along].T).T - 1, 0)
    sigmas = flagging.power_sigmas(outside / (1 + explained), samples)
    # A transmitter is on for a part of the cells next to its own.
    patches, _ = ndimage.label(ndimage.maximum_filter1d(flagging.flag(np.where(samples > 0, sigmas, 0)), 3))
    # A patch with more power in the beam than outside is a source that the beam is not yet centred on.
    balance = np.bincount(patches.ravel(), ((outside - 1 - caught) * samples).ravel())
    # No pulse lowers the total power, but a step in gain does, and would spoil the row's baseline.
    total = incoherent / np.maximum(exposure, 1e-9)
    dips = -flagging.power_sigmas(total / _noise_level(total, exposure * antennas), exposure * antennas)
    return (patches > 0) & (balance > 0)[patches] | flagging.flag(np.where(samples > 0, dips, 0))


def _noise_level(power: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Each row's mean power, from its lower quartile, so that most of the row may be raised."""
    variance = 1 / (9 * np.maximum(samples, 1))
    quartile = (1 - variance - _QUARTILE_SIGMAS * np.sqrt(variance)) ** 3
    return np.maximum(row_quantile(power / quartile, samples > 0, 0.25), 1e-9)


def row_quantile(values: np.ndarray, counted: np.ndarray, share: float) -> np.ndarray:
    """Along each row, as a column; zero where nothing is counted."""
    ordered = np.sort(np.where(counted, values, np.inf), axis=1)
    places = (share * counted.sum(axis=1, keepdims=True)).astype(int)
    return np.nan_to_num(np.take_along_axis(ordered, places, 1), posinf=0)
