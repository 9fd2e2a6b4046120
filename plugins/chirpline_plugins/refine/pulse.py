"""Finds a dispersed pulse in a beam's spectrum, and fits it."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, optimize, special

from chirpline_plugins.refine.spectrum import Spectrum, row_mean
from chirpline_plugins.refine.voltages import UnmeasurableError

FWHM_SIGMAS = math.sqrt(8 * math.log(2))
ON_WIDTHS = 2.0  # beyond this many widths from its centre a pulse is below 2e-5 of its peak
_BORDER_TRIALS = 3
_PEAK_SIGMAS, _PEAK_SHARE = 6.0, 0.15
_NEIGHBOUR_SIGMAS = 4.0
_SCATTER_SIGMAS = 4.0
_WORTH_A_TERM = 14.0  # the fall in chi-squared that admits a spectrum or a tail; noise gives it once in 1000
_PLAIN, _SPECTRUM, _TAIL = [0, 1, 2, 3], [4, 5], [6, 7]  # places among a model's values


@dataclass(frozen=True)
class Track:
    """A pulse's place in time and DM, and its shape."""

    snr: float
    time_s: float
    dm: float
    width_s: float
    """The FWHM as the spectrum shows it, which the bins widen, plus the 1/e time of any tail."""
    log_spectrum: tuple[float, float] = (0.0, 0.0)
    """The slope and the curvature of its power's logarithm, across a band that runs from -1 to 1."""

    def gains(self, spectrum: Spectrum) -> np.ndarray:
        """Its power in each row, as a column with a mean square of 1."""
        rows = len(spectrum.power)
        places = (2 * np.arange(rows)[:, None] + 1) / rows - 1
        logs = self.log_spectrum[0] * places + self.log_spectrum[1] * places**2
        gains = np.exp(logs - logs.max())
        return gains / math.sqrt((gains**2).mean())

    def mean(self, spectrum: Spectrum, values: np.ndarray) -> float:
        """Of one value a row, each counted by its share of the squared S/N."""
        return float((self.gains(spectrum)[:, 0] ** 2 * values).mean())


@dataclass(frozen=True)
class Region:
    """Where a pulse may be, around the search's track."""

    track: Track
    """Its width is the most that the search allows for."""
    time_reach_s: float
    """At the top of the pulse's own band, since that is where the search saw it."""
    dm_reach: float
    delays_s_per_dm: tuple[float, float]
    """At the top and the bottom of that band."""


@dataclass(frozen=True)
class Fit:
    """A fitted pulse, and what is needed to show it."""

    track: Track
    peak: float
    """Its highest power, as a share of the beam's noise."""
    errors: dict[str, float]
    width_s: float
    """The FWHM without the bins' share."""
    spectrum: Spectrum
    excess: np.ndarray
    weights: np.ndarray
    quiet: np.ndarray
    """The cells that hold neither this pulse nor another."""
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
    guess, (top_s, bottom_s) = region.track, region.delays_s_per_dm
    steps = math.ceil(region.dm_reach * (bottom_s - top_s) / spectrum.bin_s / 1.5)
    trials = np.arange(-steps - _BORDER_TRIALS, steps + _BORDER_TRIALS + 1)
    dm_steps = trials / steps * region.dm_reach
    widths = 1.5 ** np.arange(1, max(2, math.log(2 * guess.width_s / spectrum.bin_s, 1.5)))
    delays_s = np.outer(spectrum.delays_s_per_dm - top_s, dm_steps)
    sums, totals = _dedispersed(spectrum, delays_s, guess.gains(spectrum))
    snr = np.array([_matched(sums, totals, width) for width in widths])
    nearby = ndimage.maximum_filter1d(snr, 3, axis=0)
    nearby = np.array(
        [ndimage.maximum_filter(plane, 2 * int(w / 2) + 3) for plane, w in zip(nearby, widths, strict=True)]
    )
    in_time = abs(spectrum.times_s - guess.time_s) <= region.time_reach_s + spectrum.bin_s
    inside = np.where((abs(trials) <= steps)[:, None] & in_time, snr, -np.inf)
    peaks = np.where(snr >= nearby, inside, -np.inf)
    chosen = peaks if peaks.max() > max(_PEAK_SIGMAS, _PEAK_SHARE * inside.max()) else inside
    width, trial, time = np.unravel_index(chosen.argmax(), chosen.shape)
    time_s, dm = spectrum.times_s[time] - dm_steps[trial] * top_s, guess.dm + dm_steps[trial]
    return Track(chosen.max(), time_s, dm, widths[width] * spectrum.bin_s, guess.log_spectrum)


