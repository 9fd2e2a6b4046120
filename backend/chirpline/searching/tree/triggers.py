"""Turns the tree's triggers into candidates: the brightest is measured and taken out, then the next."""

from collections.abc import Iterator

import numpy as np

from chirpline import resolution
from chirpline.core.candidate import Candidate
from chirpline.core.options import SearchOptions
from chirpline.searching.caveats import OUTSIDE
from chirpline.searching.cleaning import Cleaning
from chirpline.searching.locating import DYNAMIC_RANGE
from chirpline.searching.tree.measure import TrackFit, Trigger
from chirpline.searching.tree.strip import Strip
from chirpline.searching.tree.tracks import Spectrum, Track

TRIGGER = np.dtype([("snr", float), ("track", float, 3), ("band", np.int64, 2), ("offset", float, 2)])
_TRACE_VARIANCE = np.float32(0.1)  # of an unflagged cell's noise, about
_CHECKS_A_FIT = 20  # looking at a trigger again costs about this much less than measuring it


class TriggerQueue:
    """The triggers of one window, brightest first."""

    def __init__(
        self, cleaning: Cleaning, search: SearchOptions, fractions: np.ndarray, triggers: np.ndarray
    ) -> None:
        self._cleaning, self._view, self._search, self._fractions = cleaning, cleaning.view, search, fractions
        self._triggers = _distinct(triggers[np.argsort(-triggers["snr"], kind="stable")], fractions)
        self._least_snr = 0.9 * resolution.trigger_snr(search)
        self._least = np.full(len(self._triggers), self._least_snr)

    def candidates(self, most_fits: float, noise_fits: float) -> Iterator[Candidate]:
        """The first `noise_fits` of those that come to nothing do not count towards `most_fits`."""
        while most_fits > 0 and (waiting := np.flatnonzero(self._is_waiting())).size:
            index = int(waiting[0])
            row = self._triggers[index]
            trigger = Trigger(
                row["snr"], Track(*row["track"].tolist()), slice(*row["band"].tolist()), row["offset"]
            )
            most_fits -= 1 / _CHECKS_A_FIT
            if self._snr_now(trigger) < self._least[index]:
                self._least[index] = np.inf
                continue
            fit = TrackFit(self._cleaning, self._search, self._fractions, trigger)
            if noise_fits >= 1 and not fit.is_significant:
                most_fits, noise_fits = most_fits + 1 / _CHECKS_A_FIT, noise_fits - 1
            else:
                most_fits -= 1
            if not fit.is_significant:
                self._pass_over(fit, trigger)
                continue
            yield (found := fit.candidate())
            self._take_out(fit, found)
            if found.rejected not in (None, OUTSIDE):
                if self._snr_now(trigger) > 0.9 * trigger.snr:  # or it would be measured for ever
                    self._least[index] = np.inf
            elif fit.location.second is None:  # the trigger may have spanned two pulses
                self._triggers["snr"][index] = self._snr_now(trigger)
            else:  # the tree kept only the brighter of the two places
                band = fit.band.start, fit.band.stop
                self._triggers[index] = found.snr, fit.track, band, fit.location.second
                self._least[index] = self._least_snr

    def left_out(self) -> np.ndarray:
        """The tracks of the triggers that were not reached."""
        return self._triggers["track"][self._is_waiting()]

    def _is_waiting(self) -> np.ndarray:
        return self._triggers["snr"] >= self._least

    def _snr_now(self, trigger: Trigger) -> float:
        strip = Strip(self._cleaning, self._fractions, trigger.track, trigger.track.width / 2 + 1)
        beam = strip.beam(self._view.weights(trigger.offset)) * strip.traces()
        variance = strip.valid * np.where(strip.cut(self._cleaning.flags), _TRACE_VARIANCE, np.float32(1))
        spectrum = strip.spectrum(beam, variance)
        return float(spectrum.part(trigger.band).snr(trigger.track)[0])

    def _is_at(self, offset: np.ndarray) -> np.ndarray:
        return np.hypot(*(self._triggers["offset"] - offset).T) <= 2 * (
            self._view.field.size if self._view.field else 0
        )

    def _pass_over(self, fit: TrackFit, trigger: Trigger) -> None:
        """Drop the triggers that would only lead to the same fit."""
        tracks, is_here = self._triggers["track"], self._is_at(trigger.offset)
        ends = self._fractions[self._triggers["band"] - (0, 1)]
        # A part of the band pins the sweep poorly, so its failure says little about a wider band's trigger.
        widest = max(band.stop - band.start for band in (fit.band, trigger.band))
        is_covered = is_here & (np.diff(self._triggers["band"])[:, 0] <= widest)
        for track in (fit.track, trigger.track):
            apart = abs(tracks[:, :1] - track.centre + (tracks[:, 1:2] - track.sweep) * ends).max(axis=1)
            self._least[is_covered & (apart < track.width + tracks[:, 2])] = np.inf
        if fit.noise > 1:  # a noisy direction triggers again and again
            self._least[is_here] = np.maximum(self._least[is_here], self._least_snr * fit.noise)

    def _take_out(self, fit: TrackFit, found: Candidate) -> None:
        taken: Spectrum = fit.remove(is_pulse=found.rejected in (None, OUTSIDE))
        triggers, is_waiting = self._triggers, self._is_waiting()
        # Elsewhere on the sky a point source explains only its sidelobes.
        shares = np.where(self._is_at(fit.location.offset) | (not fit.location.is_point), 1, 0.3)
        for band in np.unique(triggers["band"][is_waiting], axis=0):
            rows = np.flatnonzero(is_waiting & (triggers["band"] == band).all(axis=1))
            explained = taken.part(slice(*band)).snr(triggers["track"][rows])
            triggers["snr"][rows] -= shares[rows] * np.maximum(explained, 0)
        if found.rejected in (None, OUTSIDE):
            tracks, track = triggers["track"], fit.track
            overlaps = (tracks[:, 0] < track.centre + track.sweep) & (
                tracks[:, :2].sum(axis=1) > track.centre
            )
            self._least = np.maximum(self._least, self._least_snr + overlaps * found.snr / DYNAMIC_RANGE)


def _distinct(triggers: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """The first of each group that differs by under half a boxcar: noise puts many maxima on a wide peak."""
    centres, sweeps, widths = triggers["track"].T[..., None]
    ends = (centres + sweeps * fractions[triggers["band"] - (0, 1)]) // (widths / 2)
    keys = np.column_stack([ends, widths, triggers["band"], triggers["offset"]])
    return triggers[np.sort(np.unique(keys, axis=0, return_index=True)[1])]
