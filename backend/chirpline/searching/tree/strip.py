"""The cells of a cleaned window that lie near one track, and which of the flagged ones are a pulse's own."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from chirpline import flagging
from chirpline.kernels.tracks import collapse, subtract_source, weighted_sum
from chirpline.searching.cleaning import Cleaning
from chirpline.searching.tree.tracks import Spectrum, Track

_POINT_MARGIN = 1.5  # on the power that a point source explains, for its own noise and imperfect gains
_SPECTRUM_MARGIN = 5.0  # on the flux of the channels around, for scintillation
_LEFT_SIGMAS = 3.0


class Strip:
    """Arrays are (channel, time), each channel starting `reach` dumps before the track."""

    def __init__(self, cleaning: Cleaning, fractions: np.ndarray, track: Track, reach: float) -> None:
        self._cleaning, self._data, self._fractions = cleaning, cleaning.window.data, fractions
        self.origins = np.floor(track.centre + track.sweep * fractions - reach).astype(np.int64)
        self.length = int(2 * reach) + 2
        window, times, origins = cleaning.window, np.arange(self.length), self.origins[:, None]
        is_inside = (times >= -origins) & (times < window.samples - origins)
        self.valid = self.cut(window.valid) if window.mask_varies else window.brief_valid * is_inside

    def traces(self) -> np.ndarray:
        """The factor that leaves a faint copy of each flagged cell, and 1 elsewhere."""
        return 1 - self.cut(self._cleaning.dimming)

    def cut(self, cells: np.ndarray) -> np.ndarray:
        """This strip of an array that covers the window."""
        whole = np.ones((1, len(cells), 1), np.float32)
        return weighted_sum(cells[None, :, None], whole, self.origins, self.length)

    def put(self, cells: np.ndarray, where: np.ndarray, value: float) -> None:
        channels, times = np.divmod(np.flatnonzero(where & (self.valid > 0)), self.length)
        cells[channels, times + self.origins[channels]] = value

    def beam(self, weights: np.ndarray) -> np.ndarray:
        return weighted_sum(self._data, np.ascontiguousarray(weights, np.float32), self.origins, self.length)

    def spectrum(self, beam: np.ndarray, variance: np.ndarray) -> Spectrum:
        return Spectrum(beam, variance, self._fractions, self.origins)

    def shares(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """How much of each cell lies between its channel's start and end."""
        times = np.arange(self.length, dtype=np.float32)
        starts, ends = ((edges - self.origins).astype(np.float32)[:, None] for edges in (starts, ends))
        return np.maximum(np.minimum(ends, times + 1) - np.maximum(starts, times), 0)

    def on_track(self, track: Track, band: slice) -> np.ndarray:
        """The same for a track, in a part of the band."""
        shares = self.shares(*track.edges(self._fractions))
        shares[: band.start] = shares[band.stop :] = 0
        return shares

    def spectra(self, weights: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted sums (element, channel, part) of unit noise in all, and each channel's share of it."""
        variances = (weights**2 * valid).sum(axis=1)
        total = max(float(variances.sum()), 1.0)
        used = _used_times(weights)
        sums = collapse(self._data, self.origins + used.start, np.ascontiguousarray(weights[:, used]))
        return sums / np.float32(total**0.5), variances / total

    def subtract(self, response: np.ndarray, beam: np.ndarray) -> None:
        used = _used_times(beam)
        response = np.ascontiguousarray(response, np.float32)
        subtract_source(self._data, response, self.origins + used.start, np.ascontiguousarray(beam[:, used]))

    def own_flags(self, flags: np.ndarray, on_track: np.ndarray, source: np.ndarray | None) -> np.ndarray:
        """The runs of flags that touch a pulse's track and that the pulse explains.

        `source` is its power in each cell, if it is a point source. Otherwise it is taken to explain what is
        not far brighter than it is in the channels around.
        """
        if not flags.any():
            return flags
        cleaning, ones = self._cleaning, np.ones(flags.shape, np.float32)
        touching = flagging.run_totals(flags, on_track.astype(np.float32)) > 0
        if not touching.any():
            return touching
        noise = np.sqrt(flagging.run_totals(flags, ones))
        if source is not None:
            power = self.cut(cleaning.power)
            # With poor calibration a pulse has more power than its beam shows, in all channels alike.
            excess, seen = (
                (each * on_track).sum(axis=1) for each in (cleaning.excess(power, self.valid), source)
            )
            margin = _POINT_MARGIN * max(float(np.median(excess / np.maximum(seen, 1))), 1)
            left = cleaning.power_sigmas(power - margin * source, self.valid)
            return touching & (flagging.run_totals(flags, np.maximum(left, -2)) < _LEFT_SIGMAS * noise)
        sigmas = self.cut(cleaning.sigmas)
        flux = np.pad(
            (sigmas * (touching | on_track)).sum(axis=1), reach := max(len(flags) // 12, 2), "symmetric"
        )
        usual = np.maximum(np.median(sliding_window_view(flux, 2 * reach + 1), axis=1), 0)[:, None]
        return touching & (
            abs(flagging.run_totals(flags, sigmas)) < _SPECTRUM_MARGIN * usual + _LEFT_SIGMAS * noise
        )


def _used_times(cells: np.ndarray) -> slice:
    times = np.flatnonzero(cells.any(axis=0))
    return slice(int(times[0]), int(times[-1]) + 1) if times.size else slice(0, 0)
