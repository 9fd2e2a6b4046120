"""The detected power of tied-array beams against frequency and time, with interference flagged."""

from dataclasses import dataclass

import numpy as np

from chirpline import dispersion
from chirpline_plugins.refine.interference import flag_outside_beam, row_quantile
from chirpline_plugins.refine.subbands import Subbands, Window
from chirpline_plugins.refine.voltages import UnmeasurableError

_LEAST_SHARE = 0.5  # of a cell's usual data
_LEAST_BINS = 4
_CLIP_SIGMAS = 4.0


@dataclass(frozen=True)
class Spectrum:
    """One beam. Arrays are (row, bin), lowest frequency first."""

    power: np.ndarray
    exposure: np.ndarray
    """The samples in each cell, each counted by its valid share: what the noise power scales with."""
    weights: np.ndarray
    """The same with the share squared: what a pulse's power and the noise's variance scale with."""
    start_s: float
    bin_s: float
    dm: float
    """What has been taken out."""
    delays_s_per_dm: np.ndarray
    frequencies_hz: np.ndarray

    @property
    def times_s(self) -> np.ndarray:
        return self.start_s + (np.arange(self.power.shape[1]) + 0.5) * self.bin_s

    def lags_s(self, time_s: float, dm: float) -> np.ndarray:
        """How long after a track each cell lies."""
        return self.times_s - time_s - (dm - self.dm) * self.delays_s_per_dm[:, None]

    def excess(self, quiet: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Power above each row's noise, as a share of it, and the inverse of its radiometer variance.

        The noise is the mean of the `quiet` cells; by default, of those that do not stand out.
        """
        usable = self.exposure > _LEAST_SHARE * np.median(self.exposure[self.exposure > 0])
        weights = self.weights * usable
        ratio = self.power / np.maximum(self.exposure, 1e-9)
        if quiet is None:
            middle = row_quantile(ratio, usable, 0.5)
            quiet = abs(ratio - middle) * np.sqrt(weights) < _CLIP_SIGMAS * middle
        quiet = quiet & usable
        noise = row_mean(ratio, self.exposure * quiet)
        weights = weights * (noise > 0) * (quiet.sum(axis=1, keepdims=True) >= _LEAST_BINS)
        excess = (self.power / np.maximum(noise, 1e-9) - self.exposure) / np.maximum(self.weights, 1e-9)
        return np.where(weights > 0, excess, 0), weights


def row_mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted mean along the last axis, which is kept; zero where there is no weight."""
    total = weights.sum(axis=-1, keepdims=True)
    return (values * weights).sum(axis=-1, keepdims=True) / np.maximum(total, 1e-30)


def form_beams(subbands: Subbands, window: Window, steering: np.ndarray, top_hz: float) -> list[Spectrum]:
    """One spectrum for each beam of `steering` (sub-band, beam, antenna). Flagged cells have no exposure."""
    shape, steering = (len(subbands.row_hz), subbands.bins), steering.astype(np.complex64)
    sums = np.zeros((3 + steering.shape[1], shape[0] * shape[1]))
    for piece in subbands.pieces():
        beams = steering[piece.subbands, None] @ piece.series.swapaxes(1, 2)
        subbands.operations += piece.series.size * (steering.shape[1] + 1)
        power = (beams.real**2 + beams.imag**2).sum(axis=1).swapaxes(0, 1)
        parts = piece.series.view(np.float32)
        squares = np.einsum("sapt,sapt->st", parts, parts)
        exposure = piece.share * (subbands.noise[piece.subbands, None] * beams.shape[1])
        bins = piece.samples // subbands.bin_samples
        inside = (bins >= 0) & (bins < subbands.bins)
        cells = np.where(inside, subbands.row[piece.subbands, None] * subbands.bins + bins, -1).ravel()
        runs = np.flatnonzero(np.diff(cells, prepend=-2))
        kept = cells[runs] >= 0
        terms = exposure, exposure * piece.share, squares[:, ::2] + squares[:, 1::2], *power
        for total, values in zip(sums, terms, strict=True):
            np.add.at(total, cells[runs[kept]], np.add.reduceat(values.ravel(), runs, dtype=np.float64)[kept])
    exposure, weights, incoherent, *powers = sums.reshape(-1, *shape)
    if not exposure.any():
        raise UnmeasurableError("its voltages are gone or masked")
    delays_s = subbands.row_mean(dispersion.delay_s(1.0, subbands.frequencies_hz, top_hz))
    bin_s, antennas = subbands.bin_samples * subbands.sample_s, subbands.voltages.live.sum()
    track_bins = np.rint(delays_s * (0 if window.aligned else window.dm) / bin_s).astype(int)
    spectra = []
    for power in powers:
        clear = np.ones(shape, bool)
        if subbands.voltages.excise and antennas > 1:
            clear = ~flag_outside_beam(power / antennas, incoherent, exposure, antennas, track_bins)
        arrays = power * clear, exposure * clear, weights * clear
        spectra.append(Spectrum(*arrays, window.start_s, bin_s, window.dm, delays_s, subbands.row_hz))
    return spectra
