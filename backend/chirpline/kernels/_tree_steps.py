"""The loops that run a tree's steps, in float32 or int16 according to the vector `zero`."""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from chirpline.kernels import _lanes as lanes
from chirpline.kernels._lanes import FLOAT_LANES, VECTOR_BYTES
from chirpline.kernels._tree_plan import ADD, LOAD

INT16_MAX = 32767
_GOLDEN = 0.6180339887498949
# These loops allocate nothing, and counting references to their arrays would cost more than a short row.
_inner = njit(_nrt=False, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
_kernel = njit(cache=True, nogil=True, _nrt=False, error_model="numpy")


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
    trigger: np.float32
    snr: np.ndarray
    pixel: np.ndarray
    width_index: np.ndarray


def dither(channels: int) -> np.ndarray:
    """Rounding offsets that sum to zero, so that data of few levels do not round alike in every channel."""
    ranks = np.argsort(np.argsort(np.arange(channels) * _GOLDEN % 1))
    return ((ranks + 0.5) / channels - 0.5).astype(np.float32)


@_inner
def _load_row(to: int, source: int, count: int, gain: float, offset: float, size: int, zero: Any) -> float:
    """Copy `gain * x + offset` into scratch; return the largest magnitude."""
    gains, offsets, largest = lanes.splat(gain), lanes.splat(offset), lanes.splat(0.0)
    whole = count - count % FLOAT_LANES
    for t in range(0, whole, FLOAT_LANES):
        values = lanes.load(source + 4 * t) * gains + offsets
        largest = lanes.larger_magnitude(largest, values)
        lanes.store_narrowed(to + size * t, values, zero)
    values = lanes.load_between(source + 4 * whole, 0, count - whole) * gains + offsets
    lanes.store_narrowed(to + size * whole, values, zero)
    return lanes.largest_lane(lanes.larger_magnitude(largest, values))


@_inner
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
    stop = min(done + layout.pace * VECTOR_BYTES, length)
    while done < stop:
        lanes.prefetch(origin + done)
        done += VECTOR_BYTES
    return (channel, done) if done < length else (channel + 1, 0)


@_inner
def _add_rows(step: Any, layout: Layout, count: int, size: int, zero: Any) -> None:
    to = layout.scratch + size * (step.to_slot * layout.pitch + step.to_start)
    a = layout.scratch + size * (step.a_slot * layout.pitch + step.a_start)
    b = layout.scratch + size * (step.b_slot * layout.pitch + step.b_start)
    at, stop = 0, size * (count + step.extra)
    while at < stop:
        lanes.store(to + at, lanes.load_like(a + at, zero) + lanes.load_like(b + at, zero))
        at += VECTOR_BYTES


@_inner
def _write_row(to: int, row: int, count: int) -> None:
    for t in range(-(to // 4 % FLOAT_LANES), count, FLOAT_LANES):
        if 0 <= t <= count - FLOAT_LANES:
            lanes.stream(to + 4 * t, lanes.load(row + 4 * t))
        else:
            lanes.store_between(to + 4 * t, lanes.load_between(row + 4 * t, -t, count - t), -t, count - t)


@_kernel
def transform(steps: np.ndarray, layout: Layout, out: np.ndarray) -> None:
    zero = lanes.splat(0.0)
    for start in range(0, out.shape[1], layout.tile):
        count = min(layout.tile, out.shape[1] - start)
        x = layout.x + 4 * start
        loaded, channel, done = 0, layout.lead, 0
        for step in steps:
            if step.kind == ADD:
                channel, done = _fetch(layout, x, x + 4 * count, loaded, channel, done)
                _add_rows(step, layout, count, 4, zero)
            elif step.kind == LOAD:
                to = layout.scratch + 4 * (step.to_slot * layout.pitch + step.to_start)
                source = x + step.index * layout.channel_stride + 4 * step.a_start
                loaded += 1
                _load_row(to, source, count + step.extra, 1.0, 0.0, 4, zero)
            else:
                row = layout.scratch + 4 * (step.a_slot * layout.pitch + step.a_start)
                to = np.int64(out.ctypes.data) + step.index * out.strides[0] + 4 * start
                _write_row(to, row, count)
    lanes.finish_streams()


@_inner
def _screen(row: int, sums: int, count: int, floors: np.ndarray, gain: float, size: int, zero: Any) -> bool:
    """Whether any boxcar along a row may pass its floor. Never wrongly false.

    Integer sums saturate: upwards that passes any floor, and downwards it only overstates later sums.
    """
    for level in range(floors.size):
        half = (1 << level) >> 1
        count -= half
        largest, total, at = zero, zero, 0
        while at < size * count:
            largest = lanes.maximum(largest, total)  # a vector behind, since the last ends in stale lanes
            total = lanes.load_like(row + at, zero)
            if level:
                total = lanes.add_saturating(total, lanes.load_like(row + at + size * half, zero))
                lanes.store(sums + at, total)
            at += VECTOR_BYTES
        largest = lanes.maximum(largest, lanes.first_lanes(total, count - (at - VECTOR_BYTES) // size))
        if lanes.any_above(largest, floors[level] * gain):
            return True
        row = sums if level else row
    return False


@_inner
def _record(
    sums: np.ndarray, count: int, floors: np.ndarray, found: Findings, pixel: int, trial: int, start: int
) -> None:
    """Boxcars along the row in `sums`, kept where they beat the trigger and the best so far."""
    address = np.int64(sums.ctypes.data)
    times = count - (1 << (floors.size - 1)) + 1
    for level in range(floors.size):
        half = (1 << level) >> 1
        count -= half
        for at in range(address, address + 4 * count * (level > 0), VECTOR_BYTES):
            lanes.store(at, lanes.load(at) + lanes.load(at + 4 * half))
        width = found.width_of_level[level]
        for first in range(0, times * (width >= 0), FLOAT_LANES):
            if not lanes.any_above(lanes.load(address + 4 * first), floors[level]):
                continue
            for t in range(start + first, start + min(first + FLOAT_LANES, times)):
                snr = sums[t - start] * found.scale[width, trial, t]
                best = found.snr[trial, t]
                if snr > found.trigger and (snr > best or (snr == best and pixel < found.pixel[trial, t])):
                    found.snr[trial, t] = snr
                    found.pixel[trial, t] = pixel
                    found.width_index[trial, t] = width


@_inner
def _search_tile(
    steps: np.ndarray,
    layout: Layout,
    x: int,
    following: int,
    start: int,
    count: int,
    pixel: int,
    found: Findings,
    sums: np.ndarray,
    offsets: np.ndarray,
    gain: float,
    size: int,
    zero: Any,
) -> bool:
    """Search `count` samples of one pixel. False, and cut short, if integers could overflow."""
    address = np.int64(sums.ctypes.data)
    tile_floors = found.floors[start // layout.tile]
    bound = 0.0
    loaded, channel, done = 0, layout.lead, 0
    for step in steps:
        if step.kind == ADD:
            channel, done = _fetch(layout, x, following, loaded, channel, done)
            _add_rows(step, layout, count, size, zero)
        elif step.kind == LOAD:
            to = layout.scratch + size * (step.to_slot * layout.pitch + step.to_start)
            source = x + step.index * layout.channel_stride + 4 * step.a_start
            loaded += 1
            offset = offsets[step.index] if size == 2 else 0.0
            bound += _load_row(to, source, count + step.extra, gain, offset, size, zero) + 0.5
            if size == 2 and not bound <= INT16_MAX:  # a trial's channels are all loaded before it
                return False
        else:
            row = layout.scratch + size * (step.a_slot * layout.pitch + step.a_start)
            floors = tile_floors[step.index]
            if _screen(row, address, count, floors, gain, size, zero):
                unit = lanes.splat(1 / gain)
                for t in range(0, count, FLOAT_LANES):
                    lanes.store(address + 4 * t, lanes.load_widened(row + size * t, zero) * unit)
                _record(sums, count, floors, found, pixel, step.index, start)
    return True


@_kernel
def search(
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
    shorts, floats = lanes.splat(np.int16(0)), lanes.splat(0.0)
    for index in range(pixels):
        x = layout.x + index * layout.pixel_stride
        for start in range(0, times, layout.tile):
            count = min(layout.tile, times - start) + overlap
            following = x + (
                4 * (start + layout.tile) if start + layout.tile < times else layout.pixel_stride
            )
            tile = (
                steps,
                layout,
                x + 4 * start,
                following,
                start,
                count,
                first_pixel + index,
                found,
                sums,
                offsets,
            )
            if gain == 0 or not _search_tile(*tile, gain, 2, shorts):
                _search_tile(*tile, 1.0, 4, floats)
