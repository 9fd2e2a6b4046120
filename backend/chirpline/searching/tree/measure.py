"""Measures one trigger of the tree, on data in which its own track is neither flagged nor in a baseline."""

from typing import NamedTuple

import numpy as np

from chirpline import dispersion
from chirpline.core.candidate import Candidate, Cutout
from chirpline.core.options import SearchOptions
from chirpline.kernels.tracks import weighted_sum
from chirpline.searching.caveats import (
    ABOVE_DMS,
    BELOW_DMS,
    CUT_SHORT,
    MOSTLY_MASKED,
    NO_POINT_SOURCE,
    OUTSIDE,
)
from chirpline.searching.cleaning import Cleaning
from chirpline.searching.locating import Location, is_unfocused_pulse, locate, weights_deaf_to
from chirpline.searching.noise import level_excess
from chirpline.searching.tree.strip import Strip
from chirpline.searching.tree.tracks import BAND_TRIALS_SNR2, Spectrum, Track, moved
from chirpline.searching.views import BaselineView

_CROSSING_CHANNELS = 128
_TAIL_GROUPS = 8
_FEWEST_FOR_LOW_SIDELOBES = 28
_MOSTLY_CLEAR = 0.8
_HOPELESS_SHARE = 0.88  # of the threshold: a better direction and a bowl in the mean do not add so much


class Trigger(NamedTuple):
    snr: float
    track: Track
    band: slice
    offset: np.ndarray


