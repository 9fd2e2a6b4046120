"""Finds a dispersed Gaussian pulse in a beam's spectrum, and fits it."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from chirpline_plugins.refine.spectrum import Spectrum, row_mean
from chirpline_plugins.refine.voltages import UnmeasurableError

FWHM_SIGMAS = math.sqrt(8 * math.log(2))
ON_WIDTHS = 2.0  # beyond this many widths from its centre a pulse is below 2e-5 of its peak
_BORDER_TRIALS = 3
_PEAK_SIGMAS, _PEAK_SHARE = 6.0, 0.15
_NEIGHBOUR_SIGMAS = 4.0
_SCATTER_SIGMAS = 4.0


@dataclass(frozen=True)
class Track:
    """A pulse's place in time and DM."""

    snr: float
    time_s: float
    dm: float
    width_s: float
    """The FWHM as the spectrum shows it, which the bins widen."""


@dataclass(frozen=True)
class Region:
    """Where a pulse may be."""

    time_s: float
    dm: float
    time_reach_s: float
    dm_reach: float
    widest_s: float


@dataclass(frozen=True)
class Fit:
    """A fitted pulse, and what is needed to show it."""

    track: Track
    peak: float
    """Its power as a share of the beam's noise."""
    errors: dict[str, float]
    width_s: float
    """The FWHM without the bins' share."""
    spectrum: Spectrum
    excess: np.ndarray
    weights: np.ndarray
    neighbours_s: np.ndarray
    """The lags from the track at which other pulses stand, a bin apart."""
    is_settled: bool
    """Whether it ended near the guess, which chose the baseline and the DM that was taken out."""

    @property
    def significance(self) -> float:
        """In Gaussian sigmas. It is below the S/N if the pulse has few samples, whose noise is skewed."""
        if self.peak <= 0:
            return self.track.snr
        return 3 * self.track.snr / self.peak * (math.cbrt(1 + self.peak) - 1)


def gaussian(lags_s: np.ndarray, width_s: float) -> np.ndarray:
    return np.exp(-0.5 * (lags_s * (FWHM_SIGMAS / width_s)) ** 2)


def search(spectrum: Spectrum, region: Region) -> Track:
    """The best of a grid of widths, DMs and times.

    A peak within the region goes before a higher value on its edge, which is the flank of another pulse.
    """
    steps = math.ceil(region.dm_reach * spectrum.delays_s_per_dm.max() / spectrum.bin_s / 1.5)
    trials = np.arange(-steps - _BORDER_TRIALS, steps + _BORDER_TRIALS + 1)
    dms = region.dm + trials / steps * region.dm_reach
    widths = 1.5 ** np.arange(1, max(2, math.log(2 * region.widest_s / spectrum.bin_s, 1.5)))
    sums, totals = _dedispersed(spectrum, dms)
    snr = np.array([_matched(sums, totals, width) for width in widths])
    nearby = ndimage.maximum_filter1d(snr, 3, axis=0)
    nearby = np.array(
        [ndimage.maximum_filter(plane, 2 * int(w / 2) + 3) for plane, w in zip(nearby, widths, strict=True)]
    )
    in_time = abs(spectrum.times_s - region.time_s) <= region.time_reach_s + spectrum.bin_s
    inside = np.where((abs(trials) <= steps)[:, None] & in_time, snr, -np.inf)
    peaks = np.where(snr >= nearby, inside, -np.inf)
    chosen = peaks if peaks.max() > max(_PEAK_SIGMAS, _PEAK_SHARE * inside.max()) else inside
    width, trial, time = np.unravel_index(chosen.argmax(), chosen.shape)
    return Track(chosen.max(), spectrum.times_s[time], dms[trial], widths[width] * spectrum.bin_s)


