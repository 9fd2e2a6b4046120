"""Turns one candidate into a measurement, in three or more passes over its voltages.

The first finds the track within the method's error region, the next the position, and the last fits the
pulse in the beam at that position. No pass keeps voltages, so memory does not grow with the sweep.
"""

import math

import numpy as np

from chirpline import Candidate, Context, Cutout, VoltageStream, dispersion
from chirpline_plugins.refine import position, pulse
from chirpline_plugins.refine.geometry import Geometry
from chirpline_plugins.refine.pulse import Fit, Region, Track
from chirpline_plugins.refine.spectrum import Spectrum, form_beams
from chirpline_plugins.refine.subbands import Subbands, Window
from chirpline_plugins.refine.voltages import Voltages

_BINS_A_WIDTH = 6
_BASELINE_WIDTHS, _POSITION_WIDTHS = 12, 8  # on each side of the pulse
_SEARCH_BINS = 128  # on each side of the candidate
_LEAST_BIN_SAMPLES = 4  # over the band; any finer, and a fit would follow the pulse's own noise
_MOST_ZOOMS = 5
_MOST_SIDE_BEAMS = 12
_BEAM_SPACING = 0.9  # in radians of rms phase
_WORTH_FITTING_SNR = 4.5
_BAND_FWHMS = 1.2  # the part of a Gaussian spectrum in which a search finds the highest S/N