def fit(spectrum: Spectrum, guess: Track, try_tail: bool = False) -> Fit:
    """Least squares, with a free baseline in each row. The errors allow for the pulse's own noise."""
    lags_s = spectrum.lags_s(guess.time_s, guess.dm)
    others, wings = _neighbours(spectrum, lags_s, guess)
    quiet = ~others & ~wings & (abs(lags_s) > ON_WIDTHS * guess.width_s)
    excess, weights = spectrum.excess(quiet)
    if (weights * guess.gains(spectrum) * gaussian(lags_s, guess.width_s)).sum() < 1:
        raise UnmeasurableError("its voltages are gone or masked")
    weights = _measured_weights(excess, weights, quiet, lags_s / guess.width_s)
    model = _Model(spectrum, guess, excess, weights * ~others)
    if any(guess.log_spectrum):
        model.solve(_PLAIN + _SPECTRUM)
    else:
        model.solve(_PLAIN)
        model.try_adding(_SPECTRUM, [0.0, 0.0])
    if try_tail:
        model.try_adding(_TAIL, [0.4, -2.0])

    track = replace(model.track(model.values), snr=model.snr())
    _, shift, tilt, stretch = model.values[_PLAIN]
    is_settled = bool(abs(shift) < 1 and abs(tilt) < 2 and stretch < math.log(2))
    own_s = _own_width_s(track.width_s, spectrum)
    covariance, to_top = model.covariance(), np.array([guess.width_s, -model.dm_unit * model.pivot_s_per_dm])
    errors = {
        "time_error_s": math.sqrt(to_top @ covariance[1:3, 1:3] @ to_top),
        "dm_error": math.sqrt(covariance[2, 2]) * model.dm_unit,
        "width_error_s": math.sqrt(covariance[3, 3]) * track.width_s**2 / own_s,
    }
    peak = float(model.power(model.values).max())
    return Fit(track, peak, errors, own_s, spectrum, excess, weights, quiet, is_settled)


class _Model:
    """A Gaussian in time and in frequency, with an exponential tail.

    Its values are the height; from the guess, in widths, the time in the middle of the pulse's band and the
    sweep across that band; the logarithm of the width over the guess's; `log_spectrum`; the tail's share
    of the width, and the power of frequency that it goes as.
    """

    def __init__(self, spectrum: Spectrum, guess: Track, excess: np.ndarray, weights: np.ndarray) -> None:
        self.weights, self._excess, self._spectrum, self._guess = weights, excess, spectrum, guess
        delays = spectrum.delays_s_per_dm
        self.pivot_s_per_dm = guess.mean(spectrum, delays)
        spread = math.sqrt(12 * guess.mean(spectrum, (delays - self.pivot_s_per_dm) ** 2))
        self.dm_unit = guess.width_s / max(spread, 2 * delays.mean() / len(delays))
        self._frequencies = spectrum.frequencies_hz[:, None] / guess.mean(spectrum, spectrum.frequencies_hz)
        narrowest = min(math.log(spectrum.bin_s / guess.width_s), -0.1)
        self._bounds = np.array(
            [
                [-np.inf, -2, -4, narrowest, -np.inf, -np.inf, 0.02, -4.5],
                [np.inf, 2, 4, math.log(4), np.inf, np.inf, 0.99, 0],
            ]
        )
        self.values = np.array([1.0, 0, 0, 0, *guess.log_spectrum, 0, 0])
        shape = self.power(self.values)
        self.values[0] = (weights * shape * excess).sum() / max((weights * shape**2).sum(), 1e-30)

    def track(self, values: np.ndarray) -> Track:
        guess, dm_step = self._guess, values[2] * self.dm_unit
        time_s = guess.time_s + values[1] * guess.width_s - dm_step * self.pivot_s_per_dm
        return Track(
            0, time_s, guess.dm + dm_step, guess.width_s * math.exp(values[3]), (values[4], values[5])
        )

    def power(self, values: np.ndarray) -> np.ndarray:
        """In each cell, as a share of the noise."""
        track, spectrum = self.track(values), self._spectrum
        lags_s, heights = spectrum.lags_s(track.time_s, track.dm), values[0] * track.gains(spectrum)
        if not values[6]:
            return heights * gaussian(lags_s, track.width_s)
        own_s = _own_width_s(track.width_s, spectrum)
        sigma_s = math.sqrt(track.width_s**2 - own_s**2 + (own_s * (1 - values[6])) ** 2) / FWHM_SIGMAS
        lags, rates = lags_s / sigma_s, sigma_s / (own_s * values[6] * self._frequencies ** values[7])
        logs = rates * (rates / 2 - lags) + special.log_ndtr(lags - rates)
        return heights * rates * track.width_s / sigma_s * np.exp(logs)

    def snr(self) -> float:
        return math.copysign(math.sqrt((self.weights * self.power(self.values) ** 2).sum()), self.values[0])

    def solve(self, free: list[int]) -> None:
        """Fits some of the values, and holds the rest."""
        values = self.values.copy()

        def residuals(trial: np.ndarray) -> np.ndarray:
            values[free] = trial
            misfit = self.power(values) - self._excess
            return ((misfit - row_mean(misfit, self.weights)) * np.sqrt(self.weights)).ravel()

        self._found = optimize.least_squares(
            residuals, values[free], bounds=self._bounds[:, free], x_scale="jac", ftol=1e-5, max_nfev=30
        )
        values[free] = self._found.x
        self.values, self._free = values, free

    def try_adding(self, term: list[int], start: list[float]) -> None:
        """Frees more values, if that helps by more than the noise could, the pulse's own included."""
        before, simpler = (self.values.copy(), self._free, self._found), self.power(self.values)
        if self.snr() < _PEAK_SIGMAS:  # a spectrum would shrink onto any bright cell
            return
        self.values[term] = start
        self.solve(self._free + term)
        power = self.power(self.values)
        variance = np.average((1 + power) ** 2, weights=self.weights * (power - simpler) ** 2 + 1e-30)
        if 2 * (before[2].cost - self._found.cost) < _WORTH_A_TERM * variance:
            self.values, self._free, self._found = before

    def covariance(self) -> np.ndarray:
        """Of the free values."""
        loud = 1 + np.maximum(self.power(self.values), 0).ravel()
        responses = np.linalg.pinv(self._found.jac) * loud
        return responses @ responses.T