def fit(spectrum: Spectrum, guess: Track) -> Fit:
    """Least squares, with a free baseline in each row. The errors allow for the pulse's own noise."""
    lags_s = spectrum.lags_s(guess.time_s, guess.dm)
    others, wings, neighbours_s = _neighbours(spectrum, lags_s, guess.width_s)
    quiet = ~others & ~wings & (abs(lags_s) > ON_WIDTHS * guess.width_s)
    excess, weights = spectrum.excess(quiet)
    if (weights * gaussian(lags_s, guess.width_s)).sum() < 1:
        raise UnmeasurableError("its voltages are gone or masked")
    weights = _measured_weights(excess, weights, quiet, lags_s / guess.width_s)
    model = _Model(spectrum, guess, excess, weights * ~others)
    narrowest = math.log(spectrum.bin_s / guess.width_s)
    bounds = [-np.inf, -2, -4, min(narrowest, -0.1)], [np.inf, 2, 4, math.log(4)]
    found = optimize.least_squares(
        model.residuals, model.start(), model.jacobian, bounds, x_scale="jac", ftol=1e-9, max_nfev=40
    ).x
    peak, shift, tilt, stretch = found.tolist()
    shape, width_s = model.shape(found)[0], guess.width_s * math.exp(stretch)
    snr = peak * math.sqrt((model.weights * shape**2).sum())
    track = Track(snr, guess.time_s + shift * guess.width_s, guess.dm + tilt * model.dm_unit, width_s)

    jacobian = model.jacobian(found)
    inverse = np.linalg.pinv(jacobian.T @ jacobian)
    loud = jacobian * (1 + max(peak, 0) * shape).reshape(-1, 1)
    sigmas = np.sqrt(np.diag(inverse @ (loud.T @ loud) @ inverse))
    own_s = math.sqrt(width_s**2 - (FWHM_SIGMAS * spectrum.bin_s) ** 2 / 12)
    errors = {
        "time_error_s": sigmas[1] * guess.width_s,
        "dm_error": sigmas[2] * model.dm_unit,
        "width_error_s": sigmas[3] * width_s**2 / own_s,
    }
    neighbours_s = neighbours_s - shift * guess.width_s
    is_settled = abs(shift) < 1 and abs(tilt) < 2 and stretch < math.log(2)
    return Fit(track, peak, errors, own_s, spectrum, excess, weights, neighbours_s, is_settled)


