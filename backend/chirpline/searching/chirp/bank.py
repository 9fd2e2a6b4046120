"""The trials of the methods that sum a band, or each of a few sub-bands, for as long as a pulse is in it."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from chirpline import dispersion, resolution
from chirpline.core.options import SearchOptions
from chirpline.core.stream import Stream
from chirpline.kernels.tracks import running_totals, step_sums
from chirpline.searching.caveats import LEAST_COVERAGE
from chirpline.searching.history import Window


def shortest_dm(stream: Stream, search: SearchOptions) -> float:
    """A geometric bank cannot start at zero; a sweep shorter than the narrowest pulse tells nothing."""
    return max(
        search.dm_min, min(2 * resolution.blur_s(search) / dispersion.sweep_s(1.0, stream), search.dm_max)
    )


def fringe_turns(stream: Stream, search: SearchOptions) -> float:
    """The paper's k0: turns of phase during a sweep, on the longest baseline at the field's edge."""
    return resolution.field_delay_s(stream, search) * stream.band.width_hz


def step_count(stream: Stream, search: SearchOptions, subbands: int) -> int:
    """Enough that phase drift within a step costs a third of the tolerated loss at the field's edge."""
    return subbands * math.ceil(
        max(0.9 * fringe_turns(stream, search) / math.sqrt(search.snr_loss), 4) / subbands
    )