def _own_width_s(width_s: float, spectrum: Spectrum) -> float:
    return math.sqrt(max(width_s**2 - (FWHM_SIGMAS * spectrum.bin_s) ** 2 / 12, (width_s / 10) ** 2))


def _dedispersed(spectrum: Spectrum, delays_s: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Weighted sums over the band, and their weights: (2, trial, bin) from delays (row, trial)."""
    excess, weights = spectrum.excess()
    shifts = np.rint(delays_s / spectrum.bin_s).astype(int)
    pad = abs(shifts).max()
    padded = np.pad([excess * weights * gains, weights * gains**2], ((0, 0), (0, 0), (pad, pad)))
    windows = np.lib.stride_tricks.sliding_window_view(padded, excess.shape[1], axis=2)
    totals = np.zeros((2, shifts.shape[1], excess.shape[1]))
    for row, shift in enumerate(shifts):
        totals += windows[:, row, pad + shift]
    return totals


def _matched(sums: np.ndarray, totals: np.ndarray, width_bins: float) -> np.ndarray:
    """The S/N of a Gaussian at each bin, from the weighted sums and their weights."""
    reach = math.ceil(1.5 * width_bins)
    shape = gaussian(np.arange(-reach, reach + 1.0), width_bins)
    variance = ndimage.correlate1d(totals, shape**2, mode="constant")
    return ndimage.correlate1d(sums, shape, mode="constant") / np.sqrt(np.maximum(variance, 1e-9))


def _neighbours(spectrum: Spectrum, lags_s: np.ndarray, track: Track) -> tuple[np.ndarray, np.ndarray]:
    """What is not noise: the cells of other pulses, and those of this one's wings."""
    (excess, weights), gains, width_s = spectrum.excess(), track.gains(spectrum), track.width_s
    steps = np.rint(lags_s / spectrum.bin_s).astype(int)
    places, width_bins = steps - steps.min(), width_s / spectrum.bin_s
    sums, totals = (
        np.bincount(places.ravel(), (cells * weights * gains).ravel()) for cells in (excess, gains)
    )
    snr, profile_s = _matched(sums, totals, width_bins), (np.arange(len(sums)) + steps.min()) * spectrum.bin_s
    own, core = abs(profile_s) <= width_s, abs(profile_s) <= max(width_s / 2, spectrum.bin_s)

    def apart_from_core(least_snr: float) -> np.ndarray:
        peaks, _ = ndimage.label(snr > least_snr)
        return (peaks > 0) & ~np.isin(peaks, peaks[core])

    # Between two bright pulses the S/N need not fall to the noise, only well below the fainter one's.
    others = apart_from_core(max(_NEIGHBOUR_SIGMAS, 0.2 * snr[own].max(initial=0)))
    others |= apart_from_core(_NEIGHBOUR_SIGMAS)
    others = ndimage.maximum_filter1d(others, 2 * math.ceil(width_bins) + 1) & ~own
    return others[places], (snr > _NEIGHBOUR_SIGMAS)[places]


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
