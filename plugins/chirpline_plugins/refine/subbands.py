"""A filterbank that dedisperses coherently, by overlap-save, and keeps only the samples near a track.

Each sub-band's delay is a whole number of its samples, which only relabels them, and a remainder that the
chirp takes out. So a transform has to span the smear of one sub-band, not the sweep of the band.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.fft

from chirpline import dispersion, sky
from chirpline_plugins.refine.geometry import Geometry
from chirpline_plugins.refine.voltages import UnmeasurableError, Voltages, power_of_two

MOST_PIECE_VALUES = 1 << 24
_USUAL_PIECE_VALUES = 1 << 19
_GUARD_SAMPLES = 8  # of a sub-band, for the ringing of its sharp edges


@dataclass(frozen=True)
class Window:
    """What to keep: a span of time at the top of the band, and how finely to cut it."""

    start_s: float
    end_s: float
    bin_s: float
    dm: float
    rows: int = 64
    """The most rows in frequency. Each is one or more sub-bands."""
    aligned: bool = True
    """If not, the delays between rows stay in, and the span is the same for every row."""


@dataclass(frozen=True)
class Piece:
    """The sub-bands that are in the window during one transform."""

    subbands: np.ndarray
    series: np.ndarray
    """(sub-band, antenna, polarisation, time): weighted, phased and dedispersed."""
    samples: np.ndarray
    """(sub-band, time): each sample's place in the window. Some lie outside it."""
    share: np.ndarray
    """(sub-band, time): how much of the array was valid."""


