"""Turns the tree's triggers into candidates: the brightest is measured finely and blanked, then the next."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from chirpline import dispersion, resolution
from chirpline.core.candidate import Candidate, Cutout
from chirpline.core.options import SearchOptions
from chirpline.kernels.tracks import collapse, weighted_sum
from chirpline.searching.history import Window
from chirpline.searching.locate import OUTSIDE, SIDELOBE_SHARE, Location, locate, weights_deaf_to
from chirpline.searching.track_fit import ABOVE_DMS, CUT_SHORT, LEAST_COVERAGE, Spectrum, Track
from chirpline.searching.views import View

DYNAMIC_RANGE = 100.0
"""While a pulse is in the band, leakage between channels and clipping hide what is this much fainter."""


class Trigger(NamedTuple):
    snr: float
    track: Track
    offset: np.ndarray


class TrackMeasurer:
    """Works on one window, and blanks each pulse in it."""

    def __init__(self, window: Window, view: View, search: SearchOptions, fractions: np.ndarray) -> None:
        self._window, self._view, self._search, self._fractions = window, view, search, fractions
        self._stream = view.stream
        rate_hz = self._stream.sample_rate_hz
        self._dumps_per_dm = dispersion.sweep_s(1.0, self._stream) * rate_hz
        self._widest = max(2 * search.max_width_s * rate_hz, 2.0)
        self._least_snr = 0.8 * resolution.trigger_snr(search)
        self.operations = 0.0

    def candidates(self, triggers: Iterable[Trigger]) -> Iterator[Candidate]:
        waiting = sorted(triggers, key=lambda trigger: -trigger.snr)
        tracks = np.array([trigger.track for trigger in waiting]).reshape(-1, 3)
        offsets = np.array([trigger.offset for trigger in waiting]).reshape(-1, 2)
        unexplained, least = (
            np.array([trigger.snr for trigger in waiting]),
            np.full(len(waiting), self._least_snr),
        )
        for index, trigger in enumerate(waiting):
            if unexplained[index] < least[index] or self._snr_now(trigger) < least[index]:
                continue
            track, location = self._fit(trigger)
            spectrum = self._beam_on(location.offset, deaf_to=location.second)
            track = spectrum.zoom(track, self._widest)
            noise = spectrum.noise(track)
            if noise > 1:  # a noisy direction triggers again and again
                is_here = np.hypot(*(offsets - location.offset).T) <= 2 * (
                    self._view.field.size if self._view.field else 0
                )
                least[is_here] = np.maximum(least[is_here], self._least_snr * noise)
            if (found := self._candidate(track, spectrum, location, noise)) is None:
                apart = abs(tracks[:, :2].cumsum(axis=1) - np.cumsum(track[:2])).max(axis=1)
                unexplained[apart < 2 * track.width] = 0
                continue
            yield found
            if location.second is not None and found.rejected in (None, OUTSIDE):
                yield from self._second_source(track, location)
            unexplained[index:] -= self._blank(spectrum.extent(track), location, tracks[index:])
            overlaps = (tracks[:, 0] < track.centre + track.sweep) & (
                tracks[:, :2].sum(axis=1) > track.centre
            )
            least = np.maximum(least, self._least_snr + overlaps * found.snr / DYNAMIC_RANGE)

    def _snr_now(self, trigger: Trigger) -> float:
        return float((self._view.weights(trigger.offset) * self._spectra(trigger.track)).sum())

    def _fit(self, trigger: Trigger) -> tuple[Track, Location]:
        longest = 2 * self._search.dm_max * self._dumps_per_dm + 1
        track = self._beam_on(trigger.offset).best_crossing(trigger.track, longest, self._widest)
        return track, locate(self._view, self._spectra(track), self._search.threshold_snr)

    def _second_source(self, track: Track, first: Location) -> Iterator[Candidate]:
        assert first.second is not None
        spectrum = self._beam_on(first.second, deaf_to=first.offset)
        track = spectrum.zoom(track, self._widest)
        if found := self._candidate(
            track, spectrum, Location(first.second, first.cutout), spectrum.noise(track)
        ):
            yield found

    def _beam_on(self, offset: np.ndarray, deaf_to: np.ndarray | None = None) -> Spectrum:
        weights = (
            self._view.weights(offset) if deaf_to is None else weights_deaf_to(self._view, offset, deaf_to)
        )
        self.operations += np.count_nonzero(weights[..., 0]) * self._window.samples
        beam = weighted_sum(self._window.data, np.ascontiguousarray(weights, np.float32))
        return Spectrum(beam, self._window.valid, self._fractions)

    def _shares(self, track: Track) -> tuple[slice, np.ndarray]:
        """The dumps that a track touches, and how much of each it covers: (channel, dump)."""
        starts, ends = track.edges(self._fractions)
        first = int(np.clip(starts.min(), 0, self._window.samples))
        dumps = np.arange(first, int(np.clip(ends.max() + 1, first, self._window.samples)), dtype=np.float32)
        shares = np.minimum(ends[:, None], dumps + 1) - np.maximum(starts[:, None], dumps)
        return slice(first, first + len(dumps)), np.maximum(shares, 0)

    def _spectra(self, track: Track) -> np.ndarray:
        span, shares = self._shares(track)
        variance = max(float((shares**2 * self._window.valid[:, span]).sum()), 1.0)
        return collapse(self._window.data, *track.edges(self._fractions)) / np.float32(variance**0.5)

    def _blank(self, extent: Track, location: Location, others: np.ndarray) -> np.ndarray:
        """Mask a track, and return how much of other tracks' S/N its pulse explains."""
        span, shares = self._shares(extent)
        channels, dumps = np.nonzero(shares)
        dumps += span.start
        weights = self._view.weights(location.offset)[:, channels].swapaxes(0, 1)
        pulse = np.zeros_like(self._window.valid)
        pulse[channels, dumps] = (self._window.data[:, channels, :, dumps] * weights).sum(axis=(1, 2))
        explained = Spectrum(pulse, self._window.valid, self._fractions).snr(others)
        self._window.data[:, channels, :, dumps] = 0
        self._window.valid[channels, dumps] = 0
        return np.maximum(explained, 0)

    def _candidate(
        self, track: Track, spectrum: Spectrum, location: Location, noise: float
    ) -> Candidate | None:
        if (snr := float(spectrum.snr(track)[0]) / noise) < self._search.threshold_snr:
            return None
        return Candidate(
            snr=snr,
            time_s=self._time_s(track.centre),
            dm=track.sweep / self._dumps_per_dm,
            width_s=track.width / self._stream.sample_rate_hz,
            offset=location.reported,
            sidelobe_share=SIDELOBE_SHARE if location.reported else 1.0,
            caveat=location.caveat or self._caveat(track, spectrum),
            rejected=self._objection(track, spectrum, location, noise),
            cutouts=self._cutouts(track, spectrum, noise)
            | ({"sky": location.cutout} if location.cutout else {}),
        )

    def _caveat(self, track: Track, spectrum: Spectrum) -> str | None:
        if spectrum.coverage(track)[0] < 0.6:
            return CUT_SHORT
        is_beyond = track.sweep > self._search.dm_max * self._dumps_per_dm + 2 * track.width
        return ABOVE_DMS if is_beyond else None

    def _objection(self, track: Track, spectrum: Spectrum, location: Location, noise: float) -> str | None:
        snr = float(spectrum.snr(track)[0])
        part, part_snr = spectrum.brightest_part(track)
        channels = len(self._fractions)
        if channels >= 16 and part.stop - part.start <= max(3, channels // 32) and part_snr > 2 * snr:
            return "narrowband"
        upright = Track(track.centre + track.sweep * float(self._fractions[part].mean()), 0, track.width)
        upright_snr = max(float(spectrum.snr(spectrum.zoom(upright, self._widest, fit_sweep=False))[0]), 0)
        if snr**2 - upright_snr**2 < max(9 * noise**2, 0.04 * snr**2):
            return "undispersed"
        if (
            track.sweep
            < 0.98 * self._search.dm_min * self._dumps_per_dm - 2 * track.width * location.is_point
        ):
            return "below the searched DMs"
        if spectrum.coverage(track)[0] < LEAST_COVERAGE / 2:
            return "mostly masked or outside the recording"
        return OUTSIDE if location.is_outside else None

    def _cutouts(self, track: Track, spectrum: Spectrum, noise: float) -> dict[str, Cutout]:
        step = max(track.width / 2, 1.0)
        shifts = np.arange(-32, 33) * step
        times_s = (
            self._time_s(track.centre + shifts[0] - step / 2),
            self._time_s(track.centre + shifts[-1] + step / 2),
        )
        sweeps = np.linspace(max(track.sweep - 40 * step, 0), track.sweep + 40 * step, 65)
        plane = np.stack(
            [spectrum.profile(track._replace(sweep=sweep), shifts, track.width) for sweep in sweeps]
        )
        half = (sweeps[1] - sweeps[0]) / 2
        dms = (sweeps[0] - half) / self._dumps_per_dm, (sweeps[-1] + half) / self._dumps_per_dm
        band = self._stream.band
        subbands = spectrum.profile(track, shifts, step, min(32, band.channels)).reshape(len(shifts), -1).T
        return {
            "dm_time": Cutout((plane / noise).astype(np.float32), times_s, dms),
            "spectrum": Cutout(
                subbands.astype(np.float32), times_s, (band.bottom_hz / 1e6, band.top_hz / 1e6)
            ),
            "profile": Cutout((spectrum.profile(track, shifts, step) / noise).astype(np.float32), times_s),
        }

    def _time_s(self, position: float) -> float:
        return self._stream.time_s(self._window.first + position - 0.5)
