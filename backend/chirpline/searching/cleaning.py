"""Flags interference in a window of dumps, and weights its elements by their own noise."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from chirpline import flagging
from chirpline.kernels import levels
from chirpline.searching.history import Window
from chirpline.searching.views import BaselineView, View

_SUBBANDS = 16
_COMMON_EXCESS = 1.5  # of the band's sum over its noise, from which what all channels share is taken out
_FEWEST_SUMS = 24
_FAINTEST_TRACE = 1e-6
_LEVEL_ALLOWANCE = 1.05  # for errors in a channel's level, which a long run of many baselines would show


class Cleaning:
    """The flags of one window, all (channel, time). Its data keeps what is flagged, for pulses to get back.

    `dimming` is the share that is taken from each flagged cell to leave a faint trace of it. `sigmas` is how
    far each cell stands out, and `power` its summed squares.
    """

    def __init__(self, window: Window, view: View) -> None:
        self.window, self.view = window, view
        self.is_detected = window.data.shape[0] * window.data.shape[2] == 1
        """Whether the data is one beam's power, and so is itself what the flagger looks at."""
        self.flags = np.zeros(window.valid.shape, bool)
        self.lost = np.zeros(window.valid.shape, bool)
        """What stays unsearched: the flags that no pulse got back, and the peaks that were rejected."""
        self.dimming = np.zeros(window.valid.shape, np.float32)
        self.sigmas = self.power = np.zeros(window.valid.shape, np.float32)
        self._common: np.ndarray | None = None
        self._noise, self._freedom = np.float32(1), 1.0
        self._widest = 1

    def flag(self, threshold_snr: float, least_dwells: np.ndarray, widest: int) -> None:
        """`least_dwells` is the least time that a searched pulse spends in each channel."""
        window, self._widest = self.window, widest
        if self.is_detected:
            spectra = window.data[0, :, 0]
            series = levels.group_sums(spectra, np.zeros(1, int))[0]
            if len(spectra) >= _SUBBANDS and _is_restless(series, window.variances(), widest):
                self._common = _common_level(spectra, window.valid)
                spectra -= window.valid * self._common
            self.sigmas = spectra
        else:
            self.power, band_sums = levels.power_and_band_sums(window.data)
            self._measure_noise()
            self.sigmas = self.power_sigmas(self.power, window.valid)
        self.flags = flagging.flag(self.sigmas, either_sign=self.is_detected)
        channels, times = self._flagged_cells()
        self.flags[channels, times] = self.lost[channels, times] = window.valid[channels, times] > 0
        if channels.size:
            self._leave_traces(threshold_snr, least_dwells)
        if isinstance(self.view, BaselineView):
            np.subtract.at(band_sums.transpose(2, 0, 1), times, window.data[:, channels, :, times])
            weight_baselines(window, self.view, band_sums, widest)

    @property
    def has_common_level(self) -> bool:
        return self._common is not None

    def excess(self, power: np.ndarray, valid: np.ndarray) -> np.ndarray:
        return power - self._noise * valid

    def power_sigmas(self, power: np.ndarray, valid: np.ndarray) -> np.ndarray:
        ratio = np.maximum(power, 0) / (_LEVEL_ALLOWANCE * self._noise * np.maximum(valid, np.float32(1e-9)))
        return flagging.power_sigmas(ratio, self._freedom * valid) * (valid > 0)

    @contextmanager
    def faint(self) -> Iterator[Window]:
        """The window to trigger on, in which only a trace is left of what is flagged."""
        window, (channels, times) = self.window, self._flagged_cells()
        traces, valid = 1 - self.dimming[channels, times], window.brief_valid
        # One share for each channel keeps the noise of every trial the same, which the tree is quicker with.
        present = np.count_nonzero(valid, axis=1) * (window.samples // valid.shape[1])
        flagged = np.bincount(channels, minlength=len(valid)) / np.maximum(present, 1)
        levels.scale_cells(window.data, channels, times, traces)
        yield window.with_valid(valid * (1 - flagged).astype(np.float32)[:, None]) if len(times) else window
        levels.scale_cells(window.data, channels, times, 1 / traces)

    def level_without(self, starts: np.ndarray, ends: np.ndarray) -> None:
        """Measure what all channels share again, without the dumps of each from its start to its end."""
        if self._common is None:
            return
        spectra, valid = self.window.data[0, :, 0], self.window.valid
        span = slice(max(int(starts.min()) - 8, 0), max(int(ends.max()) + 8, 1))
        times = np.arange(self.window.samples)[span]
        is_off = valid > 0
        is_off[:, span] &= (times + 1 <= starts[:, None]) | (times >= ends[:, None])
        variance = valid.sum(axis=0, where=is_off)
        if not _is_restless(
            spectra.sum(axis=0, where=is_off) + variance * self._common, variance, self._widest
        ):
            spectra += valid * self._common  # it was only the pulses
            self._common = None
            return
        spectra, valid, is_off = spectra[:, span], valid[:, span], is_off[:, span]
        level = _common_level((spectra + valid * self._common[span]) * is_off, valid * is_off)
        spectra += valid * (self._common[span] - level)
        self._common[span] = level

    def _flagged_cells(self) -> tuple[np.ndarray, np.ndarray]:
        return np.divmod(np.flatnonzero(self.flags), self.window.samples)

    def _measure_noise(self) -> None:
        """The power of a cell of noise, and in how many independent samples, from the typical channel."""
        step = max(1, len(self.power) // 32)
        power, valid = self.power[::step], self.window.valid[::step]
        is_full = (valid > 0.5 * valid.max()) & (power > 0)
        if is_full.any():
            low, middle = np.quantile(np.cbrt(power[is_full] / valid[is_full]), (0.16, 0.5))
            variance = min(max((1 - low / middle) ** 2, 1e-6), 0.2)
            self._freedom = 1 / (9 * variance * float(valid[is_full].mean()))
            self._noise = np.float32((middle / (1 - variance)) ** 3)

    def _leave_traces(self, threshold_snr: float, least_dwells: np.ndarray) -> None:
        """Each run of flags keeps the same S/N, however strong or long it was. So a pulse, which is in many
        channels in turn, still adds up to a trigger, and a transmitter does not."""
        rows = np.flatnonzero(self.flags.any(axis=1))
        if self.is_detected:
            energy = self.sigmas[rows] ** 2 - 1
        else:
            energy = self.excess(self.power[rows], self.window.valid[rows]) / self.view.source_power(
                np.zeros(2)
            )
        allowed = (flagging.TRACE_THRESHOLDS * threshold_snr) ** 2 / len(self.flags)
        traces = np.sqrt(allowed / np.maximum(flagging.run_totals(self.flags[rows], energy), allowed))
        if least_dwells.any():
            traces *= flagging.sweep_shares(self.flags, least_dwells)[rows]
        self.dimming[rows] = self.flags[rows] * (1 - np.maximum(traces, _FAINTEST_TRACE))


def weight_baselines(window: Window, view: BaselineView, band_sums: np.ndarray, widest: int) -> None:
    """Weight each baseline by its own scatter in `band_sums` (baseline, part, time), over a pulse's times.

    Receivers that share noise make a few baselines restless. A pulse raises all of them alike.
    """
    view.element_weights, variances = 1.0, window.variances()[None]
    if window.antenna_used is not None:  # the baselines that are left hold all of a dump's variance
        first, second = np.triu_indices(window.antenna_used.shape[1], 1)
        is_used = window.antenna_used.T[first] & window.antenna_used.T[second]
        variances = is_used * (variances / np.maximum(is_used.mean(axis=0, dtype=np.float32), 1e-9))
    excess = np.ones(len(band_sums))
    sums, expected = band_sums, variances
    for level in range(0, widest.bit_length(), 2):
        if level:
            sums, expected = _pairs(_pairs(sums)), _pairs(_pairs(expected))
        counts = np.count_nonzero(expected, axis=1)
        scatter = np.einsum("bpt,bpt->b", sums, sums) / np.maximum(expected.sum(axis=1), 1e-9)
        if (is_known := (counts >= _FEWEST_SUMS / 3) & (scatter > 0)).any():
            ratios = scatter * is_known / np.median(scatter[is_known])
            excess = np.maximum(excess, ratios * (ratios > 1 + 4 / np.sqrt(np.maximum(counts, 1))))
    if (excess > 1).any():
        view.element_weights = weights = (1 / excess / np.sqrt(np.mean(1 / excess))).astype(np.float32)
        for data in (window.data, *([window.flagged.data] if window.flagged else [])):
            data *= weights[:, None, None, None]
        window.steady *= weights[:, None, None]


def _common_level(spectra: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """What all channels share at each time, such as drifts of gain and mains hum: the median of sub-bands."""
    starts = np.linspace(0, len(spectra), _SUBBANDS, endpoint=False).astype(int)
    sums, variances = (
        levels.group_sums(spectra, starts),
        levels.group_sums(np.ascontiguousarray(valid), starts),
    )
    is_seen = variances > 0.3 * variances.max(axis=1, keepdims=True)
    level = levels.median_of_present((sums / np.maximum(variances, 1e-9))[:, None], is_seen)[0]
    known = np.flatnonzero(is_seen.sum(axis=0) >= _SUBBANDS / 4)
    return (
        np.interp(np.arange(len(level)), known, level[known]).astype(np.float32) if known.size else 0 * level
    )


def _is_restless(series: np.ndarray, variance: np.ndarray, widest: int) -> bool:
    """Whether most boxcars of some width are too large. A pulse or a burst raises only a few."""
    sums, variances = series, variance
    for _ in range(widest.bit_length()):
        snr = sums[variances > 0] / np.sqrt(variances[variances > 0])
        if len(snr) >= _FEWEST_SUMS and np.median(abs(snr)) / 0.6745 > _COMMON_EXCESS + 4 / len(snr) ** 0.5:
            return True
        sums, variances = _pairs(sums), _pairs(variances)
    return False


def _pairs(values: np.ndarray) -> np.ndarray:
    """The sums of neighbours in time. A last one without a neighbour stays as it is."""
    sums = values[..., ::2].copy()
    sums[..., : values.shape[-1] // 2] += values[..., 1::2]
    return sums
