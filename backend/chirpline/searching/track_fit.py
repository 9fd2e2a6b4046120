"""Fits a boxcar on a dispersed track to one beam's dynamic spectrum. Everything here is in dumps."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from chirpline.kernels.tracks import track_sums
from chirpline.searching.noise import red_excess, white_excess

LEAST_COVERAGE = 0.3
"""Of a track's data, that must be unmasked and inside the recording for the track to count."""
CUT_SHORT = "part of the sweep is masked or outside the recording"
ABOVE_DMS = "above the searched DMs"
_ZOOM = np.array(list(itertools.product(range(-3, 4), range(-3, 4), range(-2, 3))), float)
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
    """`fractions` is each channel's delay as a share of the sweep."""

    def __init__(self, beam: np.ndarray, valid: np.ndarray, fractions: np.ndarray) -> None:
        self.fractions = fractions
        self.samples = beam.shape[1]
        self._running = np.zeros((len(beam), self.samples + 1, 2))
        for part, values in enumerate((beam, valid)):
            np.cumsum(values, axis=1, dtype=float, out=self._running[:, 1:, part])
        self._full_variance = float(valid.sum(axis=0).max())

    def sums(self, tracks: np.ndarray | Track, groups: int = 1) -> np.ndarray:
        """(track, group of channels, sum and variance)"""
        rows = np.array(tracks, float).reshape(-1, 3)
        out = np.zeros((len(rows), groups, 2))
        track_sums(self._running, self.fractions, rows, out)
        return out

    def coverage(self, tracks: np.ndarray | Track) -> np.ndarray:
        return self.sums(tracks)[:, 0, 1] / self._variance_if_whole(tracks)

    def snr(self, tracks: np.ndarray | Track, groups: int = 1) -> np.ndarray:
        """(track) or (track, group). A mostly masked track is marked down, so that none wins on a scrap."""
        sums = self.sums(tracks, groups)
        least = LEAST_COVERAGE * self._variance_if_whole(tracks)[:, None] / groups
        snr = sums[..., 0] / np.sqrt(np.maximum(sums[..., 1], least))
        return snr[:, 0] if groups == 1 else snr

    def brightest_part(self, track: Track) -> tuple[slice, float]:
        """The run of channels in which the track has its highest S/N, and that S/N."""
        channels = len(self.fractions)
        running = np.concatenate([np.zeros((1, 2)), self.sums(track, channels)[0].cumsum(axis=0)])
        best = slice(0, channels), -math.inf
        for length in {math.ceil(channels / 2 ** (step / 2)) for step in range(2 * channels.bit_length())}:
            total, variance = (running[length:] - running[:-length]).T
            snr = total / np.sqrt(np.maximum(variance, 1e-3))
            if snr.max() > best[1]:
                best = slice(int(snr.argmax()), int(snr.argmax()) + length), float(snr.max())
        return best

    def best_crossing(self, track: Track, longest_sweep: float, widest: float) -> Track:
        """The best of all tracks that cross this one where it is brightest.

        A trigger may be a mere wing of a pulse whose own time or DM was not among the trials.
        """
        for _ in range(3):
            pivot = float(self.fractions[self.brightest_part(track)[0]].mean())
            through = track.centre + track.sweep * pivot
            trials = [np.array([track])]
            for width in {min(max(track.width * scale, 1), widest) for scale in (1 / 8, 1 / 2, 2)}:
                sweeps = np.arange(0, longest_sweep, max(width, longest_sweep / 1000))
                sweeps, shifts = np.meshgrid(sweeps, np.arange(-3, 4) * width / 2)
                centres = through + shifts - sweeps * pivot
                trials.append(
                    np.stack([centres, sweeps, np.full_like(sweeps, width)], axis=-1).reshape(-1, 3)
                )
            tracks = np.concatenate(trials)
            best = int(self.snr(tracks).argmax())
            track = self.zoom(Track(*tracks[best]), widest)
            if best == 0:
                break
        return track

    def zoom(self, track: Track, widest: float, fit_sweep: bool = True) -> Track:
        """The top of the peak that a track is on."""
        middle, scale = float(self.fractions.mean()), 1.0
        for _ in range(16):
            step = track.width * scale
            sweeps = np.maximum(track.sweep + _ZOOM[:, 1] * step / 2 * fit_sweep, 0)
            centres = track.centre + _ZOOM[:, 0] * step / 4 - (sweeps - track.sweep) * middle
            widths = np.clip(track.width * 2 ** (_ZOOM[:, 2] * scale / 3), 1, widest)
            tracks = np.column_stack([centres, sweeps, widths])
            best = int(self.snr(tracks).argmax())
            track = Track(*tracks[best].tolist())
            if (abs(_ZOOM[best]) < (3, 3, 2)).all() and (scale := scale / 2) < 0.2:
                break
        return track

    def profile(self, track: Track, shifts: np.ndarray, width: float, groups: int = 1) -> np.ndarray:
        """The S/N of boxcars on the track, moved in time."""
        return self.snr(moved(track._replace(width=width), shifts), groups)

    def noise(self, track: Track) -> float:
        """The noise of S/N on copies of a track at other times: 1 as a rule."""
        noise = 1.0
        for width, excess in ((1.0, white_excess), (track.width, red_excess)):
            shifts = 3 * track.width + np.arange(400) * (width + 1)
            copies = moved(track._replace(width=width), np.concatenate([-shifts[::-1], shifts]))
            noise = max(noise, excess(self.snr(copies[self.coverage(copies) > LEAST_COVERAGE])))
        return noise

    def extent(self, track: Track) -> Track:
        """A wider track that takes in the pulse's wings and tail, but stops where the next pulse rises."""
        half, snr = track.width / 2, float(self.snr(track)[0])
        reaches = []
        for side in (-1, 1):
            steps = np.arange(2, 64)
            wing = self.profile(track, side * steps * half, track.width)
            before = np.minimum.accumulate(np.concatenate([[snr], wing[:-1]]))
            stops = (wing < 2.5) | (wing > 1.1 * before + 3)
            reaches.append((steps[stops.argmax()] if stops.any() else steps[-1]) * half + 0.5)
        return Track(track.centre + (reaches[1] - reaches[0]) / 2, track.sweep, sum(reaches))

    def _variance_if_whole(self, tracks: np.ndarray | Track) -> np.ndarray:
        # Part-filled dumps at the two ends take a third from the variance.
        return (np.array(tracks, float).reshape(-1, 3)[:, 2] - 1 / 3) * max(self._full_variance, 1e-9)


def moved(track: Track, shifts: np.ndarray) -> np.ndarray:
    return np.array(track) + np.outer(shifts, (1, 0, 0))