class Subbands:
    """Cuts a window out of the voltages, phased to one direction."""

    def __init__(self, voltages: Voltages, geometry: Geometry, offset: np.ndarray, window: Window) -> None:
        self.voltages, self._geometry, self._offset, self._dm = voltages, geometry, offset, window.dm
        self._stream = stream = voltages.stream
        self._split, self._margin, self._length = self._layout(window)
        self.sample_s = self._split / stream.sample_rate_hz
        self.bin_samples = max(1, int(window.bin_s / self.sample_s))
        self.bins = math.ceil((window.end_s - window.start_s) / self.sample_s / self.bin_samples)
        self.frequencies_hz = voltages.frequencies_hz(self._split)
        count = len(self.frequencies_hz)
        rows = max(
            rows for rows in range(1, min(window.rows, count) + 1) if count % rows == 0 or window.aligned
        )
        self.row = np.arange(count) * rows // count
        """The row that each sub-band belongs to."""
        self.row_hz = self.row_mean(self.frequencies_hz)
        self.operations = 0.0

        kept_s = (
            0.0 if window.aligned else dispersion.delay_s(window.dm, self.row_hz[self.row], stream.top_hz)
        )
        start_s = window.start_s + self.sample_s / 2 - stream.first_centre_s - kept_s
        self._shifts = np.rint((start_s + self._delay_s(self.frequencies_hz)) / self.sample_s).astype(
            np.int64
        )
        self._remainders_s = start_s - self._shifts * self.sample_s
        self._chirp = self._make_chirp()
        self._weights, self._fine_hz = self._make_weights()
        noise = voltages.noise[voltages.live].mean(axis=(0, 2))
        self.noise = np.repeat(noise, len(self._fine_hz.flat) // len(noise)).reshape(count, -1).mean(axis=1)
        """The share of each sub-band that is not faded out."""

    def row_mean(self, values: np.ndarray) -> np.ndarray:
        """From one value a sub-band to one a row."""
        return np.bincount(self.row, values) / np.bincount(self.row)

    def pieces(self) -> Iterator[Piece]:
        split, samples = self._split, self.bins * self.bin_samples
        step, margin = (self._length - 2 * self._margin) // split, self._margin // split
        end = self._shifts.max() + samples
        if self._stream.samples is not None:
            end = min(end, self._stream.samples // split)
        for first in range(max(self._shifts.min(), 0), end, step):
            subbands = np.flatnonzero((first + step > self._shifts) & (first < self._shifts + samples))
            if not len(subbands):
                continue
            voltages, share = self.voltages.read((first - margin) * split, self._length)
            if share.any():
                spectra = self._spectra(voltages, subbands, self._stream.time_s((first + step / 2) * split))
                places = first + np.arange(step) - self._shifts[subbands, None]
                yield Piece(subbands, self._series(spectra), places, self._smeared(share, subbands))

    def _series(self, spectra: np.ndarray) -> np.ndarray:
        self.operations += spectra.size * math.log2(spectra.shape[-1]) / 2
        margin = self._margin // self._split
        return scipy.fft.ifft(spectra, norm="ortho", overwrite_x=True)[..., margin:-margin]

    def _delay_s(self, frequencies_hz: np.ndarray) -> np.ndarray:
        return dispersion.delay_s(self._dm, frequencies_hz, self._stream.top_hz)

    def _layout(self, window: Window) -> tuple[int, int, int]:
        """Sub-bands in a source channel, the samples dropped at each end of a transform, and its length."""
        stream, band, array = self._stream, self._stream.band, self._stream.array
        inputs = array.antennas * band.channels * stream.polarisations
        paths_s = abs(array.positions_m).sum(axis=1).max() / sky.LIGHT_M_PER_S
        paths_s += abs(array.calibration.delays_s).max()

        def margin(split: int) -> int:
            smear_s = abs(dispersion.smear_s(window.dm, band.bottom_hz, band.channel_width_hz / split))
            samples = (smear_s / 2 + paths_s) * stream.sample_rate_hz + 2 * self.voltages.split
            return (math.ceil(samples / split) + _GUARD_SAMPLES) * split

        # Narrower sub-bands than these would ring for long enough to widen the pulse measurably.
        clean = (
            math.sqrt(3 * band.width_hz * window.bin_s)
            if window.aligned
            else band.width_hz * window.bin_s / 8
        )
        split = power_of_two(min(clean, 2 * window.rows, 256) / band.channels)
        while margin(2 * split) < margin(split) and (
            6 * margin(split) * inputs > MOST_PIECE_VALUES
            or (16 * margin(split) * inputs > _USUAL_PIECE_VALUES and 4 * split * band.channels <= clean)
        ):
            split *= 2
        least = 2 * power_of_two(3 * margin(split))
        if least * inputs > MOST_PIECE_VALUES:
            raise UnmeasurableError("dedispersing so many inputs coherently needs too much memory")
        span = (
            window.end_s - window.start_s + abs(dispersion.sweep_s(window.dm, stream))
        ) * stream.sample_rate_hz
        wanted = min(max(_USUAL_PIECE_VALUES / inputs, 24 * margin(split)), MOST_PIECE_VALUES / 4 / inputs)
        return split, margin(split), max(least, power_of_two(min(wanted, span / 2)))

    def _make_chirp(self) -> np.ndarray:
        """(sub-band, frequency): the phase whose slope takes out each frequency's remaining delay."""
        points = self._length // self._split
        centres_hz = self.frequencies_hz[:, None]
        away_hz = (np.arange(points) / points - 0.5) / self.sample_s
        # The mean of the delay between two frequencies is the delay at their geometric mean.
        mean_delays_s = self._delay_s(np.sqrt(centres_hz * (centres_hz + away_hz)))
        return _phasors(away_hz * (mean_delays_s + self._remainders_s[:, None]))

    def _make_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """Weights (sub-band, antenna, polarisation, fine) that equalise and calibrate; their frequencies."""
        voltages, split = self.voltages, max(self._split, self.voltages.split)
        fine_hz = voltages.frequencies_hz(split)
        response = self._stream.array.calibration.response(fine_hz, voltages.mjd)[
            ..., : self._stream.polarisations
        ]
        amplitudes = np.repeat(voltages.amplitudes, split // voltages.split, axis=1)
        weights = (amplitudes * response.conj() / np.maximum(abs(response), 1e-30)).astype(np.complex64)
        weights = weights.reshape(len(weights), len(self.frequencies_hz), -1, weights.shape[-1])
        return weights.transpose(1, 0, 3, 2), fine_hz.reshape(len(self.frequencies_hz), -1)

    def _spectra(self, voltages: np.ndarray, subbands: np.ndarray, time_s: float) -> np.ndarray:
        split, (antennas, _, polarisations, _) = self._split, voltages.shape
        channels, within = np.divmod(subbands, split)
        spectra = scipy.fft.fft(voltages[:, channels[0] : channels[-1] + 1], norm="ortho", overwrite_x=True)
        self.operations += spectra.size * math.log2(self._length) / 2
        # Taken in half sub-bands, so that this also serves a channel that is not split.
        halves = spectra.reshape(antennas, -1, polarisations, 2 * split, self._length // split // 2)
        chosen = halves[
            np.arange(antennas)[:, None, None],
            (channels - channels[0])[:, None, None, None],
            np.arange(polarisations)[:, None],
            (2 * within[:, None, None, None] + split + np.arange(2)) % (2 * split),
        ].reshape(len(subbands), antennas, polarisations, self._fine_hz.shape[1], -1)

        # A delay's phase is the product of one for each fine channel and a slope within it.
        leads_s = sky.leads_s(self._stream, time_s, self._geometry.direction(self._offset, time_s))[:, None]
        fine, points = chosen.shape[-2:]
        away_hz = (np.arange(points) / points - 0.5) / self.sample_s / fine
        steps = self._weights[subbands] * _phasors(-leads_s * self._fine_hz[subbands, None])[:, :, None]
        chosen *= steps[..., None]
        delays_s = self._stream.array.calibration.delays_s[:, :polarisations]
        chosen *= _phasors((delays_s - leads_s)[..., None, None] * away_hz)
        chosen *= self._chirp[subbands].reshape(-1, 1, 1, fine, points)
        self.operations += 3 * chosen.size
        return chosen.reshape(len(subbands), antennas, polarisations, -1)

    def _smeared(self, share: np.ndarray, subbands: np.ndarray) -> np.ndarray:
        """The valid share of the input that dedispersion gathers into each sample."""
        times = np.arange(self._margin, self._length - self._margin, self._split) + 0.5
        if share.min() == 1:
            return np.ones((len(subbands), len(times)), np.float32)
        edges_hz = self.frequencies_hz[subbands, None] + np.array([0.5, -0.5]) / self.sample_s
        delays = (self._delay_s(edges_hz) + self._remainders_s[subbands, None]) * self._stream.sample_rate_hz
        centres, lengths = delays.mean(axis=1, keepdims=True), np.hypot(np.diff(delays), self._split)
        total = np.concatenate([[0], np.cumsum(share, dtype=np.float64)])
        early, late = (
            np.interp(times + centres + s * lengths, np.arange(len(total)), total) for s in (-0.5, 0.5)
        )
        return ((late - early) / lengths).astype(np.float32)


def _phasors(turns: np.ndarray) -> np.ndarray:
    angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    return np.cos(angles) + 1j * np.sin(angles)