class ChirpBank:
    """A geometric series of sweeps, each tried at evenly spaced starts.

    A chirp is a row (start, sweep, padding) in dumps, dump i covering i to i + 1. Its band is cut into steps,
    in each of which the pulse is taken to be at one frequency. The padding lengthens each sub-band for a wide
    pulse.
    """

    frequencies_hz: np.ndarray
    """The sky frequency of each step, ascending."""
    subband_of_step: np.ndarray
    """Which of the stream's channels each step is summed in."""

    def __init__(self, stream: Stream, search: SearchOptions, options: Any) -> None:
        band, loss = stream.band, search.snr_loss
        self.subbands = band.channels
        steps = step_count(stream, search, self.subbands)
        self._top_hz, self._sweep_s_per_dm = stream.top_hz, dispersion.sweep_s(1.0, stream)
        edges_hz = np.linspace(band.bottom_hz, band.top_hz, steps + 1)
        fractions = dispersion.delay_s(1.0, edges_hz, stream.top_hz) / self._sweep_s_per_dm
        self._enters, self._leaves = fractions[1:, None], fractions[:-1, None]
        self.frequencies_hz = self.frequency_hz((fractions[1:] + fractions[:-1]) / 2)
        self.subband_of_step = np.arange(steps) // (steps // self.subbands)
        self._is_first = (np.diff(self.subband_of_step, append=-1) != 0)[:, None]
        self._is_last = (np.diff(self.subband_of_step, prepend=-1) != 0)[:, None]

        # Far off axis, an error in either changes how fast the phase turns, so the steps shrink as k0 grows.
        turns = fringe_turns(stream, search) / self.subbands
        curvature = band.channel_width_hz / band.centre_hz
        self.dm_step = options.dm_step or loss * min(1, 5 / self.subbands, 8 / max(turns, 1))
        self.oversampling = options.time_oversampling or max(4, 2.4 * turns * curvature) * 0.1 / loss
        self.dumps_per_dm = self._sweep_s_per_dm * stream.sample_rate_hz
        self.shortest = max(shortest_dm(stream, search) * self.dumps_per_dm, 1.0)
        self.longest = max(search.dm_max * self.dumps_per_dm, self.shortest)
        self.widest = search.max_width_s * stream.sample_rate_hz
        # Even the narrowest pulse gains nothing from steps finer than its own blur.
        blur = max(1, int(resolution.blur_s(search) * stream.sample_rate_hz))
        self._finest_step = 0 if options.dm_step else blur
        self._finest_stride = 1 if options.time_oversampling else blur
        self.shapes = list(self._shapes())

    def frequency_hz(self, fraction: Any) -> Any:
        """Where a pulse is, a share of the way through its sweep."""
        return dispersion.frequency_hz(1.0, fraction * self._sweep_s_per_dm, self._top_hz)

    def dwell(self, chirp: Any) -> Any:
        """How long a sub-band is summed, on average."""
        return chirp[..., 1] / self.subbands + chirp[..., 2]

    def trials(self, start: int, end: int, origin: int) -> np.ndarray:
        """The chirps that start between two dumps, counted from the dump `origin`."""
        rows = []
        for sweep, padding, stride in self.shapes:
            starts = np.arange(-(-start // stride) * stride, end, stride) - origin
            rows.append(np.column_stack([starts, np.full((len(starts), 2), (sweep, padding))]))
        return np.concatenate(rows)

    def coarseness(self, chirps: np.ndarray) -> np.ndarray:
        """The power of two by which a chirp is longer than the shortest: its edges may be that coarse."""
        return np.exp2(np.floor(np.log2(np.maximum(chirps[:, 1] / self.shortest, 1))))

    def edges(self, chirps: np.ndarray, samples: int, grid: Any = 1) -> tuple[np.ndarray, np.ndarray]:
        """The first dump of each step, and the one after its last: (step, chirp) each."""
        start, sweep, padding = chirps.T
        enters = start + sweep * self._enters - padding / 2 * self._is_first
        leaves = start + sweep * self._leaves + padding / 2 * self._is_last
        first, last = (
            np.clip(np.rint(edge / grid) * grid, 0, samples).astype(np.int32) for edge in (enters, leaves)
        )
        return first, last

    def _shapes(self) -> Iterator[tuple[float, float, int]]:
        """Each trial's sweep, padding and stride between starts."""
        sweeps = [self.shortest]
        while sweeps[-1] < self.longest:
            sweeps.append(sweeps[-1] + max(sweeps[-1] * self.dm_step, self._finest_step))
        for sweep in sweeps:
            padding = 0.0
            while padding == 0 or (self.subbands > 1 and padding < self.widest):
                dwell = sweep / self.subbands + padding
                yield sweep, padding, max(self._finest_stride, round(dwell / self.oversampling))
                padding += 2 * dwell


class RunningSums:
    """Running totals of a window along time, from which any chirp's steps are differences."""

    def __init__(self, window: Window, bank: ChirpBank) -> None:
        self.bank, self.samples = bank, window.samples
        self.data = running_total(window.data)
        """(element, subband, part, time + 1)"""
        self._variance = running_total(window.valid.astype(float))
        self._full = float(window.valid.mean(axis=0).max())

    def along(self, running: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The steps (step, chirp) of running totals (subband, time + 1)."""
        subbands = self.bank.subband_of_step[:, None]
        return running[subbands, ends] - running[subbands, starts]

    def variances(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        return self.along(self._variance, starts, ends)

    def coverage(self, chirps: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        return self.variances(starts, ends).sum(axis=0) / self._variance_if_whole(chirps)

    def scales(self, chirps: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """One over each chirp's noise. A mostly masked one is marked down, so that none wins on a scrap."""
        least = LEAST_COVERAGE * self._variance_if_whole(chirps)
        return (np.maximum(self.variances(starts, ends).sum(axis=0), least) ** -0.5).astype(np.float32)

    def spectra(self, starts: np.ndarray, ends: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Each step's sum, times its chirp's scale: (element, step, part, chirp)."""
        return step_sums(self.data, self.bank.subband_of_step, starts, ends, scales)

    def _variance_if_whole(self, chirps: np.ndarray) -> np.ndarray:
        return np.maximum(self.bank.dwell(chirps), 1) * self.bank.subbands * max(self._full, 1e-9)


def running_total(values: np.ndarray) -> np.ndarray:
    total = np.empty((*values.shape[:-1], values.shape[-1] + 1), values.dtype)
    running_totals(values.reshape(-1, values.shape[-1]), total.reshape(-1, total.shape[-1]))
    return total
