"""Holds recent dumps, and gives any span of them with steady signals removed and unit noise."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from chirpline import flagging
from chirpline.core.block import Block
from chirpline.kernels import levels

_LEAST_SHARE = 0.25  # of the fullest neighbour's data, for a segment to have a say in the levels
_QUIET_SIGMAS = 3.5
_FEWEST_PIECES = 64  # a longer segment is searched for outliers in sums of dumps
_STRETCH_PIECES = 8
_COARSEST_STEP = 0.3  # in sigmas: rounding to it costs 0.4% of the S/N


class _Statistics(NamedTuple):
    """Of a segment. The mean is (element, column), and the others are (column)."""

    mean: np.ndarray
    sigma: np.ndarray
    weight: np.ndarray
    varies: np.ndarray


@dataclass
class Window:
    """Dumps from `first` on, time last. Noise has the variance `valid`, and masked data is zero."""

    data: np.ndarray
    """(element, channel, part, time): complex data has two parts, real data one."""
    valid: np.ndarray
    """(channel, time). While it is the same at all times, it is a read-only view of one column."""
    first: int
    steady: np.ndarray
    """(element, channel, part): what was taken from an unmasked dump, on average."""
    antenna_dumps: np.ndarray | int = 1
    """In how many dumps each antenna took part; a single number if that is not known."""
    antenna_used: np.ndarray | None = None
    """The same for each dump: (time, antenna)."""
    flagged: "Window | None" = None
    """What was flagged before the link, and so is not in these dumps."""

    @property
    def samples(self) -> int:
        return self.valid.shape[1]

    def antenna_dumps_within(self, start: float, end: float) -> np.ndarray | int:
        if self.antenna_used is None:
            return self.antenna_dumps
        return self.antenna_used[max(int(start), 0) : max(int(end) + 1, 1)].sum(axis=0)

    @property
    def mask_varies(self) -> bool:
        """Whether `valid` is held for each time."""
        return bool(self.valid.strides[1])

    @property
    def brief_valid(self) -> np.ndarray:
        """`valid`, with a single time if all are the same."""
        return self.valid if self.mask_varies else self.valid[:, :1]

    def variances(self) -> np.ndarray:
        """Of the sum over channels, at each time."""
        return np.broadcast_to(self.brief_valid.sum(axis=0), self.samples)

    def writable_valid(self) -> np.ndarray:
        self.valid = np.require(self.valid, requirements=["C", "W"])
        return self.valid

    def with_valid(self, brief_valid: np.ndarray) -> "Window":
        return replace(self, valid=np.broadcast_to(brief_valid, (len(brief_valid), self.data.shape[3])))

    def decimated(self, factor: int) -> "Window":
        """Sums of `factor` dumps, scaled so that `valid` is still the variance."""
        if factor == 1:
            return self
        data = _sums(self.data.reshape(-1, self.samples), factor, factor**-0.5)
        window = replace(self, data=data.reshape(*self.data.shape[:3], -1), first=self.first // factor)
        return window.with_valid(
            _sums(self.valid, factor, 1 / factor) if self.mask_varies else self.brief_valid
        )


class _Segment:
    """`dumps` (element, time, column) may come with anything in it. `valid` (time, column) has a single time
    for as long as all are the same."""

    def __init__(self, dumps: np.ndarray, parts: int, antennas: int) -> None:
        self.dumps, self.valid, self._filled = dumps, np.zeros((1, dumps.shape[2]), np.float32), 0
        self._parts, self.antenna_used = parts, np.zeros((dumps.shape[1], antennas), bool)
        self.flagged: _Segment | None = None
        self.steps = np.ones(dumps.shape[2], np.float32)  # what one unit of `dumps` is, in each column

    def fill(self, span: slice, dumps: np.ndarray, shares: np.ndarray) -> None:
        """`shares` is (time, channel), and either may be a single one that stands for all."""
        self._skip_to(span.start)
        levels.store(dumps, self.dumps, span.start)
        shares = shares[:1] if (shares == shares[0]).all() else shares
        self._set_valid(span.stop, np.repeat(shares, self.dumps.shape[2] // shares.shape[1], 1))

    def _skip_to(self, time: int) -> None:
        if self._filled < time:
            self.dumps[:, self._filled : time] = 0
            self._set_valid(time, np.zeros_like(self.valid[:1]))

    def _set_valid(self, stop: int, shares: np.ndarray) -> None:
        if not self._filled:
            self.valid[:] = shares[0]
        if len(self.valid) == 1 and (shares != self.valid).any():
            self.valid = np.repeat(self.valid, self.dumps.shape[1], axis=0)
        if len(self.valid) > 1:
            self.valid[self._filled : stop] = shares
        self._filled = stop

    def close(self) -> None:
        """Mask what has not come."""
        self._skip_to(self.dumps.shape[1])

    def pack(self) -> np.ndarray | None:
        """Hold a whole segment in the fewest bits that its range allows. Returns the memory that is freed."""
        sigma = self.statistics.sigma
        largest = np.maximum(self.dumps.max(axis=(0, 1)), -self.dumps.min(axis=(0, 1)))
        for dtype in (np.int8, np.int16):
            steps = np.where(largest > 0, largest / np.iinfo(dtype).max, np.float32(1))
            if ((steps <= _COARSEST_STEP * sigma) | (largest == 0)).all():
                floats, self.steps = self.dumps, steps
                self.dumps = np.rint(np.divide(floats, steps, out=floats), out=floats).astype(dtype)
                return floats
        return None

    @cached_property
    def statistics(self) -> _Statistics:
        """Read it only once the segment is whole."""
        self.close()
        kept = ~np.repeat(self._outliers().T, self._parts, 1)
        mean, scatter, weight, dumps = levels.mean_and_scatter(self.dumps, self.valid, kept)
        freedom = np.maximum(dumps - 1, 1) * len(mean)
        variance = scatter * dumps / np.maximum(weight * freedom, 1e-20)
        # Medians of these are taken, and chi-squared's median lies below its mean.
        sigma = np.sqrt(variance / (1 - 2 / (9 * freedom)) ** 3)
        return _Statistics(mean, sigma, (weight * (dumps > 1)).astype(np.float32), _varies(mean, sigma))

    def _outliers(self) -> np.ndarray:
        """Cells (channel, piece of time) that must have no say in the levels: RFI, and bright pulses.

        No level is known yet, so each channel is judged against its own quieter stretches.
        """
        elements, times, columns = self.dumps.shape
        if times < 3 * _STRETCH_PIECES:
            return np.zeros((columns // self._parts, 1), bool)
        step = max(times // _FEWEST_PIECES, 1)
        starts, end = np.arange(times // step) * step, times - times % step
        is_power = elements * self._parts == 1
        values = self.dumps[0] if is_power else np.einsum("etc,etc->tc", self.dumps, self.dumps)
        values = levels.group_sums(values[:end], starts)
        values = values if self._parts == 1 else levels.sum_pairs(values, 1.0)
        valid = levels.group_sums(self.valid[:end], starts) if len(self.valid) > 1 else step * self.valid
        valid = np.broadcast_to(valid[:, :: self._parts], values.shape)
        values, is_present = values / np.maximum(valid, 1e-9), valid > 0
        values = values if is_power else np.cbrt(values)
        steps = abs(np.diff(values, axis=0, prepend=values[1:2]))
        has_step = is_present & np.roll(is_present, 1, axis=0)
        sigma = 0.9 * levels.quantile_of_stretches(steps, has_step, _STRETCH_PIECES, 0.5)
        level = levels.quantile_of_stretches(values, is_present, _STRETCH_PIECES, 0.25)
        level += 0.6 * sigma / _STRETCH_PIECES**0.5
        scale = np.divide(1, sigma, np.zeros_like(sigma), where=sigma > 0)
        return flagging.flag(((values - level) * scale * is_present).T, either_sign=is_power)


class History:
    """Dumps in segments on a fixed grid. A segment's levels come from `reach` segments either side, in a way
    that a pulse cannot move far however bright it is. If it `packs`, whole segments are held as integers."""

    def __init__(self, segment_samples: int, reach: int, packs: bool = False) -> None:
        self._length, self._reach, self._packs = segment_samples, reach, packs
        self._segments: dict[int, _Segment] = {}
        self._retired: dict[int, _Statistics] = {}  # of segments whose dumps no window needs any more
        self._levels: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._shape, self._antennas = (0, 0, 0), 0
        # Fresh memory costs more to fault in than to fill, so segments and the window are used again.
        self._spare: list[np.ndarray] = []
        self._window_memory = np.empty(0, np.float32)
        self.end = 0
        """The first dump that has not come yet."""

    @property
    def margin(self) -> int:
        """How many dumps before and after a span have a say in it."""
        return (self._reach + 1) * self._length

    def append(self, block: Block) -> None:
        _, elements, channels = block.data.shape
        parts = 2 if np.iscomplexobj(block.data) else 1
        self._shape = elements, channels, parts
        dumps = _as_columns(block.data)
        shares = block.valid.mean(axis=1, dtype=np.float32)
        shares = np.broadcast_to(shares, (block.samples, shares.shape[1]))
        used = block.extras.get("antenna_used", np.ones((block.samples, 0), bool))
        shape, self._antennas = (elements, self._length, channels * parts), used.shape[1]
        for index, inside, there in self._pieces(block.first_sample, block.end_sample):
            if index not in self._segments:
                memory = self._spare.pop() if self._spare else np.empty(shape, np.float32)
                self._segments[index] = _Segment(memory, parts, self._antennas)
            self._segments[index].fill(inside, dumps[there], shares[there])
            self._segments[index].antenna_used[inside] = used[there]
            if (
                self._packs
                and inside.stop == self._length
                and (freed := self._segments[index].pack()) is not None
            ):
                self._spare.append(freed)
        for row, dump in enumerate(block.extras.get("flagged_dumps", ())):
            index, time = divmod(block.first_sample + int(dump), self._length)
            segment, own = self._segments[index], slice(row, row + 1)
            segment.flagged = segment.flagged or _Segment(np.empty(shape, np.float32), parts, 0)
            flagged = _as_columns(block.extras["flagged"][own])
            segment.flagged.fill(slice(time, time + 1), flagged, block.extras["flagged_shares"][own])
        self.end = block.end_sample

    def next_held(self, sample: int) -> int:
        """The first dump from `sample` on whose segment is held, or the end."""
        starts = (index * self._length for index in self._segments if (index + 1) * self._length > sample)
        return max(sample, min(starts, default=self.end))

    def forget_before(self, sample: int) -> None:
        """Drop what no window from `sample` on can need."""
        first = sample // self._length
        for index in [index for index in self._segments if index < first]:
            segment = self._segments.pop(index)
            if index >= first - self._reach:
                self._retired[index] = segment.statistics
            if not self._packs:
                self._spare.append(segment.dumps)
        self._retired = {index: kept for index, kept in self._retired.items() if index >= first - self._reach}
        self._levels = {index: kept for index, kept in self._levels.items() if index >= first}

    def window(self, start: int, end: int) -> Window:
        """The next call overwrites its data."""
        if self._window_memory.size < (size := math.prod(self._shape) * (end - start)):
            self._window_memory = np.empty(size, np.float32)
        window = self._window_of(self._segments, start, end, self._window_memory[:size])
        if flagged := {index: held.flagged for index, held in self._segments.items() if held.flagged}:
            window.flagged = self._window_of(flagged, start, end, np.empty(size, np.float32))
        return window

    def _window_of(self, segments: dict[int, _Segment], start: int, end: int, memory: np.ndarray) -> Window:
        elements, channels, parts = self._shape
        data = memory.reshape(elements, channels * parts, end - start)
        masks = []
        steady, weight = np.zeros(data.shape[:2], np.float32), np.zeros(channels * parts, np.float32)
        used = np.zeros((end - start, self._antennas), bool)
        for index, inside, there in self._pieces(start, end):
            if (segment := segments.get(index)) is None:
                data[..., there] = 0
                masks.append((there, np.zeros((channels, 1), np.float32)))
                continue
            mean, scale = self._levels_of(index)
            segment.close()
            in_steps = mean / segment.steps, scale * segment.steps
            levels.normalise_and_turn(
                segment.dumps, segment.valid, inside.start, inside.stop, *in_steps, data, there.start
            )
            shares = segment.valid[inside] if len(segment.valid) > 1 else segment.valid
            masks.append((there, (shares[:, ::parts] * (scale[::parts] > 0)).T))
            total = shares.mean(axis=0) * (inside.stop - inside.start)
            steady += mean * (scale * total)
            weight += total
            used[there] = self._segments[index].antenna_used[inside]
        valid = np.broadcast_to(masks[0][1][:, :1], (channels, end - start))
        if not all((mask == valid[:, :1]).all() for _, mask in masks):
            valid = np.empty(valid.shape, np.float32)
            for there, mask in masks:
                valid[:, there] = mask
        steady /= np.maximum(weight, 1e-20)
        antennas = (used.sum(axis=0), used) if self._antennas else (1, None)
        return Window(data.reshape(*self._shape, -1), valid, start, steady.reshape(self._shape), *antennas)

    def _pieces(self, start: int, end: int) -> list[tuple[int, slice, slice]]:
        """For each segment that a span touches: its index, the part of it, and the part of the span."""
        pieces = []
        for index in range(start // self._length, -(-end // self._length)):
            origin = index * self._length
            low, high = max(start, origin), min(end, origin + self._length)
            pieces.append((index, slice(low - origin, high - origin), slice(low - start, high - start)))
        return pieces

    def _levels_of(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """A segment's steady mean (element, column), and the scale to unit noise (column)."""
        if index not in self._levels:
            near = range(index - self._reach, index + self._reach + 1)
            statistics = [self._retired[other] for other in near if other in self._retired]
            statistics += [self._segments[other].statistics for other in near if other in self._segments]
            means, sigmas, weights, vary = (np.stack(part) for part in zip(*statistics, strict=True))
            present = weights > _LEAST_SHARE * weights.max(axis=0)
            # Beside a stretch that a recorder filled with a constant, only the live side shows the noise.
            is_live = present & vary
            keeps = self._segments[index].statistics.varies & (is_live.sum(axis=0) >= self._reach)
            present = np.where(keeps, is_live, present)
            sigma = levels.median_of_present(sigmas[:, None].astype(np.float32), present)[0].astype(float)
            parts = self._shape[2]
            sigma = np.repeat(np.sqrt((sigma.reshape(-1, parts) ** 2).mean(axis=1)), parts)
            mean = _mean_of_quiet(means, weights * present, sigma, parts)
            scale = np.divide(1, sigma, np.zeros_like(sigma), where=_varies(mean, sigma))
            self._levels[index] = mean, scale.astype(np.float32)
        return self._levels[index]