class FollowUp:
    """`measure` leaves the results in `fit` and `offset`."""

    def __init__(self, candidate: Candidate, stream: VoltageStream, context: Context) -> None:
        assert context.read_voltages is not None
        self.stream, self._candidate, self._context = stream, candidate, context
        self._region = region = _error_region(candidate, stream, context)
        self._geometry = Geometry(stream, context, candidate.time_s)
        self.offset = np.array(candidate.offset or (0.0, 0.0))
        self.operations = 0.0
        track, (top_s, bottom_s) = region.track, region.delays_s_per_dm
        self._reach_s = region.time_reach_s + region.dm_reach * (bottom_s - top_s)
        pad_s = self._reach_s + _BASELINE_WIDTHS * track.width_s
        span_s = track.time_s - pad_s, track.time_s + dispersion.sweep_s(track.dm, stream) + pad_s
        self.voltages = Voltages(stream, context.read_voltages, span_s, context.conditioning.excise)

    def measure(self) -> None:
        self.fit = self._locate()
        if self.fit.significance < _WORTH_FITTING_SNR:
            return
        self._zoom(least_bins=1.3)
        if self.voltages.live.sum() > 1:
            self._fit_position()
        self._fit_again()
        self._zoom(least_bins=2.5)

    def strayed(self) -> bool:
        """Whether the fit has left the method's error region, and so describes something else."""
        track, region = self.fit.track, self._region
        dm_step, (top_s, bottom_s) = track.dm - region.track.dm, region.delays_s_per_dm
        return (
            abs(track.time_s + dm_step * top_s - region.track.time_s)
            > 2 * region.time_reach_s + track.width_s / 2
            or (abs(dm_step) - 2 * region.dm_reach) * (bottom_s - top_s) > track.width_s
        )

    def values(self) -> dict[str, float]:
        """Every fitted quantity and its error."""
        fit, track = self.fit, self.fit.track
        covariance = position.covariance(self._geometry, self.offset, self.voltages.live, fit)
        own = {
            "time_s": track.time_s,
            "mjd": self.stream.mjd(track.time_s),
            "dm": track.dm,
            "width_s": fit.width_s,
        }
        return own | fit.errors | self._geometry.sky_errors(self.offset, covariance, track.time_s)

    def cutouts(self) -> dict[str, Cutout]:
        """The profile and the spectrum along the fitted track, as coarse as the S/N asks for."""
        fit, track, band = self.fit, self.fit.track, self.stream.band
        bin_s = fit.spectrum.bin_s * max(1, round(track.width_s / fit.spectrum.bin_s / (2 + track.snr / 25)))
        reach = min(_SEARCH_BINS, int(_BASELINE_WIDTHS * track.width_s / bin_s) - 1)
        count = len(fit.excess)
        rows = min(count, 2 ** round(math.log2(max((track.snr / 5) ** 2, 8))))
        # Every row moves by whole cells, so that each plotted bin gets equally many.
        cells = np.rint(fit.spectrum.lags_s(track.time_s, track.dm) / fit.spectrum.bin_s + 1e-6)
        bins = np.floor((cells + 0.25) * fit.spectrum.bin_s / bin_s + 0.5).astype(int) + reach
        inside = (bins >= 0) & (bins <= 2 * reach)
        places = ((np.arange(count) * rows // count)[:, None] * (2 * reach + 1) + bins)[inside]
        sums, totals = (
            np.bincount(places, values[inside], rows * (2 * reach + 1)).reshape(rows, -1)
            for values in (fit.excess * fit.weights, fit.weights)
        )
        span_s = track.time_s - (reach + 0.5) * bin_s, track.time_s + (reach + 0.5) * bin_s
        gains = track.gains(fit.spectrum)[(2 * np.arange(rows) + 1) * count // (2 * rows), 0]
        return {
            "profile": Cutout(_snr(gains @ sums, gains**2 @ totals), span_s),
            "spectrum": Cutout(_snr(sums, totals), span_s, (band.bottom_hz / 1e6, band.top_hz / 1e6)),
        }

    def beams(self, window: Window, offsets: np.ndarray | None = None) -> list[Spectrum]:
        """Spectra at offsets near the present one; by default at that one alone."""
        subbands = Subbands(self.voltages, self._geometry, self.offset, window)
        offsets = self.offset[None] if offsets is None else offsets
        steering = self._geometry.steering(self.offset, offsets, subbands.frequencies_hz)
        spectra = form_beams(subbands, window, steering, self.stream.top_hz)
        self.operations += subbands.operations
        return spectra

    def _locate(self) -> Fit:
        region, width_s = self._region, self._candidate.width_s
        half_s = self._reach_s + 3 * region.track.width_s
        bin_s = (width_s or 2 * self._context.search.min_width_s) / _BINS_A_WIDTH
        window = self._window(region.track.time_s, region.track.dm, half_s, max(bin_s, half_s / _SEARCH_BINS))
        offsets = self._trial_offsets()
        spectra = self.beams(window, offsets)
        tracks = [pulse.search(spectrum, region) for spectrum in spectra]
        best = max(range(len(tracks)), key=lambda beam: tracks[beam].snr)
        self.offset = offsets[best]
        return pulse.fit(spectra[best], tracks[best])

    def _trial_offsets(self) -> np.ndarray:
        """A track that is off in time is off in frequency, which moves the source along its radius."""
        band, sweep_s = self.stream.band, dispersion.sweep_s(self._region.track.dm, self.stream)
        stretch = (
            0.7 * band.width_hz / band.centre_hz * min(self._region.time_reach_s / max(sweep_s, 1e-12), 0.3)
        )
        curvature = self._geometry.curvature(self.offset, self.voltages.live)
        radians = stretch * math.sqrt(max(self.offset @ curvature @ self.offset, 0))
        sides = min(round(radians / _BEAM_SPACING), _MOST_SIDE_BEAMS)
        return self.offset * (1 + stretch * np.arange(-sides, sides + 1)[:, None] / (sides + 0.5))

    def _zoom(self, least_bins: float) -> None:
        """Look again while the pulse is too narrow for the bins, too wide for the window, or moving."""
        for _ in range(_MOST_ZOOMS):
            spectrum = self.fit.spectrum
            width_bins = self.fit.track.width_s / spectrum.bin_s
            if self.fit.is_settled and least_bins <= width_bins <= spectrum.power.shape[1] / 8:
                return
            self._fit_again()
            if self.fit.is_settled and 0.7 < self.fit.spectrum.bin_s / spectrum.bin_s < 1.4:
                return

    def _fit_again(self) -> None:
        track = self.fit.track
        self.fit = pulse.fit(self.beams(self._around(track, _BASELINE_WIDTHS))[0], track, try_tail=True)

    def _fit_position(self) -> None:
        window = self._around(self.fit.track, _POSITION_WIDTHS)
        subbands = Subbands(self.voltages, self._geometry, self.offset, window)
        products = position.cross_products(subbands, window, self.fit, self.stream.array.antennas)
        self.offset = position.fit_offset(
            products, subbands.row_hz, self._geometry, self.offset, self.voltages.live
        )
        self.operations += subbands.operations

    def _around(self, track: Track, widths: int) -> Window:
        # A fit that runs away must not take the span that is read along with it.
        width_s = min(track.width_s, 4 * self._region.track.width_s)
        return self._window(track.time_s, track.dm, widths * width_s, width_s / _BINS_A_WIDTH)

    def _window(self, time_s: float, dm: float, half_s: float, bin_s: float) -> Window:
        bin_s = max(bin_s, _LEAST_BIN_SAMPLES / self.stream.band.width_hz)
        half_s = max(half_s, 2 * _BASELINE_WIDTHS * max(bin_s, 1 / self.stream.sample_rate_hz))
        return Window(time_s - half_s, time_s + half_s, bin_s, dm)


def _error_region(candidate: Candidate, stream: VoltageStream, context: Context) -> Region:
    """About the method's resolution, but never more than a whole-band method can be off by.

    That is a quarter of the true sweep and 30% of the true DM, both of which may exceed the reported ones.
    Times and sweeps are those within the candidate's own band.
    """
    band = stream.band
    low_hz = band.bottom_hz if candidate.low_mhz is None else candidate.low_mhz * 1e6
    high_hz = band.top_hz if candidate.high_mhz is None else candidate.high_mhz * 1e6
    top_s, bottom_s = dispersion.delay_s(1.0, np.array([high_hz, low_hz]), stream.top_hz).tolist()
    share, middle = (
        (high_hz - low_hz) / band.width_hz,
        (high_hz + low_hz - 2 * band.centre_hz) / band.width_hz,
    )
    curvature = 0.0 if share > 0.99 else -math.log(2) * (_BAND_FWHMS / share) ** 2
    sweep_s = candidate.dm * (bottom_s - top_s)
    width_s = max(candidate.width_s or context.search.max_width_s, 2 / stream.sample_rate_hz)
    blur_s = max(candidate.resolution_s or candidate.width_s or sweep_s, context.search.min_width_s)
    time_reach_s = min(1.5 * blur_s, max(0.37 * sweep_s, 1.5 * width_s))
    sweep_reach_s = min(2.5 * blur_s, max(0.45 * sweep_s, 2.5 * width_s))
    track = Track(
        candidate.snr, candidate.time_s, candidate.dm, width_s, (-2 * curvature * middle, curvature)
    )
    return Region(track, time_reach_s, sweep_reach_s / (bottom_s - top_s), (top_s, bottom_s))


def _snr(sums: np.ndarray, totals: np.ndarray) -> np.ndarray:
    return (sums / np.sqrt(np.where(totals > 0, totals, np.nan))).astype(np.float32)
