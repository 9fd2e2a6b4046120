"""Leaves one candidate for each pulse, and gives it its date and its place on the sky."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import chirpline
from chirpline import Candidate, CandidateStream, Findings, Stage, dispersion, resolution, sky

_BOXCAR_SIGMAS = 2.8  # the best boxcar's length for a Gaussian pulse
_ALLOWANCE = 1.3  # on the S/N that a brighter pulse should leave in another trial
_DYNAMIC_RANGE = 100.0
_COMPARED_AT_ONCE = 32


class Sift(Stage):
    """Findings of one method in; the same out, in order of time, without those that a brighter one explains.

    Any brighter neighbour may explain a candidate, whether or not it is kept itself. So the verdict depends
    only on what lies within `reach`, and not on where the run started or how it was cut up.
    """

    name = "sift"
    accepts = CandidateStream

    def describe(self, stream: CandidateStream) -> CandidateStream:
        self._stream, search = stream, self.context.search
        self._frequencies_hz = stream.band.bottom_hz + stream.band.width_hz * (np.arange(128) + 0.5) / 128
        self._delays_s_per_dm = dispersion.delay_s(1.0, self._frequencies_hz, stream.top_hz)
        self._reach_s = 1.5 * dispersion.sweep_s(search.dm_max, stream) + 6 * search.max_width_s
        self._held: list[Candidate] = []
        self._until_s = -math.inf
        self.history_s = self._reach_s
        return stream

    def process(self, block: Findings) -> Iterator[Findings]:
        self._held += block.candidates
        yield self._settle(max(block.until_s - self._reach_s, self._until_s))

    def flush(self) -> Iterator[Findings]:
        yield self._settle(math.inf)

    def _settle(self, until_s: float) -> Findings:
        self._held.sort(key=lambda held: (-held.snr, held.time_s, held.dm))
        table = np.array([self._row(held) for held in self._held])
        kept = []
        for rank, candidate in enumerate(self._held):
            if self._until_s <= candidate.time_s < until_s:
                is_merged = self._is_explained(table[rank], table[:rank])
                self.counters["merged" if is_merged else "rejected" if candidate.rejected else "kept"] += 1
                kept += [] if is_merged else [self._completed(candidate)]
        self._held = [held for held in self._held if held.time_s >= until_s - self._reach_s]
        self._until_s = until_s
        return Findings(tuple(sorted(kept, key=lambda candidate: candidate.time_s)), until_s)

    def _row(self, candidate: Candidate) -> tuple[float, ...]:
        blur_s = candidate.resolution_s or candidate.width_s or dispersion.sweep_s(candidate.dm, self._stream)
        sigma_s = max(blur_s, 1 / self._stream.sample_rate_hz) / _BOXCAR_SIGMAS
        east, north = candidate.offset or (math.nan, math.nan)
        band_hz = (candidate.low_mhz or 0) * 1e6, (candidate.high_mhz or math.inf) * 1e6
        return (
            candidate.snr,
            candidate.time_s,
            candidate.dm,
            sigma_s,
            east,
            north,
            candidate.sidelobe_share,
            *band_hz,
        )

    def _is_explained(self, row: np.ndarray, brighter: np.ndarray) -> bool:
        brighter = brighter[abs(brighter[:, 1] - row[1]) <= self._reach_s]
        margin = 0.6 * self.context.search.threshold_snr
        for start in range(0, len(brighter), _COMPARED_AT_ONCE):
            others = brighter[start : start + _COMPARED_AT_ONCE]
            self.operations += len(others) * len(self._delays_s_per_dm)
            overlap = self._overlap(row, others)
            leak = np.maximum(overlap * self._position_share(row, others), (overlap > 1e-4) / _DYNAMIC_RANGE)
            if (row[0] < _ALLOWANCE * leak * others[:, 0] + margin * (leak > 0)).any():
                return True
        return False

    def _overlap(self, row: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The correlation of two Gaussian pulses on their tracks: 1 if they are the same, 0 if apart."""
        apart_s = (others[:, 1:2] - row[1]) + (others[:, 2:3] - row[2]) * self._delays_s_per_dm
        variances = others[:, 3:4] ** 2 + row[3] ** 2
        # Tracks that cross steeply may do so between two of the frequencies.
        widened = variances + np.gradient(apart_s, axis=1) ** 2 / 4
        at_each = np.sqrt(2 * others[:, 3:4] * row[3] / widened) * np.exp(-(apart_s**2) / (2 * widened))
        own, theirs = (
            (self._frequencies_hz >= each[..., 7:8]) & (self._frequencies_hz <= each[..., 8:9])
            for each in (row, others)
        )
        return (at_each * own * theirs).sum(axis=1) / np.sqrt(np.maximum(own.sum() * theirs.sum(axis=1), 1))

    def _position_share(self, row: np.ndarray, others: np.ndarray) -> np.ndarray:
        if self._stream.array is None or np.isnan(row[4]):
            return np.ones(len(others))
        beam = 3 * resolution.pixel_size(self._stream, self.context.search)
        return np.where(np.hypot(*(others[:, 4:6] - row[4:6]).T) > beam, others[:, 6], 1.0)

    def _completed(self, candidate: Candidate) -> Candidate:
        stream, mjd = self._stream, self._stream.mjd(candidate.time_s)
        candidate = replace(
            candidate,
            method=self.context.method,
            mjd=mjd,
            injected=self._is_injected(candidate),
            low_mhz=candidate.low_mhz or stream.band.bottom_hz / 1e6,
            high_mhz=candidate.high_mhz or stream.band.top_hz / 1e6,
        )
        if stream.array is not None and candidate.offset is not None:
            az_deg, el_deg = sky.angles_deg(sky.direction(stream, candidate.time_s, candidate.offset))
            ra_deg, dec_deg = sky.to_icrs(az_deg, el_deg, stream.array.site, mjd)
            return replace(candidate, az_deg=az_deg, el_deg=el_deg, ra_deg=ra_deg, dec_deg=dec_deg)
        if stream.array is None and stream.pointing is not None and stream.pointing.tracked:
            return replace(
                candidate, ra_deg=stream.pointing.longitude_deg, dec_deg=stream.pointing.latitude_deg
            )
        return candidate

    def _is_injected(self, candidate: Candidate) -> bool:
        """Whether an injected pulse could give a good part of this candidate's S/N."""
        near = self.context.injected(candidate.time_s - self._reach_s, candidate.time_s + self._reach_s)
        rows = np.array([self._row(pulse) for pulse in near]).reshape(-1, 9)
        row = np.array(self._row(candidate))
        if not len(rows):
            return False
        expected = self._overlap(row, rows) * self._position_share(row, rows) * rows[:, 0]
        return bool((expected > 0.2 * candidate.snr).any())


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [Sift]
