"""The loops that run a tree's steps, in float32 or int16 as the pointer `scratch` is.

Every vector is one cache line, whatever the CPU.
"""

from typing import Any, NamedTuple

import numpy as np

from chirpline.kernels import simd
from chirpline.kernels.simd import CACHE_LINE_BYTES
from chirpline.kernels.simd.jit import kernel, subroutine
from chirpline.kernels.tree.plan import ADD, LOAD

INT16_MAX = 32767
_FLOATS = CACHE_LINE_BYTES // 4
_GOLDEN = 0.6180339887498949


class Layout(NamedTuple):
    """Addresses and strides in bytes; `pitch` and `tile` in samples."""

    x: int
    pixel_stride: int
    channel_stride: int
    scratch: int
    pitch: int
    tile: int
    reads: np.ndarray  # (channels, 2): each channel's least and greatest shift
    lead: int  # channels to prefetch ahead of those loaded
    pace: int  # cache lines to prefetch at each addition


class Findings(NamedTuple):
    """The arrays of a `Peaks`."""

    floors: np.ndarray
    width_of_level: np.ndarray
    scale: np.ndarray
    width_gains: np.ndarray
    trigger: np.float32
    snr: np.ndarray
    pixel: np.ndarray
    width_index: np.ndarray
    levels: np.ndarray  # (trials): how many boxcar lengths to try
    is_hit: np.ndarray  # (trials)


def dither(channels: int) -> np.ndarray:
    """Rounding offsets that sum to zero, so that data of few levels do not round alike in every channel."""
    ranks = np.argsort(np.argsort(np.arange(channels) * _GOLDEN % 1))
    return ((ranks + 0.5) / channels - 0.5).astype(np.float32)


@subroutine
def _load_row(step: Any, layout: Layout, scratch: Any, x: int, count: int, gain: float, offset: float) -> Any:
    """Copy a channel's `gain * x + offset` into scratch; return the largest magnitude."""
    source = simd.pointer(x + step.index * layout.channel_stride + 4 * step.a_start, np.float32)
    to, largest = step.to_slot * layout.pitch + step.to_start, simd.fill(np.int32(0), _FLOATS)
    count += step.extra
    whole = count - count % _FLOATS
    for t in range(0, whole, _FLOATS):
        values = simd.load(source, t, _FLOATS) * gain + offset
        largest = simd.maximum(largest, _magnitudes(values))
        simd.store(scratch, to + t, simd.convert(values, scratch))
    values = simd.load_first(source, whole, _FLOATS, count - whole) * gain + offset
    simd.store(scratch, to + whole, simd.convert(values, scratch))
    return np.int32(simd.largest(simd.maximum(largest, _magnitudes(values)))).view(np.float32)


@subroutine
def _magnitudes(values: Any) -> Any:
    """As bits, which order as the floats do, with a NaN above all."""
    return simd.reinterpret(values, np.int32) & 0x7FFFFFFF


@subroutine
def _fetch(
    layout: Layout, here: int, following: int, loaded: int, channel: int, done: int
) -> tuple[int, int]:
    """Prefetch a little more input, from `done` bytes into `channel`; return the place reached.

    Loads come in bursts, so this is what keeps memory busy during the additions. Channels beyond the last
    are those of the tile at `following`.
    """
    channels = len(layout.reads)
    if channel < loaded:
        channel, done = loaded, 0
    if channel >= loaded + layout.lead:
        return channel, done
    row, origin = (channel, here) if channel < channels else (channel - channels, following)
    origin += row * layout.channel_stride + 4 * layout.reads[row, 0]
    length = 4 * (layout.reads[row, 1] - layout.reads[row, 0] + layout.pitch)
    stop = min(done + layout.pace * CACHE_LINE_BYTES, length)
    while done < stop:
        simd.prefetch(simd.pointer(origin, np.int8), done)
        done += CACHE_LINE_BYTES
    return (channel, done) if done < length else (channel + 1, 0)


@subroutine
def _add_rows(step: Any, layout: Layout, scratch: Any, count: int) -> None:
    to = step.to_slot * layout.pitch + step.to_start
    a, b = step.a_slot * layout.pitch + step.a_start, step.b_slot * layout.pitch + step.b_start
    t, stop, lanes = 0, count + step.extra, simd.per_line(scratch)
    while t < stop:
        simd.store(scratch, to + t, simd.load(scratch, a + t, lanes) + simd.load(scratch, b + t, lanes))
        t += lanes