class TrackFit:
    """The best track, part of the band and direction near a trigger."""

    def __init__(
        self, cleaning: Cleaning, search: SearchOptions, fractions: np.ndarray, trigger: Trigger
    ) -> None:
        self._cleaning, self._view, self._search, self._fractions = cleaning, cleaning.view, search, fractions
        self._stream = stream = self._view.stream
        self._dumps_per_dm = dispersion.sweep_s(1.0, stream) * stream.sample_rate_hz
        self._widest = max(2 * search.max_width_s * stream.sample_rate_hz, 2 * trigger.track.width)
        self.track, self.band = trigger.track, trigger.band
        self.location = Location(trigger.offset)
        self._follow_trace()
        if self._is_hopeless():
            self.snr, self.noise = 0.0, 1.0
            return
        self._give_flags_back()
        part = self._spectrum.part(self.band)
        self._extent, self.noise = part.extent(self.track), part.noise(self.track)
        if cleaning.is_detected and self.track.width > 0.95 * self._widest:
            self.noise = max(self.noise, self._noise_of_window())
        self._floor = part.floor(self.track, self._extent)
        self.snr = (float(part.snr(self.track)[0]) - self._floor) / self.noise

    @property
    def is_significant(self) -> bool:
        return self.snr >= self._least_snr()

    @property
    def _is_part_of_band(self) -> bool:
        return self.band != slice(0, len(self._fractions))

    def candidate(self) -> Candidate:
        track, band, location = self.track, self._stream.band, self.location
        return Candidate(
            snr=self.snr,
            time_s=self._time_s(track.centre),
            dm=track.sweep / self._dumps_per_dm,
            width_s=track.width / self._stream.sample_rate_hz,
            low_mhz=(band.bottom_hz + self.band.start * band.channel_width_hz) / 1e6,
            high_mhz=(band.bottom_hz + self.band.stop * band.channel_width_hz) / 1e6,
            offset=location.reported,
            sidelobe_share=min(location.leak_share, 1.0) if location.reported else 1.0,
            caveat=location.caveat or self._caveat(),
            rejected=(rejected := self._objection()),
            cutouts={} if rejected else self._cutouts(),
        )

    def remove(self, is_pulse: bool) -> Spectrum:
        """Take it out of the window, and return what was taken as the triggers saw it.

        A point source is subtracted, which keeps pulses from elsewhere on its track. Anything else is masked.
        """
        cleaning, strip, channels = self._cleaning, self._strip, len(self._fractions)
        groups = min(_TAIL_GROUPS, channels)
        reaches = self._spectrum.reaches(self.track, groups)[np.arange(channels) * groups // channels]
        before, after = np.maximum(reaches, self._spectrum.part(self.band).reaches(self.track)).T
        centres = self.track.centre + self.track.sweep * self._fractions
        cells = strip.shares(centres - before, centres + after) > 0
        if not is_pulse:
            margin = (self.band.stop - self.band.start) // 4
            cells |= self._own
            cells[: max(self.band.start - margin, 0)] = cells[self.band.stop + margin :] = False
        taken = strip.spectrum(self._beam * cells * strip.traces(), strip.valid)
        if is_pulse:
            for plane in (cleaning.flags, cleaning.lost, cleaning.dimming):
                strip.put(plane, self._own, 0)
        else:
            strip.put(cleaning.lost, cells, True)
        if is_pulse and self.location.reported:
            strip.subtract(self._view.response(self.location.offset), self._beam * cells)
        else:
            strip.put(cleaning.dimming, cells, 1)
            strip.put(cleaning.window.writable_valid(), cells, 0)
        return taken

    def _follow_trace(self) -> None:
        """Fit what the trigger saw, in which interference is too faint to lead the fit astray.

        A trigger may be a mere wing of a pulse whose own time or DM was not among the trials.
        """
        longest, window = 2 * self._search.dm_max * self._dumps_per_dm + 1, self._cleaning.window
        some = np.s_[:: -(-len(self._fractions) // _CROSSING_CHANNELS)]
        weights = np.ascontiguousarray(self._view.weights(self.location.offset)[:, some])
        beam = weighted_sum(
            window.data[:, some], weights, np.zeros(weights.shape[1], np.int64), window.samples
        )
        coarse = Spectrum(
            beam * (1 - self._cleaning.dimming[some]), window.valid[some], self._fractions[some].copy()
        )
        self._view.operations += np.count_nonzero(weights[..., 0]) * window.samples
        spectrum = self._trace_around(self.track)
        self.track, self.band = spectrum.fit(self.track, self.band, self._widest)
        for _ in range(3):
            pivot = float(self._fractions[spectrum.brightest_part(self.track)].mean())
            other = coarse.zoom(coarse.best_crossing(self.track, pivot, longest, self._widest), self._widest)
            lit, snr = self._fractions[self.band], spectrum.part(self.band).snr(self.track)[0]
            is_same = abs(np.subtract(other.edges(lit), self.track.edges(lit))).max() < self.track.width
            if is_same or coarse.snr(other)[0] * some.step**0.5 < 0.5 * snr:
                break
            there = self._trace_around(other)
            other, band = there.fit(other, there.best_band(other), self._widest)
            if there.part(band).snr(other)[0] <= 1.02 * snr:
                break
            self.track, self.band, spectrum = other, band, there

    def _noise_of_window(self) -> float:
        """A step in level fits at the greatest width, of which the strip holds too few copies to show it.

        Narrower pulses are spared this, since the bowl that a train of them leaves looks like a step too.
        """
        window, step = self._cleaning.window, -(-(self.band.stop - self.band.start) // _CROSSING_CHANNELS)
        some = np.s_[self.band.start : self.band.stop : step]
        is_clear, fractions = ~self._cleaning.flags[some], self._fractions[some].copy()
        spectrum = Spectrum(window.data[0, some, 0] * is_clear, window.valid[some] * is_clear, fractions)
        shifts = np.arange(3, 200) * self.track.width
        copies = moved(self.track, np.concatenate([-shifts, shifts]))
        excess = level_excess(spectrum.snr(copies[spectrum.coverage(copies) > 0.3]))
        return (1 + step * (excess**2 - 1)) ** 0.5  # Channels share the excess.

    def _least_snr(self) -> float:
        """A part of the band pays for its trials, and for the long tail of the power of few samples."""
        if not self._is_part_of_band:
            return self._search.threshold_snr
        sigmas = (self._search.threshold_snr**2 + BAND_TRIALS_SNR2) ** 0.5
        band_hz = (self.band.stop - self.band.start) * self._stream.band.channel_width_hz
        root = (band_hz * self.track.width / self._stream.sample_rate_hz) ** 0.5  # of the number of samples
        return root * ((1 + sigmas / (3 * root)) ** 3 - 1)  # Wilson and Hilferty (1931)

    def _is_hopeless(self) -> bool:
        """Whether it is too faint, with or without its flagged cells, to be worth imaging the field for.

        With few baselines it could be a high sidelobe of something brighter.
        """
        view, track = self._view, self.track
        if not isinstance(view, BaselineView) or view.is_used.sum() < _FEWEST_FOR_LOW_SIDELOBES:
            return False
        strip = Strip(self._cleaning, self._fractions, track, track.width / 2 + 1)
        shares, is_clear = strip.on_track(track, self.band), strip.cut(self._cleaning.flags) == 0
        if (shares * is_clear).sum() < _MOSTLY_CLEAR * shares.sum():
            return False
        tops = (
            view.best_near(strip.spectra(cells, strip.valid)[0], self.location.offset)[2]
            for cells in (shares, shares * is_clear)
        )
        return max(tops) < _HOPELESS_SHARE * self._least_snr()

    def _trace_around(self, track: Track) -> Spectrum:
        # It must hold the pulse's wings, and copies of its track to compare with.
        reach = min(6 * self._widest, 32 * track.width + 192) + 48
        self._strip = strip = Strip(self._cleaning, self._fractions, track, reach)
        self._form_beam()
        return strip.spectrum(self._beam * strip.traces(), strip.valid)

    def _give_flags_back(self) -> None:
        cleaning = self._cleaning
        extent = self._trace_around(self.track).part(self.band).extent(self.track)
        strip = self._strip
        flags = strip.cut(cleaning.flags) > 0
        self._locate(strip.traces(), strip.valid)
        for _ in range(2):
            cleaning.level_without(*extent.edges(self._fractions))
            self._form_beam()
            is_alone = self.location.reported and self.location.second is None
            source = self._beam**2 * self._view.source_power(self.location.offset) if is_alone else None
            self._own = strip.own_flags(flags, strip.shares(*extent.edges(self._fractions)) > 0, source)
            self._is_used = (~flags | self._own) & (strip.valid > 0)
            self._spectrum = strip.spectrum(self._beam * self._is_used, strip.valid * self._is_used)
            self.track, self.band = self._spectrum.fit(self.track, self.band, self._widest)
            extent = self._spectrum.part(self.band).extent(self.track)
            if not flags.any() and not cleaning.has_common_level:
                break
            self._locate(self._is_used, strip.valid * self._is_used)

    def _locate(self, weights: np.ndarray, valid: np.ndarray) -> None:
        window, (starts, ends) = self._cleaning.window, self.track.edges(self._fractions)
        self._view.follow_antennas(
            window.antenna_dumps_within(starts[self.band].min(), ends[self.band].max())
        )
        spectra, _ = self._strip.spectra(self._strip.on_track(self.track, self.band) * weights, valid)
        self.location = locate(self._view, spectra, self._search.threshold_snr)

    def _form_beam(self) -> None:
        offset, other = self.location.offset, self.location.second
        weights = self._view.weights(offset) if other is None else weights_deaf_to(self._view, offset, other)
        self._view.operations += np.count_nonzero(weights[..., 0]) * self._strip.length
        self._beam = self._strip.beam(weights)

    def _caveat(self) -> str | None:
        track = self.track
        if self._spectrum.part(self.band).coverage(track)[0] < 0.6:
            return CUT_SHORT
        is_beyond = track.sweep > self._search.dm_max * self._dumps_per_dm + self._sweep_error()
        return ABOVE_DMS if is_beyond else None

    def _sweep_error(self) -> float:
        return 2 * self.track.width / max(float(np.ptp(self._fractions[self.band])), 0.01)

    def _objection(self) -> str | None:
        track, location, strip = self.track, self.location, self._strip
        if self._is_undispersed():
            return "undispersed"
        if not location.is_point or (location.is_rough and self._is_part_of_band):
            shares = strip.shares(*track.edges(self._fractions)) * self._is_used
            if not is_unfocused_pulse(self._view, *strip.spectra(shares, strip.valid)):
                return NO_POINT_SOURCE
        shortest = 0.98 * self._search.dm_min * self._dumps_per_dm
        if track.sweep < shortest - self._sweep_error() * location.is_point:
            return BELOW_DMS
        if self._spectrum.part(self.band).is_mostly_unseen(track):
            return MOSTLY_MASKED
        return OUTSIDE if location.is_outside else None

    def _is_undispersed(self) -> bool:
        """Whether a rectangle of time and frequency, of any size, explains it about as well."""
        spectrum, widest = self._spectrum, self._strip.length / 2
        part = spectrum.part(self.band)
        snr = float(part.snr(part.zoom(self.track, widest))[0])
        band = spectrum.brightest_part(self.track)
        centre, upright_snr = self.track.centre + self.track.sweep * float(self._fractions[band].mean()), 0.0
        for channels in {(band.start, band.stop), (self.band.start, self.band.stop)}:
            upright, within = Track(centre, 0, self.track.width), slice(*channels)
            for _ in range(2):
                upright = spectrum.part(within).zoom(upright, widest, fit_sweep=False)
                upright_snr = max(upright_snr, float(spectrum.part(within).snr(upright)[0]))
                within = spectrum.brightest_part(upright)
                upright_snr = max(upright_snr, float(spectrum.part(within).snr(upright)[0]))
        return snr**2 - upright_snr**2 < max(9 * self.noise**2, 0.04 * snr**2)

    def _cutouts(self) -> dict[str, Cutout]:
        track, part, noise = self.track, self._spectrum.part(self.band), self.noise
        step = max(track.width / 2, 1.0)
        shifts = np.arange(-32, 33) * step
        times_s = (
            self._time_s(track.centre + shifts[0] - step / 2),
            self._time_s(track.centre + shifts[-1] + step / 2),
        )
        sweeps = np.linspace(max(track.sweep - 40 * step, 0), track.sweep + 40 * step, 65)
        plane = np.stack([part.profile(track._replace(sweep=sweep), shifts, track.width) for sweep in sweeps])
        half = (sweeps[1] - sweeps[0]) / 2
        dms = (sweeps[0] - half) / self._dumps_per_dm, (sweeps[-1] + half) / self._dumps_per_dm
        band = self._stream.band
        subbands = (
            self._spectrum.profile(track, shifts, step, min(32, band.channels)).reshape(len(shifts), -1).T
        )
        return {
            "dm_time": Cutout((plane / noise).astype(np.float32), times_s, dms),
            "spectrum": Cutout(
                subbands.astype(np.float32), times_s, (band.bottom_hz / 1e6, band.top_hz / 1e6)
            ),
            "profile": Cutout((part.profile(track, shifts, step) / noise).astype(np.float32), times_s),
        } | ({"sky": self.location.cutout} if self.location.cutout else {})

    def _time_s(self, position: float) -> float:
        return self._stream.time_s(self._cleaning.window.first + position - 0.5)