def _varies(mean: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Whether a column is more than a constant and its rounding."""
    return sigma > 1e-6 * abs(mean).max(axis=0)


def _sums(rows: np.ndarray, count: int, gain: float) -> np.ndarray:
    if count == 2:
        return levels.sum_pairs(rows, gain)
    whole = rows[:, : rows.shape[1] - rows.shape[1] % count]
    return np.einsum("rtk->rt", whole.reshape(len(rows), -1, count)) * np.float32(gain)


def _as_columns(dumps: np.ndarray) -> np.ndarray:
    columns = np.ascontiguousarray(dumps, np.complex64 if np.iscomplexobj(dumps) else np.float32).view(
        np.float32
    )
    columns.flags.writeable = False  # one type for the kernel, whether or not that made a copy
    return columns


def _mean_of_quiet(means: np.ndarray, weights: np.ndarray, sigma: np.ndarray, parts: int) -> np.ndarray:
    """The mean (element, column) over the segments that differ from the median by no more than noise.

    The median itself will not do: a bright pulse moves it by the sign of each product, which images as a
    ghost. So a segment's channel counts with all its elements, or with none.
    """
    present, (count, elements, columns) = weights > 0, means.shape
    if columns < 16:  # too few for the kernel's vectors, so the elements join them
        present = np.tile(present, elements)
    median = levels.median_of_present(means.reshape(count, -1, present.shape[1]), present).reshape(
        elements, -1
    )
    rest = means - median
    squares = np.einsum("sec,sec->sc", rest, rest) * weights / np.maximum(sigma**2, 1e-60)
    freedom = parts * len(median)
    by_channel = squares.reshape(len(means), -1, parts).sum(axis=-1)
    quiet = weights * np.repeat(by_channel < freedom + _QUIET_SIGMAS * (2 * freedom) ** 0.5, parts, axis=1)
    return median + np.einsum("sec,sc->ec", rest, quiet / np.maximum(quiet.sum(axis=0), 1e-20))