@subroutine
def _write_row(scratch: Any, row: int, count: int, address: int) -> None:
    out, head = simd.pointer(address, np.float32), min(-(address // 4) % _FLOATS, count)
    tail = count - (count - head) % _FLOATS
    simd.store_first(out, 0, simd.load(scratch, row, _FLOATS), head)
    for t in range(head, tail, _FLOATS):
        simd.stream(out, t, simd.load(scratch, row + t, _FLOATS))
    simd.store_first(out, tail, simd.load(scratch, row + tail, _FLOATS), count - tail)


@kernel(_nrt=False)
def run_transform(steps: np.ndarray, layout: Layout, out: np.ndarray) -> None:
    scratch = simd.pointer(layout.scratch, np.float32)
    for start in range(0, out.shape[1], layout.tile):
        count = min(layout.tile, out.shape[1] - start)
        x = layout.x + 4 * start
        loaded, channel, done = 0, layout.lead, 0
        for step in steps:
            if step.kind == ADD:
                channel, done = _fetch(layout, x, x + 4 * count, loaded, channel, done)
                _add_rows(step, layout, scratch, count)
            elif step.kind == LOAD:
                loaded += 1
                _load_row(step, layout, scratch, x, count, 1.0, 0.0)
            else:
                to = np.int64(out.ctypes.data) + step.index * out.strides[0] + 4 * start
                _write_row(scratch, step.a_slot * layout.pitch + step.a_start, count, to)
    simd.finish_streams()


@subroutine
def _screen(scratch: Any, row: int, count: int, buffer: np.ndarray, floors: np.ndarray, gain: float) -> bool:
    """Whether any boxcar along a row may pass its floor. Never wrongly false.

    Integer sums saturate: upwards that passes any floor, and downwards it only overstates later sums.
    """
    source, sums, lanes = scratch, simd.pointer(buffer, scratch), simd.per_line(scratch)
    for level in range(floors.size):
        half = (1 << level) >> 1
        count -= half
        largest = total = simd.convert(simd.fill(np.float32(0), lanes), scratch)
        t = 0
        while t < count:
            largest = simd.maximum(largest, total)  # a vector behind, since the last ends in stale lanes
            total = simd.load(source, row + t, lanes)
            if level:
                total = simd.add_saturating(total, simd.load(source, row + half + t, lanes))
                simd.store(sums, t, total)
            t += lanes
        largest = simd.maximum(largest, simd.keep_first(total, count - t + lanes))
        floor = np.float32(floors[level] * gain)
        if lanes > _FLOATS:
            floor = np.floor(floor) if floor < INT16_MAX else np.float32(INT16_MAX - 1)
        if simd.any_above(largest, simd.convert(simd.fill(floor, lanes), scratch)):
            return True
        if level:
            source, row = sums, 0
    return False


@subroutine
def _record(
    sums: np.ndarray, count: int, floors: np.ndarray, found: Findings, pixel: int, trial: int, start: int
) -> None:
    """Boxcars along the row in `sums`, kept where they beat the trigger and the best so far."""
    row, strides = simd.pointer(sums, np.float32), found.scale.strides
    times = count - (1 << (found.width_of_level.size - 1)) + 1
    for level in range(floors.size):
        half = (1 << level) >> 1
        count -= half
        for t in range(0, count * (level > 0), _FLOATS):
            simd.store(row, t, simd.load(row, t, _FLOATS) + simd.load(row, t + half, _FLOATS))
        width = found.width_of_level[level]
        # Near a mask the floor is far too low for most times, so each is judged by its own scale.
        own = np.int64(found.scale.ctypes.data) + width * strides[0] + trial * strides[1]
        scales, least = simd.pointer(own, np.float32), floors[level]
        if strides[2] == 4:
            least = np.float32(0.9999) * found.trigger / found.width_gains[width]
        for first in range(0, times * (width >= 0), _FLOATS):
            values = simd.load(row, first, _FLOATS)
            if strides[2] == 4:
                values = values * simd.load_first(scales, start + first, _FLOATS, times - first)
            if not simd.any_above(values, simd.fill(least, _FLOATS)):
                continue
            for t in range(start + first, start + min(first + _FLOATS, times)):
                snr = sums[t - start] * found.scale[width, trial, t] * found.width_gains[width]
                best = found.snr[trial, t]
                if snr > found.trigger and (snr > best or (snr == best and pixel < found.pixel[trial, t])):
                    found.snr[trial, t] = snr
                    found.pixel[trial, t] = pixel
                    found.width_index[trial, t] = width
                    found.is_hit[trial] = True


@subroutine
def _search_tile(tile: Any, scratch: Any, gain: float) -> bool:
    """Search `count` samples of one pixel. False, and cut short, if integers could overflow."""
    steps, layout, x, following, start, count, pixel, found, sums, offsets = tile
    tile_floors, floats = found.floors[start // layout.tile], simd.pointer(sums, np.float32)
    is_integer, bound = simd.per_line(scratch) > _FLOATS, 0.0
    loaded, channel, done = 0, layout.lead, 0
    for step in steps:
        if step.kind == ADD:
            channel, done = _fetch(layout, x, following, loaded, channel, done)
            _add_rows(step, layout, scratch, count)
        elif step.kind == LOAD:
            loaded += 1
            offset = offsets[step.index] if is_integer else 0.0
            bound += _load_row(step, layout, scratch, x, count, gain, offset) + 0.5
            if is_integer and not bound <= INT16_MAX:  # a trial's channels are all loaded before it
                return False
        else:
            row = step.a_slot * layout.pitch + step.a_start
            floors = tile_floors[step.index, : found.levels[step.index]]
            if _screen(scratch, row, count, sums, floors, gain):
                for t in range(0, count, _FLOATS):
                    values = simd.convert(simd.load(scratch, row + t, _FLOATS), np.float32)
                    simd.store(floats, t, values * (1 / gain))
                _record(sums, count, floors, found, pixel, step.index, start)
    return True


@kernel(_nrt=False)
def run_search(
    steps: np.ndarray,
    layout: Layout,
    first_pixel: int,
    pixels: int,
    found: Findings,
    sums: np.ndarray,
    offsets: np.ndarray,
    gain: float,
) -> None:
    """Search every tile of every pixel: as integers of `gain` to the unit if it is not 0 and they fit."""
    times = found.snr.shape[1]
    overlap = (1 << (found.width_of_level.size - 1)) - 1
    shorts, floats = simd.pointer(layout.scratch, np.int16), simd.pointer(layout.scratch, np.float32)
    for index in range(pixels):
        x, pixel = layout.x + index * layout.pixel_stride, first_pixel + index
        for start in range(0, times, layout.tile):
            count = min(layout.tile, times - start) + overlap
            ahead = 4 * (start + layout.tile) if start + layout.tile < times else layout.pixel_stride
            tile = steps, layout, x + 4 * start, x + ahead, start, count, pixel, found, sums, offsets
            if gain == 0 or not _search_tile(tile, shorts, gain):
                _search_tile(tile, floats, 1.0)
