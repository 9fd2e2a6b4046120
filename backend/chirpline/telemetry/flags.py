"""What each stage flagged, on a grid of time and frequency whose size is fixed however long a run lasts."""

import math
import zipfile
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import numpy as np

from chirpline.core.stream import Stream
from chirpline.telemetry.files import replacing

VERSION = 1
GRID_FILE = ".flags.npz"
TIME_BINS, FREQUENCY_BINS = 512, 128
_FIRST_LIVE_SPAN_S = 10.0


def _first_span_s(source: Stream) -> float:
    return source.duration_s or _FIRST_LIVE_SPAN_S


def reduced(shares: np.ndarray, span_s: float, source: Stream, shard: int = 0, shards: int = 1) -> bytes:
    """Shares (time, channel) that last `span_s`, averaged to about the grid's resolution, for `add`.

    They cover one of `shards` parts of the band, and the rest is zero.
    """
    # An axis that is only broadcast need not be read.
    shares = shares[tuple(slice(None if stride else 1) for stride in shares.strides)]
    rows, channels = shares.shape
    bins = min(rows, TIME_BINS, math.ceil(TIME_BINS * span_s / _first_span_s(source)))
    # Row by row is several times quicker than reduceat along time.
    edges = (np.arange(bins + 1) * rows + bins // 2) // bins
    means = np.array([shares[start:end].sum(axis=0, dtype=np.float32) for start, end in pairwise(edges)])
    means /= np.diff(edges)[:, None]
    means = np.pad(means, ((0, 0), (shard * channels, (shards - 1 - shard) * channels)))
    edges = np.arange(FREQUENCY_BINS + 1) * shards * channels // FREQUENCY_BINS
    means = np.add.reduceat(means, edges[:-1], axis=1) / np.maximum(np.diff(edges), 1)
    return np.nan_to_num(means).clip(0, 1).astype("<f2").tobytes()


class FlagGrid:
    """Each bin is a mean, so sky that a replay brings again does not show as more flagged."""

    def __init__(self, source: Stream) -> None:
        self._source = source
        self.start_s = self.end_s = 0.0
        self.bin_s = _first_span_s(source) / TIME_BINS
        self._sums: dict[str, np.ndarray] = {}
        """For each stage, (time, frequency) seconds flagged, with a last column of the seconds reported."""
        self.additions = 0

    def add(self, stage: str, start_s: float, end_s: float, piece: bytes, shards: int = 1) -> None:
        means = np.frombuffer(piece, "<f2").reshape(-1, FREQUENCY_BINS)
        last_s = min(end_s, self._source.duration_s or math.inf)  # the last block is padded
        while self._source.duration_s is None and last_s > self.start_s + TIME_BINS * self.bin_s:
            self._halve()
        first = max(0, math.floor((start_s - self.start_s) / self.bin_s))
        last = min(TIME_BINS, math.ceil((last_s - self.start_s) / self.bin_s))
        if first >= last:
            return
        # The integral up to each bin's edge, in the piece's own rows, shares a row between its bins.
        row_s, values = (
            (end_s - start_s) / len(means),
            np.column_stack([means, np.full(len(means), 1 / shards)]),
        )
        edges_s = np.clip(self.start_s + np.arange(first, last + 1) * self.bin_s, start_s, last_s)
        places = (edges_s - start_s) / row_s
        rows = np.minimum(places.astype(int), len(means) - 1)
        integral = values.cumsum(axis=0)[rows] - values[rows] * (rows + 1 - places)[:, None]
        if stage not in self._sums:
            self._sums[stage] = np.zeros((TIME_BINS, FREQUENCY_BINS + 1), np.float64)
        self._sums[stage][first:last] += np.diff(integral, axis=0) * row_s
        self.end_s = max(self.end_s, last_s)
        self.additions += 1

    def shares(self) -> dict[str, np.ndarray]:
        """For each stage, (time, frequency) from `start_s` until `end_s`. NaN where it reported nothing."""
        bins = math.ceil((self.end_s - self.start_s) / self.bin_s)
        return {
            stage: sums[:bins, :-1] / np.where(sums[:bins, -1:] > 1e-6 * self.bin_s, sums[:bins, -1:], np.nan)
            for stage, sums in self._sums.items()
        }

    def save(self, folder: Path) -> None:
        """Keep the grid for the process that draws it, and for `--resume`."""
        sums = (np.array(list(self._sums.values())) / self.bin_s).astype(np.float16)
        with replacing(folder / GRID_FILE, durable=False) as file:
            times_s = self.bin_s, self.end_s
            np.savez(file, version=VERSION, stages=list(self._sums), sums=sums, times_s=times_s)

    def restore(self, folder: Path) -> None:
        """Without a sound file the picture starts empty, which is no reason to refuse the search."""
        damage = (OSError, EOFError, ValueError, LookupError, zipfile.BadZipFile)
        with suppress(*damage), (folder / GRID_FILE).open("rb") as file, np.load(file) as saved:
            if saved["version"] == VERSION:
                self.bin_s, self.end_s = saved["times_s"].tolist()
                sums = saved["sums"].astype(np.float64) * self.bin_s
                self._sums = dict(zip(saved["stages"].tolist(), sums, strict=True))
                self.additions += 1

    def _halve(self) -> None:
        self.bin_s *= 2
        for sums in self._sums.values():
            sums[: TIME_BINS // 2] = sums[::2] + sums[1::2]
            sums[TIME_BINS // 2 :] = 0
