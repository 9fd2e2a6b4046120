"""Fits a boxcar on a dispersed track to one beam's dynamic spectrum. Everything here is in dumps."""

import copy
import itertools
import math
from typing import NamedTuple

import numpy as np

from chirpline.kernels.tracks import running_pairs, track_sums
from chirpline.searching.caveats import LEAST_COVERAGE
from chirpline.searching.noise import red_excess, white_excess

BAND_TRIALS_SNR2 = 12.0
"""What choosing the best part of the band adds to the square of the S/N, on noise."""
FEWEST_CHANNELS_FOR_PARTS = 16
_BAND_STEPS = 32  # a part of the band starts and ends on one of these, and spans two or more
_ZOOM = np.array(list(itertools.product(range(-2, 3), range(-2, 3), range(-1, 2))), float)
_ZOOM = _ZOOM[np.argsort(abs(_ZOOM).sum(axis=1), kind="stable")]  # so that a tie stays where it is


class Track(NamedTuple):
    centre: float
    """At the reference frequency; dump i covers i to i + 1."""
    sweep: float
    width: float

    def edges(self, fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centres = self.centre + self.sweep * fractions
        return centres - self.width / 2, centres + self.width / 2


class Spectrum:
    """`fractions` is each channel's delay as a share of the sweep, and `origins` the dump it starts at."""

    def __init__(
        self, beam: np.ndarray, valid: np.ndarray, fractions: np.ndarray, origins: np.ndarray | None = None
    ) -> None:
        self.fractions = fractions
        self._origins = np.zeros(len(beam), np.int64) if origins is None else origins
        self._running = running_pairs(*(np.require(each, np.float32, ["C", "W"]) for each in (beam, valid)))
        self._full_variances = valid.max(axis=1)

    def part(self, channels: slice) -> "Spectrum":
        part = copy.copy(self)
        part.fractions, part._origins = self.fractions[channels], self._origins[channels]
        part._running, part._full_variances = self._running[channels], self._full_variances[channels]
        return part

    def sums(self, tracks: np.ndarray | Track, groups: int = 1) -> np.ndarray:
        """(track, group of channels, sum and variance)"""
        rows = np.array(tracks, float).reshape(-1, 3)
        out = np.zeros((len(rows), groups, 2))
        track_sums(self._running, self._origins, self.fractions, rows, out)
        return out

    def coverage(self, tracks: np.ndarray | Track) -> np.ndarray:
        return self.sums(tracks)[:, 0, 1] / self._variance_if_whole(tracks)

    def is_mostly_unseen(self, track: Track) -> bool:
        """Whether only a scrap is left of a track, or too short a piece of its sweep to tell a DM."""
        variances = self.sums(track, len(self.fractions))[0, :, 1]
        seen = self.fractions[variances >= variances.max() / 2]
        is_stub = track.sweep * np.ptp(seen) < 2 * track.width and np.ptp(seen) < np.ptp(self.fractions) / 2
        return bool(is_stub or self.coverage(track)[0] < LEAST_COVERAGE / 2)

    def snr(self, tracks: np.ndarray | Track, groups: int = 1) -> np.ndarray:
        """(track) or (track, group). A mostly masked track is marked down, so that none wins on a scrap."""
        sums = self.sums(tracks, groups)
        least = LEAST_COVERAGE * self._variance_if_whole(tracks)[:, None] / groups
        snr = sums[..., 0] / np.sqrt(np.maximum(sums[..., 1], least))
        return snr[:, 0] if groups == 1 else snr

    def brightest_part(self, track: Track) -> slice:
        """The run of channels, however short, in which the track has its highest S/N."""
        channels = len(self.fractions)
        lengths = sorted({math.ceil(channels / 2 ** (step / 2)) for step in range(2 * channels.bit_length())})
        starts = np.concatenate([np.arange(channels - length + 1) for length in lengths])
        ends = starts + np.repeat(lengths, channels + 1 - np.array(lengths))
        best = int(self._snr_between(track, starts, ends).argmax())
        return slice(int(starts[best]), int(ends[best]))

    def best_band(self, track: Track) -> slice:
        """All of the band, unless a part of it is significantly better."""
        channels = len(self.fractions)
        if channels >= FEWEST_CHANNELS_FOR_PARTS:
            edges = np.linspace(0, channels, min(_BAND_STEPS, channels) + 1).round().astype(int)
            starts, ends = (edges[index] for index in np.triu_indices(len(edges), 2))
            snr = np.maximum(self._snr_between(track, starts, ends), 0)
            best = int(snr.argmax())
            if 0.98 * snr[best] ** 2 - BAND_TRIALS_SNR2 > snr[ends - starts == channels][0] ** 2:
                return slice(int(starts[best]), int(ends[best]))
        return slice(0, channels)

    def fit(self, track: Track, band: slice, widest: float) -> tuple[Track, slice]:
        """The top of the peak that a track is on, over time, sweep, width and the part of the band."""
        track = self.part(band).brightest_within(track)
        for _ in range(3):
            track, tried = self.part(band).zoom(track, widest), band
            if (band := self.best_band(track)) == tried:
                return track, band
        return self.part(band).zoom(track, widest), band

    def brightest_within(self, track: Track) -> Track:
        """The track itself, or a narrower one inside it, since a wide boxcar may span two pulses."""
        trials = [np.array([track])]
        for parts in (2, 4, 8):
            shifts = np.linspace(-0.5, 0.5, 2 * parts + 1) * track.width
            trials.append(moved(track._replace(width=max(track.width / parts, 1)), shifts))
        tracks = np.concatenate(trials)
        return Track(*tracks[self.snr(tracks).argmax()].tolist())

    def best_crossing(self, track: Track, pivot: float, longest_sweep: float, widest: float) -> Track:
        """The best of all tracks that cross this one at the fraction `pivot`."""
        trials = [np.array([track])]
        for width in {min(max(track.width * scale, 1), widest) for scale in (1 / 8, 1 / 2, 2)}:
            sweeps = np.arange(0, longest_sweep, max(width, longest_sweep / 1000))
            sweeps, shifts = np.meshgrid(sweeps, np.arange(-2, 3) * width / 2)
            centres = track.centre + (track.sweep - sweeps) * pivot + shifts
            trials.append(np.stack([centres, sweeps, np.full_like(sweeps, width)], axis=-1).reshape(-1, 3))
        tracks = np.concatenate(trials)
        return Track(*tracks[self.snr(tracks).argmax()].tolist())

    def zoom(self, track: Track, widest: float, fit_sweep: bool = True) -> Track:
        """The top of the peak that a track is on."""
        middle, span, scale = float(self.fractions.mean()), max(float(np.ptp(self.fractions)), 0.01), 1.0
        moves = _ZOOM if fit_sweep else _ZOOM[_ZOOM[:, 1] == 0]
        for _ in range(24):
            step = track.width * scale
            sweeps = np.maximum(track.sweep + moves[:, 1] * step / 2 / span, 0)
            centres = track.centre + moves[:, 0] * step / 4 - (sweeps - track.sweep) * middle
            widths = np.clip(track.width * 2 ** (moves[:, 2] * scale * 0.6), 1, widest)
            tracks = np.column_stack([centres, sweeps, widths])
            best = int(self.snr(tracks).argmax())
            track = Track(*tracks[best].tolist())
            if (abs(moves[best]) < (2, 2, 1)).all() and (scale := scale / 2) < 0.1:
                break
        return track

    def profile(self, track: Track, shifts: np.ndarray, width: float, groups: int = 1) -> np.ndarray:
        """The S/N of boxcars on the track, moved in time."""
        return self.snr(moved(track._replace(width=width), shifts), groups)

    def noise(self, track: Track) -> float:
        """The noise of S/N on copies of a track at other times: 1 as a rule."""
        noise = 1.0
        for width, excess in ((1.0, white_excess), (track.width, red_excess)):
            shifts = 3 * track.width + np.arange(200) * (width + 1)
            shifts = shifts[shifts < self._running.shape[1]]
            copies = moved(track._replace(width=width), np.concatenate([-shifts[::-1], shifts]))
            noise = max(noise, excess(self.snr(copies[self.coverage(copies) > 0.3])))
        return noise

    def floor(self, track: Track, extent: Track) -> float:
        """The S/N that a track would have without its pulse, from the times on either side of `extent`.

        It is zero unless significant. A pulse leaves a bowl in the steady mean, which makes it negative. A
        step in level is higher on one side, and a pulse must rise above both.
        """
        shifts, sides = (extent.width + track.width) / 2 + np.arange(48) * track.width / 2, []
        for side in (-1, 1):
            copies = moved(track._replace(centre=extent.centre), side * shifts)
            if len(snr := self.snr(copies[self.coverage(copies) > 0.5])) >= 3:
                sides.append((float(np.median(snr)), 1.1 * (2 / (len(snr) + 1)) ** 0.5))
        if not sides:
            return 0.0
        level, error = max(sides)
        if level < 0 and len(sides) == 2:
            level, error = (sides[0][0] + sides[1][0]) / 2, math.hypot(sides[0][1], sides[1][1]) / 2
        return level if abs(level) > 2.5 * error else 0.0

    def reaches(self, track: Track, groups: int = 1) -> np.ndarray:
        """(group, before or after): how far from the track's centre the pulse's wings and tail go, up to
        where the next pulse rises."""
        half, steps, reaches = track.width / 2, np.arange(0, 64), []
        for side in (-1, 1):
            wing, sharper = (
                self.profile(track, side * steps * half, width, groups).reshape(len(steps), groups)
                for width in (track.width, max(half, 1))
            )
            further = sum(np.roll(wing, -step, axis=0) for step in (0, 2, 4)) / 3**0.5
            has_faded = (wing < 1) | ((wing < 2.5) & (further < 2.5))
            rises_next = np.roll(sharper > 1.1 * np.minimum.accumulate(sharper) + 3.5, -1, axis=0)
            stops = (has_faded | rises_next)[2:]
            reaches.append(np.where(stops.any(axis=0), stops.argmax(axis=0) + 2, steps[-1]) * half + 0.5)
        return np.column_stack(reaches)

    def extent(self, track: Track) -> Track:
        """A wider track that takes in the pulse's wings and tail."""
        before, after = self.reaches(track)[0].tolist()
        return Track(track.centre + (after - before) / 2, track.sweep, before + after)

    def _snr_between(self, track: Track, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        running = np.concatenate([np.zeros((1, 2)), self.sums(track, len(self.fractions))[0].cumsum(axis=0)])
        total, variance = (running[ends] - running[starts]).T
        least = LEAST_COVERAGE * self._variance_if_whole(track) * (ends - starts) / len(self.fractions)
        return total / np.sqrt(np.maximum(variance, least))

    def _variance_if_whole(self, tracks: np.ndarray | Track) -> np.ndarray:
        # Part-filled dumps at the two ends take a third from the variance.
        full = max(float(self._full_variances.sum()), 1e-9)
        return (np.array(tracks, float).reshape(-1, 3)[:, 2] - 1 / 3) * full


def moved(track: Track, shifts: np.ndarray) -> np.ndarray:
    return np.array(track) + np.outer(shifts, (1, 0, 0))
