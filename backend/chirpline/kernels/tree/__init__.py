"""Tree dedispersion (the FDMT), with boxcars and peak-finding fused into its last level.

The tree is planned once, as a list of row additions over reused scratch. It runs one tile of time after
another, several levels at once, so that most rows are made and read within the first-level cache.
"""

import math
import mmap
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from chirpline.kernels.simd import CACHE_LINE_BYTES, aligned
from chirpline.kernels.tree.plan import ADD, PADDING, Program, Rows
from chirpline.kernels.tree.steps import INT16_MAX, Findings, Layout, dither, run_search, run_transform

__all__ = ["Peaks", "Tree"]

_TILE = 1024
# Input is prefetched this far ahead, and this much faster than it is used on average.
_LEAD_BYTES = 1 << 18
_HASTE = 1.5
# Rounding to steps of q sigma loses q**2 / 24 of the S/N: 0.84% at the coarsest.
_COARSEST_STEP = 0.45
_FINEST_STEP = 1 / 64
# The mean over channels of max|x|, in sigmas, that integers should have room for, and must to be tried.
_WANTED_ROOM = 8.0
_LEAST_ROOM = 4.0


def _longest_tile(trials: int, widest: int) -> int:
    """Short tiles stay in cache, but their overlap, which is done twice, grows with trials and widths."""
    return max(_TILE if trials <= 2 * _TILE else 2 * _TILE, 4 * widest)


