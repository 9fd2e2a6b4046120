"""The loops that grid and transform one facet, 16 times at once."""

from typing import NamedTuple

import numpy as np
from numba import njit

from chirpline.kernels import _fft
from chirpline.kernels import _lanes as lanes
from chirpline.kernels._fft import POINT_BYTES
from chirpline.kernels._lanes import FLOAT_LANES, VECTOR_BYTES

TAPS = 4

# One baseline's share of one grid row. `sign` is -1 where the row was folded over, which conjugates it.
STROKE = np.dtype(
    [
        ("next", np.int32),
        ("baseline", np.int32),
        ("sign", np.float32),
        ("places", np.int32, TAPS),
        ("weights", np.float32, TAPS),
    ]
)
# One pixel: where it is in its pair of columns' transform, and in the output.
PIXEL = np.dtype([("out", np.int64), ("place", np.int32), ("correction", np.float32)])

_inner = njit(_nrt=False, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


class Tables(NamedTuple):
    """What depends on the facet's size alone."""

    weights: np.ndarray  # (offsets within a cell, TAPS)
    correction: np.ndarray  # (pixels across,)
    twiddles: np.ndarray
    column_places: np.ndarray  # where in `columns` each result of a row's transform goes
    line_places: np.ndarray


class Scratch(NamedTuple):
    """Working memory; the integers are addresses of points."""

    line: int
    result: int
    columns: int
    rotated: int
    phases: np.ndarray
    strokes: np.ndarray
    first_stroke: np.ndarray  # of each grid row, or -1
    pixels: np.ndarray
    pair_stops: np.ndarray  # where each pair of columns ends in `pixels`


class Strided(NamedTuple):
    """An array's address and strides in bytes. `item` is a baseline or a pixel."""

    address: int
    item: int
    channel: int
    imaginary: int


@_inner
def _sort_pixels(pixels: np.ndarray, out_stride: int, tables: Tables, scratch: Scratch) -> None:
    half, size, stops = tables.correction.size // 2, tables.line_places.size, scratch.pair_stops
    for p in range(len(pixels)):
        stops[(pixels[p, 0] + half) // 2] += 1
    total = 0
    for pair in range(stops.size):
        stops[pair], total = total, total + stops[pair]
    for p in range(len(pixels)):
        column, y = pixels[p, 0] + half, pixels[p, 1]
        pixel = scratch.pixels[stops[column // 2]]
        stops[column // 2] += 1
        pixel.out = p * out_stride
        pixel.place = (y + size * (y < 0)) * POINT_BYTES + column % 2 * VECTOR_BYTES
        # The half belongs to Re z = (z + conj z) / 2.
        pixel.correction = 0.5 * tables.correction[column] * tables.correction[y + half]


@_inner
def _locate(turns: float, size: int, offsets: int) -> tuple[int, int]:
    """The first cell that a baseline touches, and its row of weights."""
    position = (turns - np.floor(turns)) * size
    cell = int(position)
    return cell - TAPS // 2 + 1, int((position - cell) * offsets)


@_inner
def _plan_channel(scale: float, geometry: np.ndarray, tables: Tables, scratch: Scratch) -> int:
    """List the strokes on each row of the half grid; return how many rows have any."""
    size, offsets = tables.line_places.size, len(tables.weights)
    for row in range(scratch.first_stroke.size):
        scratch.first_stroke[row] = -1
    rows = 0
    for baseline in range(geometry.shape[1]):
        column, across = _locate(scale * geometry[0, baseline], size, offsets)
        first_row, down = _locate(scale * geometry[1, baseline], size, offsets)
        angle = -2 * np.pi * (scale * geometry[2, baseline] % 1)
        scratch.phases[baseline, 0], scratch.phases[baseline, 1] = np.cos(angle), np.sin(angle)
        for tap in range(TAPS):
            row, sign = (first_row + tap) % size, 1
            if 2 * row > size:
                row, sign = size - row, -1
            stroke = scratch.strokes[TAPS * baseline + tap]
            stroke.next, stroke.baseline, stroke.sign = scratch.first_stroke[row], baseline, sign
            rows += stroke.next < 0
            scratch.first_stroke[row] = TAPS * baseline + tap
            for i in range(TAPS):
                stroke.places[i] = sign * (column + i) % size * POINT_BYTES
                stroke.weights[i] = tables.weights[down, tap] * tables.weights[across, i]
    return rows


@_inner
def _rotate(source: int, visibilities: Strided, first: int, stop: int, scratch: Scratch) -> None:
    """Phase 16 times of every baseline to the facet's centre."""
    for baseline in range(len(scratch.phases)):
        at = source + baseline * visibilities.item
        real = lanes.load_between(at, first, stop)
        imaginary = lanes.load_between(at + visibilities.imaginary, first, stop)
        lanes.prefetch(at + 2 * VECTOR_BYTES)
        lanes.prefetch(at + visibilities.imaginary + 2 * VECTOR_BYTES)
        cosine, sine = lanes.splat(scratch.phases[baseline, 0]), lanes.splat(scratch.phases[baseline, 1])
        to = scratch.rotated + baseline * POINT_BYTES
        lanes.store(to, real * cosine - imaginary * sine)
        lanes.store(to + VECTOR_BYTES, real * sine + imaginary * cosine)


@_inner
def _transform_rows(tables: Tables, scratch: Scratch) -> None:
    """Grid each occupied row in the first-level cache, and transform it into `columns`."""
    zero = lanes.splat(0.0)
    for row in range(scratch.first_stroke.size):
        index = scratch.first_stroke[row]
        if index < 0:
            continue
        for vector in range(2 * tables.line_places.size):
            lanes.store(scratch.line + vector * VECTOR_BYTES, zero)
        while index >= 0:
            stroke = scratch.strokes[index]
            source = scratch.rotated + stroke.baseline * POINT_BYTES
            real, imaginary = lanes.load(source), lanes.load(source + VECTOR_BYTES) * lanes.splat(stroke.sign)
            for tap in range(TAPS):
                at, weight = scratch.line + stroke.places[tap], lanes.splat(stroke.weights[tap])
                lanes.store(at, lanes.load(at) + real * weight)
                lanes.store(at + VECTOR_BYTES, lanes.load(at + VECTOR_BYTES) + imaginary * weight)
            index = stroke.next
        _fft.transform(
            scratch.line, tables.twiddles, scratch.columns + row * POINT_BYTES, tables.column_places
        )


@_inner
def _transform_pair(pair: int, tables: Tables, scratch: Scratch) -> None:
    """Two columns a and b, made Hermitian, as one transform of a + jb: its two parts are their pixels."""
    size, zero = tables.line_places.size, lanes.splat(0.0)
    pitch = scratch.first_stroke.size * POINT_BYTES
    for row in range(scratch.first_stroke.size):
        a_real = a_imaginary = b_real = b_imaginary = zero
        if scratch.first_stroke[row] >= 0:
            a = scratch.columns + 2 * pair * pitch + row * POINT_BYTES
            a_real, a_imaginary = lanes.load(a), lanes.load(a + VECTOR_BYTES)
            b_real, b_imaginary = lanes.load(a + pitch), lanes.load(a + pitch + VECTOR_BYTES)
        at, mirror = scratch.line + row * POINT_BYTES, scratch.line + (size - row) * POINT_BYTES
        if row == 0 or at == mirror:
            lanes.store(at, a_real + a_real)
            lanes.store(at + VECTOR_BYTES, b_real + b_real)
        else:
            lanes.store(at, a_real - b_imaginary)
            lanes.store(at + VECTOR_BYTES, b_real + a_imaginary)
            lanes.store(mirror, a_real + b_imaginary)
            lanes.store(mirror + VECTOR_BYTES, b_real - a_imaginary)
    _fft.transform(scratch.line, tables.twiddles, scratch.result, tables.line_places)


@_inner
def _write_pixels(out: int, ahead: int, first: int, stop: int, tables: Tables, scratch: Scratch) -> None:
    """The pixels are more streams than a CPU follows, so each fetches its next line, at `ahead`."""
    done = 0
    for pair in range(scratch.pair_stops.size):
        if scratch.pair_stops[pair] > done:
            _transform_pair(pair, tables, scratch)
        for pixel in scratch.pixels[done : scratch.pair_stops[pair]]:
            value = lanes.load(scratch.result + pixel.place) * lanes.splat(pixel.correction)
            lanes.store_between(out + pixel.out, value, first, stop)
            lanes.prefetch(ahead + pixel.out)
        done = scratch.pair_stops[pair]


@njit(cache=True, nogil=True, _nrt=False, error_model="numpy")
def image(
    visibilities: Strided,
    scales: np.ndarray,
    geometry: np.ndarray,
    pixels: np.ndarray,
    spans: np.ndarray,
    out: Strided,
    tables: Tables,
    scratch: Scratch,
) -> int:
    """Image every channel over its span of time; return the row transforms done, over all images."""
    _sort_pixels(pixels, out.item, tables, scratch)
    row_transforms = 0
    for channel in range(scales.size):
        start, stop = spans[0, channel], spans[1, channel]
        if start >= stop:
            continue
        row_transforms += (stop - start) * _plan_channel(scales[channel], geometry, tables, scratch)
        source = visibilities.address + channel * visibilities.channel
        to = out.address + channel * out.channel
        for t in range(start - (to // 4 + start) % FLOAT_LANES, stop, FLOAT_LANES):
            _rotate(source + 4 * t, visibilities, start - t, stop - t, scratch)
            _transform_rows(tables, scratch)
            ahead = 4 * (t + 2 * FLOAT_LANES - 1) if t + FLOAT_LANES < stop else out.channel + 4 * start
            _write_pixels(to + 4 * t, to + ahead, start - t, stop - t, tables, scratch)
    return row_transforms
