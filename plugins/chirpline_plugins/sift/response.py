"""How much of one pulse's S/N a search reports again at another time, DM and position."""

import math
from collections.abc import Iterable

import numpy as np

from chirpline import Candidate, CandidateStream, SearchOptions, dispersion, resolution

FREQUENCIES = 128
_BOXCAR_SIGMAS = 2.8  # the best boxcar's length for a Gaussian pulse
_COLUMNS = ("snr", "time_s", "dm", "sigma_s", "east", "north", "sidelobe_share", "low_hz", "high_hz")


class Response:
    """Compares one `row` of a `table` of candidates with several `others`."""

    def __init__(self, stream: CandidateStream, search: SearchOptions) -> None:
        self._stream, self._search = stream, search
        shares = (np.arange(FREQUENCIES) + 0.5) / FREQUENCIES
        self._frequencies_hz = stream.band.bottom_hz + stream.band.width_hz * shares
        self._delays_s_per_dm = dispersion.delay_s(1.0, self._frequencies_hz, stream.top_hz)

    def table(self, candidates: Iterable[Candidate]) -> np.ndarray:
        return np.array([self._row(each) for each in candidates], [(name, float) for name in _COLUMNS])

    def overlap(self, row: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The correlation of two Gaussian pulses on their tracks: 1 if they are the same, 0 if apart."""
        others = others[:, None]
        apart_s = (others["time_s"] - row["time_s"]) + (others["dm"] - row["dm"]) * self._delays_s_per_dm
        # Tracks that cross steeply may do so between two of the frequencies.
        variances = others["sigma_s"] ** 2 + row["sigma_s"] ** 2 + np.gradient(apart_s, axis=1) ** 2 / 4
        peaks = np.sqrt(2 * others["sigma_s"] * row["sigma_s"] / variances)
        at_each = peaks * np.exp(-(apart_s**2) / (2 * variances))
        own, theirs = (
            (self._frequencies_hz >= each["low_hz"]) & (self._frequencies_hz <= each["high_hz"])
            for each in (row, others)
        )
        return (at_each * own * theirs).sum(axis=1) / np.sqrt(np.maximum(own.sum() * theirs.sum(axis=1), 1))

    def position_share(self, row: np.ndarray, others: np.ndarray) -> np.ndarray:
        """1 within the main lobe, and the others' highest sidelobes beyond it."""
        if self._stream.array is None or np.isnan(row["east"]):
            return np.ones(len(others))
        apart = np.hypot(others["east"] - row["east"], others["north"] - row["north"])
        main_lobe = 3 * resolution.pixel_size(self._stream, self._search)
        return np.where(apart > main_lobe, others["sidelobe_share"], 1.0)

    def _row(self, each: Candidate) -> tuple[float, ...]:
        blur_s = each.resolution_s or each.width_s or dispersion.sweep_s(each.dm, self._stream)
        sigma_s = max(blur_s, 1 / self._stream.sample_rate_hz) / _BOXCAR_SIGMAS
        offset = each.offset or (math.nan, math.nan)
        band_hz = (each.low_mhz or 0) * 1e6, (each.high_mhz or math.inf) * 1e6
        return each.snr, each.time_s, each.dm, sigma_s, *offset, each.sidelobe_share, *band_hz