class _Model:
    """Its values are the peak and, from the guess: time and sweep in widths, and the width's logarithm."""

    def __init__(self, spectrum: Spectrum, guess: Track, excess: np.ndarray, weights: np.ndarray) -> None:
        self.weights, self._excess = weights, excess
        self._lags = spectrum.lags_s(guess.time_s, guess.dm) / guess.width_s
        self._tilts = spectrum.delays_s_per_dm[:, None] / spectrum.delays_s_per_dm.max()
        self.dm_unit = guess.width_s / spectrum.delays_s_per_dm.max()

    def start(self) -> np.ndarray:
        shape = gaussian(self._lags, 1.0)
        return np.array(
            [(self.weights * shape * self._excess).sum() / (self.weights * shape**2).sum(), 0, 0, 0]
        )

    def shape(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The pulse at unit height, each cell's distance from it in sigmas, and one sigma."""
        sigma = math.exp(values[3]) / FWHM_SIGMAS
        distance = (self._lags - values[1] - values[2] * self._tilts) / sigma
        return np.exp(-0.5 * distance**2), distance, sigma

    def residuals(self, values: np.ndarray) -> np.ndarray:
        return self._whitened(values[0] * self.shape(values)[0] - self._excess)

    def jacobian(self, values: np.ndarray) -> np.ndarray:
        shape, distance, sigma = self.shape(values)
        slope = values[0] * shape * distance / sigma
        columns = shape, slope, slope * self._tilts, slope * distance * sigma
        return np.column_stack([self._whitened(column) for column in columns])

    def _whitened(self, cells: np.ndarray) -> np.ndarray:
        return ((cells - row_mean(cells, self.weights)) * np.sqrt(self.weights)).ravel()


def _dedispersed(spectrum: Spectrum, dms: np.ndarray) -> np.ndarray:
    """Weighted sums over the band, and their weights: (2, DM, bin)."""
    excess, weights = spectrum.excess()
    shifts = np.rint(np.outer(spectrum.delays_s_per_dm, dms - spectrum.dm) / spectrum.bin_s).astype(int)
    pad = abs(shifts).max()
    padded = np.pad([excess * weights, weights], ((0, 0), (0, 0), (pad, pad)))
    windows = np.lib.stride_tricks.sliding_window_view(padded, excess.shape[1], axis=2)
    totals = np.zeros((2, len(dms), excess.shape[1]))
    for row, shift in enumerate(shifts):
        totals += windows[:, row, pad + shift]
    return totals


def _matched(sums: np.ndarray, totals: np.ndarray, width_bins: float) -> np.ndarray:
    """The S/N of a Gaussian at each bin, from the weighted sums and their weights."""
    reach = math.ceil(1.5 * width_bins)
    shape = gaussian(np.arange(-reach, reach + 1.0), width_bins)
    variance = ndimage.correlate1d(totals, shape**2, mode="constant")
    return ndimage.correlate1d(sums, shape, mode="constant") / np.sqrt(np.maximum(variance, 1e-9))


def _neighbours(spectrum: Spectrum, lags_s: np.ndarray, width_s: float) -> tuple[np.ndarray, ...]:
    """What is not noise: the cells of other pulses and of this one's tail, and the others' lags."""
    excess, weights = spectrum.excess()
    steps = np.rint(lags_s / spectrum.bin_s).astype(int)
    places, width_bins = steps - steps.min(), width_s / spectrum.bin_s
    sums, totals = (np.bincount(places.ravel(), cells.ravel()) for cells in (excess * weights, weights))
    snr, profile_s = _matched(sums, totals, width_bins), (np.arange(len(sums)) + steps.min()) * spectrum.bin_s
    own, core = abs(profile_s) <= width_s, abs(profile_s) <= max(width_s / 2, spectrum.bin_s)

    def apart_from_core(least_snr: float) -> np.ndarray:
        peaks, _ = ndimage.label(snr > least_snr)
        return (peaks > 0) & ~np.isin(peaks, peaks[core])

    # Between two bright pulses the S/N need not fall to the noise, only well below the fainter one's.
    others = apart_from_core(max(_NEIGHBOUR_SIGMAS, 0.2 * snr[own].max(initial=0)))
    others |= apart_from_core(_NEIGHBOUR_SIGMAS)
    others = ndimage.maximum_filter1d(others, 2 * math.ceil(width_bins) + 1) & ~own
    return others[places], (snr > _NEIGHBOUR_SIGMAS)[places], profile_s[others]


def _measured_weights(
    excess: np.ndarray, weights: np.ndarray, quiet: np.ndarray, lags: np.ndarray
) -> np.ndarray:
    """Lowers the weights where the quiet cells scatter clearly more than radiometer noise would.

    It looks at each row, at all cells, and at the sum over the band, which shows broadband noise.
    """
    counted = quiet & (weights > 0)
    for axis in (1, None):
        squares = (excess**2 * weights * counted).sum(axis=axis, keepdims=True)
        weights = weights / _inflation(squares, counted.sum(axis=axis, keepdims=True))
    steps = np.floor(lags[counted] - lags.min()).astype(int)
    sums, totals = (np.bincount(steps, cells[counted]) for cells in (excess * weights, weights))
    return weights / _inflation((sums[totals > 0] ** 2 / totals[totals > 0]).sum(), (totals > 0).sum())


def _inflation(squares: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The mean of squares that should have unit variance, where it is significantly above 1; else 1."""
    mean, spread = squares / np.maximum(count, 1), 2 / (9 * np.maximum(count, 1))
    return np.where(np.cbrt(mean) > 1 - spread + _SCATTER_SIGMAS * np.sqrt(spread), mean, 1.0)
