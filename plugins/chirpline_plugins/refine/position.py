"""Fits a pulse's position to the cross products of the samples that hold it."""

import math

import numpy as np
from scipy import optimize

from chirpline_plugins.refine.geometry import Geometry
from chirpline_plugins.refine.pulse import ON_WIDTHS, Fit, gaussian
from chirpline_plugins.refine.subbands import Subbands, Window

_REACH = 2.0  # in radians of rms phase across the antennas: somewhat more than a beam
_GRID = np.stack(np.meshgrid(*2 * [np.linspace(-_REACH, _REACH, 9)]), axis=-1).reshape(-1, 2)


def cross_products(subbands: Subbands, window: Window, pulse: Fit, antennas: int) -> np.ndarray:
    """(row, antenna, antenna), weighted by the pulse's shape, less what is also there off the pulse."""
    track, spectrum = pulse.track, pulse.spectrum
    # The fit's cells say what is flagged and what is quiet. The zero at each end stands for all beyond them.
    trust = pulse.weights / np.maximum(spectrum.weights, 1e-9)
    cells = np.pad([trust * track.gains(spectrum), trust * pulse.quiet], ((0, 0), (0, 0), (1, 1)))
    rows = abs(subbands.frequencies_hz[:, None] - spectrum.frequencies_hz).argmin(axis=1)[:, None]
    first_lags_s = spectrum.lags_s(track.time_s, track.dm)[:, 0]
    sums = np.zeros((2, len(subbands.row_hz), antennas, antennas), np.complex64)
    exposures = np.zeros(sums.shape[:2])
    for piece in subbands.pieces():
        lags_s = window.start_s + (piece.samples + 0.5) * subbands.sample_s - track.time_s
        bins = np.rint((lags_s - first_lags_s[rows[piece.subbands]]) / spectrum.bin_s).astype(int)
        gates = cells[:, rows[piece.subbands], np.clip(bins + 1, 0, cells.shape[2] - 1)].astype(np.float32)
        gates[0] *= gaussian(lags_s, track.width_s) * (abs(lags_s) < ON_WIDTHS * track.width_s)
        for gate, index in zip(*np.nonzero(gates.any(axis=2)), strict=True):
            row, weight = subbands.row[piece.subbands[index]], gates[gate, index]
            used = slice(*np.flatnonzero(weight)[[0, -1]] + [0, 1])
            gated = (piece.series[index, ..., used] * np.sqrt(weight[used])).reshape(antennas, -1)
            sums[gate, row] += gated @ gated.conj().T
            exposures[gate, row] += weight @ piece.share[index] ** 2
            subbands.operations += gated.size * antennas
    scale = np.where(exposures[1] > 0, exposures[0] / np.maximum(exposures[1], 1e-9), 0)
    return (sums[0] - scale[:, None, None] * sums[1]) * (1 - np.eye(antennas))


def beam_units(geometry: Geometry, offset: np.ndarray, live: np.ndarray) -> np.ndarray:
    """A matrix from steps of one radian of rms phase to offsets. It stays finite for a line of antennas."""
    values, vectors = np.linalg.eigh(geometry.curvature(offset, live))
    return vectors / np.sqrt(np.maximum(values, (_REACH / geometry.field_radius) ** 2))


def fit_offset(
    products: np.ndarray, frequencies_hz: np.ndarray, geometry: Geometry, centre: np.ndarray, live: np.ndarray
) -> np.ndarray:
    """The offset near `centre`, to which the products are phased, whose beam has the most power."""
    units = beam_units(geometry, centre, live)

    def power(steps: np.ndarray) -> np.ndarray:
        weights = geometry.steering(centre, centre + steps @ units.T, frequencies_hz)
        return ((weights @ products) * weights.conj()).real.sum(axis=(0, 2))

    powers = power(_GRID)
    if (highest := powers.max()) <= 0:
        return centre
    # Of equal peaks, as a regular array has them, the nearest is the method's own.
    start = _GRID[(powers / highest - 0.02 * (_GRID**2).sum(axis=1)).argmax()]
    bounds = [(-1.5 * _REACH, 1.5 * _REACH)] * 2
    best = optimize.minimize(
        lambda step: -power(step[None])[0] / highest,
        start,
        bounds=bounds,
        options={"eps": 1e-5, "ftol": 1e-12},
    )
    return centre + units @ best.x


def covariance(geometry: Geometry, offset: np.ndarray, live: np.ndarray, pulse: Fit) -> np.ndarray:
    """Of the fitted offset. A direction that the array does not resolve is bounded by the field."""
    # The phases' noise is the receivers' beating against the whole beam, the pulse included.
    variance = (1 + math.sqrt(2 / 3) * pulse.peak) / (2 * pulse.track.snr**2)
    # The curvature is the whole band's, and the beam narrows with frequency.
    squares_hz = pulse.spectrum.frequencies_hz**2
    variance *= squares_hz.mean() / pulse.track.mean(pulse.spectrum, squares_hz)
    return np.linalg.inv(geometry.curvature(offset, live) / variance + np.eye(2) / geometry.field_radius**2)