def _tile_length(times: int, trials: int, widest: int) -> int:
    tiles = -(-times // _longest_tile(trials, widest))
    return -(-times // tiles)


def _pitch(samples: int) -> int:
    """Room for a row, and for the vector that runs past its end."""
    return -(-samples // PADDING) * PADDING + PADDING


def _untouched_zeros(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Zeros that cost nothing until they are used, which `np.zeros` does not always give."""
    memory = mmap.mmap(-1, math.prod(shape) * np.dtype(dtype).itemsize, flags=mmap.MAP_PRIVATE)
    return np.frombuffer(memory, dtype).reshape(shape)


class Peaks:
    """The best S/N above `trigger` at each trial and time, over all the pixels and widths searched.

    `widths` are ascending powers of two. `scale`, float32 (widths, trials, times), turns a boxcar's sum into
    S/N, and is zero where nothing may trigger. It may be a broadcast view, and must not change afterwards:
    the least sum that could trigger is worked out here for each row, and `scale` is read only above that.
    If it is (trials, times), it is that of a single sample, and each width divides it by its root.

    `snr` (zero where nothing triggered), `pixel` and `width_index` are each (trials, times). Ties go to the
    lowest pixel, then the narrowest width. `widest` (trials) limits the boxcars that each trial tries.
    """

    def __init__(
        self,
        widths: Sequence[int] | np.ndarray,
        scale: np.ndarray,
        trigger: float,
        widest: np.ndarray | None = None,
    ) -> None:
        self.widths = [int(width) for width in widths]
        levels = [width.bit_length() - 1 for width in self.widths]
        if not levels or self.widths != sorted({1 << max(level, 0) for level in levels}):
            raise ValueError(f"widths must be ascending powers of two, not {self.widths}")
        gains: np.ndarray = np.ones(len(levels), np.float32)
        if scale.ndim == 2:
            gains, scale = (
                gains / np.sqrt(self.widths, dtype=np.float32),
                np.broadcast_to(scale, (len(levels), *scale.shape)),
            )
        if scale.ndim != 3 or len(scale) != len(levels) or not scale.size:
            raise ValueError(f"scale must be ({len(levels)} widths, trials, times), not {scale.shape}")
        if not trigger >= 0:
            raise ValueError(f"trigger must not be negative, and is {trigger}")
        scale = np.asarray(scale, np.float32).view()
        scale.flags.writeable = False
        self.snr, self.pixel, self.width_index = (
            _untouched_zeros(scale.shape[1:], dtype) for dtype in (np.float32, np.int32, np.int8)
        )
        self._is_hit = np.zeros(scale.shape[1], bool)
        self._tile = _tile_length(scale.shape[2], scale.shape[1], self.widths[-1])
        width_of_level = np.full(levels[-1] + 1, -1)
        width_of_level[levels] = range(len(levels))
        floors = self._floors(scale, levels, trigger / gains)
        tried = np.minimum(self.widths[-1], self.widths[-1] if widest is None else widest)
        self._findings = Findings(
            floors, width_of_level, scale, gains, np.float32(trigger), self.snr, self.pixel, self.width_index,
            np.broadcast_to(np.frexp(tried)[1], scale.shape[1]).astype(np.int64), self._is_hit,
        )  # fmt: skip

    def triggered(self) -> tuple[np.ndarray, np.ndarray]:
        """The trials and times at which `snr` is not zero."""
        trials = np.flatnonzero(self._is_hit)
        rows, times = np.divmod(np.flatnonzero(self.snr[trials] > 0), self.snr.shape[1])
        return trials[rows], times

    def merge(self, other: "Peaks") -> None:
        """Take in the peaks of other pixels, as if all had been searched together."""
        at = other.triggered()
        mine, theirs = self.snr[at], other.snr[at]
        wins = (theirs > mine) | ((theirs == mine) & (other.pixel[at] < self.pixel[at]))
        for name in ("snr", "pixel", "width_index"):
            getattr(self, name)[at] = np.where(wins, getattr(other, name)[at], getattr(self, name)[at])
        self._is_hit |= other._is_hit

    def _floors(self, scale: np.ndarray, levels: list[int], triggers: np.ndarray) -> np.ndarray:
        """(tiles, trials, levels): sums at or below these cannot trigger."""
        starts = range(0, scale.shape[2], self._tile)
        floors = np.full((len(starts), scale.shape[1], levels[-1] + 1), np.inf, np.float32)
        looked_at, widths = self._tile if scale.strides[2] else 1, None if scale.strides[0] else 1
        for tile_floors, start in zip(floors, starts, strict=True):
            largest = np.fmax.reduce(scale[:widths, :, start : start + looked_at], axis=2).T
            with np.errstate(all="ignore"):  # the margin is for rounding
                tile_floors[:, levels] = np.where(largest > 0, 0.9999 * triggers / largest, np.inf)
        return floors


class Tree:
    """Sums over channels along sweeps of `first_delay` to `last_delay` samples, one trial for each.

    `fractions` is each channel's delay as a share of the whole sweep: within 0 to 1, and descending.
    Trial i gives `out[i, t] = sum(x[c, t + shifts[i, c]] for c in channels)`, where `shifts` is as near to
    `(first_delay + i) * fractions` as shared partial sums allow: 0.4 to 0.5 samples rms.

    `first_shift` and `last_shift` are each channel's least and greatest shift. Of the input, only
    `x[c, first_shift[c] : samples + last_shift[c]]` is read. `additions` is the cost of one output time.

    The tree's inner nodes hold the same sums over parts of the band. For each of `depths`, those of the
    2**depth parts are further trials, which cost no further additions. Every trial has its first and end
    channel in `bands`, and in `sweeps` and `lags` the track `t + lag + sweep * fractions` that it follows.
    """

    def __init__(
        self,
        fractions: Sequence[float] | np.ndarray,
        first_delay: int,
        last_delay: int,
        depths: Sequence[int] = (),
    ) -> None:
        shares = np.asarray(fractions, np.float64)
        if shares.ndim != 1 or not shares.size or not np.all(np.diff([1 + 1e-9, *shares, -1e-9]) <= 0):
            raise ValueError("fractions must be one value a channel, descending, within 0 to 1")
        if not 0 <= first_delay <= last_delay:
            raise ValueError(f"delays must ascend from 0 or more, not from {first_delay} to {last_delay}")
        if not all(depth > 0 and shares.size >> depth > 1 for depth in depths):
            raise ValueError(f"depths {depths} must each leave several parts of two channels or more")
        self._rows = Rows(shares.clip(0, 1), np.arange(first_delay, last_delay + 1), depths)
        self.bands, self.sweeps, self.lags = self._rows.bands, self._rows.sweeps, self._rows.lags
        self._program = Program(self._rows)
        self._dither = dither(shares.size)
        self.trials = len(self.sweeps)
        self.first_shift = self._rows.first[self._rows.leaves]
        self.last_shift = self._rows.last[self._rows.leaves]
        self._reads = np.stack([self.first_shift, self.last_shift], axis=1)
        sums = self._program.steps[self._program.steps["kind"] == ADD]
        self.additions = len(sums)
        self._additions_per_tile = int(sums["extra"].sum())

    @cached_property
    def shifts(self) -> np.ndarray:
        """(trials of the whole band, channels): the shifts really applied, none negative."""
        return self._rows.shifts()

    def scratch_bytes(self, samples: int) -> int:
        """Working memory of one call, for boxcars of up to 256 samples."""
        return self._scratch_bytes(min(samples, _longest_tile(self.trials, 256) + 256))

    def transform(self, x: np.ndarray, samples: int, out: np.ndarray | None = None) -> np.ndarray:
        """float32 (channels, T) to float32 (trials, samples), for T >= samples + last_shift.max()."""
        self._check(x[None], samples)
        if out is None:
            out = np.empty((self.trials, samples), np.float32)
        elif (out.dtype, out.shape, out.flags.carray) != (np.float32, (self.trials, samples), True):
            raise ValueError(f"out must be a writable, contiguous float32 {(self.trials, samples)}")
        tile = _tile_length(samples, self.trials, 1)
        scratch = aligned(self._scratch_bytes(tile), np.uint8)
        layout = self._layout(x[None], scratch, tile, tile)
        run_transform(self._program.steps, layout, out)
        return out

    def search(
        self, x: np.ndarray, samples: int, first_pixel: int, peaks: Peaks, sigma: float = 1.0
    ) -> float:
        """Dedisperse float32 (pixels, channels, T), run boxcars, and update `peaks`; return the additions.

        The boxcar of width w at time t sums `out[i, t : t + w]`, for `t < samples - peaks.widths[-1] + 1`.
        Pixels are numbered from `first_pixel`.

        `sigma` is the noise of one input sample. The sums are made in int16, at a loss of under 1% of S/N,
        wherever the sum over channels of max|x| shows that a tile of a pixel cannot overflow, and otherwise
        in float32, as always above 3686 channels. `sigma=0` asks for float32 throughout.
        """
        self._check(x, samples)
        overlap = peaks.widths[-1] - 1
        if peaks.snr.shape != (self.trials, samples - overlap):
            raise ValueError(f"peaks must be {(self.trials, samples - overlap)}, not {peaks.snr.shape}")
        length = peaks._tile + overlap
        scratch = aligned(self._scratch_bytes(length), np.uint8)
        sums = aligned(_pitch(length), np.float32)
        layout = self._layout(x, scratch, length, peaks._tile)
        steps, found = self._program.steps, peaks._findings
        run_search(steps, layout, first_pixel, len(x), found, sums, self._dither, self._gain(sigma))
        tiles = len(found.floors)
        per_time = self.additions + int(found.levels.sum()) - self.trials
        return float(
            len(x) * (per_time * (samples + (tiles - 1) * overlap) + tiles * self._additions_per_tile)
        )

    def _gain(self, sigma: float) -> float:
        """Integer steps in one unit of input, or 0 where even noise would overflow."""
        step_for_one_sigma = self._dither.size / INT16_MAX
        if not 0 < sigma < np.inf or _LEAST_ROOM * step_for_one_sigma > _COARSEST_STEP:
            return 0.0
        return 1 / (float(sigma) * min(max(_WANTED_ROOM * step_for_one_sigma, _FINEST_STEP), _COARSEST_STEP))

    def _layout(self, x: np.ndarray, scratch: np.ndarray, length: int, tile: int) -> Layout:
        reads = self._reads
        row_bytes = 4 * (length + float(np.mean(self.last_shift - self.first_shift)))
        lead = min(len(reads), math.ceil(_LEAD_BYTES / row_bytes))
        pace = math.ceil(_HASTE * len(reads) * row_bytes / CACHE_LINE_BYTES / max(self.additions, 1))
        memory = x.ctypes.data, x.strides[0], x.strides[1], scratch.ctypes.data
        return Layout(*memory, _pitch(length), tile, reads, lead, pace)

    def _scratch_bytes(self, length: int) -> int:
        return 4 * (self._program.slots * _pitch(length) + self._program.extra_samples)

    def _check(self, x: np.ndarray, samples: int) -> None:
        channels, needed = self.last_shift.size, samples + int(self.last_shift.max())
        if x.dtype != np.float32 or x.ndim != 3 or (x.size and x.shape[2] > 1 and x.strides[2] != 4):
            raise ValueError("the input must be float32, with channels and then contiguous time as last axes")
        if samples < 1 or x.shape[1] != channels or x.shape[2] < needed:
            raise ValueError(f"{samples} samples need {channels} channels of {needed}, not {x.shape[1:]}")
