"""Images of one square facet of sky, by gridding and FFT.

Sixteen successive times fill the lanes of every vector, so the images come out with time as their last
axis and need no corner turn. Only half of the grid is kept, since images are real; rows that no baseline
touches are skipped; and columns are transformed two at a time, only where there are pixels.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from chirpline.kernels import simd
from chirpline.kernels.simd import aligned, fft
from chirpline.kernels.simd.jit import kernel, subroutine

__all__ = ["FACET_SIZES", "FacetImager"]

# The rest of the grid's field is where aliases fall.
_USED_SHARE = 0.7
_ROUGH_USED_SHARE = 0.92
_CACHED_BYTES = 16 << 20  # larger images are written past the caches
_RADICES = (2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16)  # of the second pass; the first is of 8
FACET_SIZES, ROUGH_FACET_SIZES = (
    tuple(2 * int(share * 4 * radix) + 1 for radix in _RADICES) for share in (_USED_SHARE, _ROUGH_USED_SHARE)
)
_OFFSETS = 4096
TIMES = simd.CACHE_LINE_BYTES // 4  # imaged at once
POINT = 2 * TIMES  # floats in a point of the FFT
TAPS = 4

_FFT = fft.Fft(TIMES, [fft.Pass(8, turns=0), *(fft.Pass(radix, scatters=True) for radix in _RADICES)])
_run_fft = _FFT.transform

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


class _Tables(NamedTuple):
    """What depends on the facet's size alone."""

    size: int  # of the grid
    weights: np.ndarray  # (offsets within a cell, TAPS)
    correction: np.ndarray  # (pixels across,)
    row_plan: fft.Plan  # from the scratch's `line` to its `columns`
    column_plan: fft.Plan  # from `line` to `result`


class _Scratch(NamedTuple):
    line: np.ndarray  # the points of one row or pair of columns
    result: np.ndarray
    columns: np.ndarray  # (column, row, POINT)
    rotated: np.ndarray  # a point for each baseline
    phases: np.ndarray
    strokes: np.ndarray
    first_stroke: np.ndarray  # of each grid row, or -1
    pixels: np.ndarray
    pair_stops: np.ndarray  # where each pair of columns ends in `pixels`
    streams: bool  # whether whole cache lines of output bypass the caches


class _Strided(NamedTuple):
    """An array's address and strides in bytes. `item` is a baseline or a pixel."""

    address: int
    item: int
    channel: int
    imaginary: int


def _gridding_kernel(across: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Weights for each offset within a cell, and the correction of each pixel along one axis.

    The correction starts as that of a Kaiser-Bessel kernel. The weights are those that then give each
    pixel's phase factor with the least squared error, refitted with emphasis on the worst pixels. That
    leaves under 0.4% along each axis (6% in a rough facet), which bounds aliases too.
    """
    field = (np.arange(across) - across // 2) / size
    shape = math.pi * TAPS * (1 - field[-1]) * 0.92
    root = np.sqrt(shape**2 - (math.pi * TAPS * field) ** 2)
    correction = root / np.sinh(root)
    correction /= correction.min()
    cells = np.arange(TAPS) - TAPS // 2 + 1
    offsets = (np.arange(_OFFSETS) + 0.5) / _OFFSETS
    given = correction[:, None] * np.exp(-2j * np.pi * np.outer(field, cells))
    wanted = np.exp(-2j * np.pi * np.outer(field, offsets))
    emphasis = np.ones((across, 1))
    for _ in range(5):
        weights = (np.linalg.pinv(emphasis * given) @ (emphasis * wanted)).real
        errors = np.abs(given @ weights - wanted).max(axis=1, keepdims=True)
        emphasis *= np.sqrt(errors / errors.max())
    correction /= np.sqrt(np.mean(np.abs(given @ weights) ** 2, axis=1))
    return np.ascontiguousarray(weights.T, np.float32), correction.astype(np.float32)


@cache
def _tables(across: int, size: int) -> _Tables:
    # Results outside the facet all go to one spare column, after the last pair.
    columns = (np.arange(size) + across // 2) % size
    columns[columns >= across] = across + 1
    places = columns * (size // 2 + 1), np.arange(size)
    plans = (_FFT.plan((8, size // 8), places=points * POINT) for points in places)
    return _Tables(size, *_gridding_kernel(across, size), *plans)


def _strided(array: np.ndarray, name: str, axes: int) -> _Strided:
    if array.dtype != np.float32 or array.ndim != axes:
        raise ValueError(f"{name} must be float32 with {axes} axes, not {array.dtype} {array.shape}")
    if array.size and array.shape[-1] > 1 and array.strides[-1] != 4:
        raise ValueError(f"time must be contiguous in {name}")
    return _Strided(array.ctypes.data, *array.strides[:3])


class FacetImager:
    """Images a facet `pixels_across` wide: the least of FACET_SIZES that is as wide as was asked.

    Every pixel is within 1% of a source's peak of the direct sum, wherever the source is. A `rough` facet
    is one of ROUGH_FACET_SIZES, which use more of each transform. Its corners are only within 12%, which
    costs under 0.3% of the S/N.
    """

    def __init__(self, pixels_across: int, rough: bool = False) -> None:
        sizes = ROUGH_FACET_SIZES if rough else FACET_SIZES
        if not 1 <= pixels_across <= sizes[-1]:
            raise ValueError(f"a facet is 1 to {sizes[-1]} pixels across, not {pixels_across}")
        self.pixels_across = min(size for size in sizes if size >= pixels_across)
        self._size = 8 * _RADICES[sizes.index(self.pixels_across)]

    def image(
        self,
        visibilities: np.ndarray,
        scales: np.ndarray,
        u: np.ndarray,
        v: np.ndarray,
        centre: np.ndarray,
        pixels: np.ndarray,
        starts: np.ndarray,
        stops: np.ndarray,
        out: np.ndarray,
    ) -> float:
        """Fill `out`, float32 (pixels, channels, times), and return the operations done.

        `visibilities` is float32 (baselines, channels, 2, times): real and imaginary planes. For
        `(x, y) = pixels[p]`, each at most `pixels_across // 2` from zero, and `starts[c] <= t < stops[c]`:

            out[p, c, t] = sum over b of Re(V[b, c, t] exp(-2 pi j scales[c] (centre[b] + u[b] x + v[b] y)))

        Other times are left as they were. Pixels of `out` that lie a multiple of 4096 bytes apart compete
        for the same cache sets, which halves the speed: pad them.
        """
        source, target = _strided(visibilities, "visibilities", 4), _strided(out, "out", 3)
        scales = np.array(scales, np.float64)
        geometry = np.array([u, v, centre], np.float64)
        pixels = np.array(pixels, np.int64, order="C")
        spans = np.array([starts, stops], np.int64)
        self._check(visibilities, scales, geometry, pixels, spans, out)
        baselines = len(visibilities)
        columns = aligned((self.pixels_across + 2, self._size // 2 + 1, POINT), np.float32)
        columns[self.pixels_across] = 0  # the last column's partner is read, but never written
        scratch = _Scratch(
            line=aligned(self._size * POINT, np.float32),
            result=aligned(self._size * POINT, np.float32),
            columns=columns,
            rotated=aligned(baselines * POINT, np.float32),
            phases=np.empty(baselines, np.complex64),
            strokes=np.empty(TAPS * baselines, STROKE),
            first_stroke=np.empty(self._size // 2 + 1, np.int32),
            pixels=np.empty(len(pixels), PIXEL),
            pair_stops=np.zeros(self.pixels_across // 2 + 1, np.int64),
            streams=out.nbytes > _CACHED_BYTES and target.item % simd.CACHE_LINE_BYTES == 0,
        )
        tables = _tables(self.pixels_across, self._size)
        rows = _image(source, scales, geometry, pixels, spans, target, tables, scratch)
        images = int(np.maximum(spans[1] - spans[0], 0).sum())
        pairs = np.count_nonzero(np.diff(scratch.pair_stops, prepend=0))
        return self._count(images * baselines, rows + images * pairs, images * len(pixels))

    def operations(self, baselines: int, pixels: int) -> float:
        """The cost of one image of a compact patch of pixels, if baselines reach 0.4 turns a pixel."""
        reach = min(0.4 * self._size + TAPS / 2, self._size // 2 + 1)
        rows = reach * -math.expm1(-TAPS * baselines / reach)
        columns = min(self.pixels_across, math.sqrt(4 / math.pi * pixels))
        return self._count(baselines, rows + math.ceil(columns / 2), pixels)

    def _count(self, visibilities: int, transforms: float, pixels: int) -> float:
        """A complex multiply-add is 1, a real weight on a complex value 1/2, and one on a real value 1/4."""
        per_transform = self._size / 2 * math.log2(self._size)
        return float(visibilities * (1 + TAPS**2 / 2) + transforms * per_transform + pixels / 4)

    def _check(
        self,
        visibilities: np.ndarray,
        scales: np.ndarray,
        geometry: np.ndarray,
        pixels: np.ndarray,
        spans: np.ndarray,
        out: np.ndarray,
    ) -> None:
        baselines, channels, parts, times = visibilities.shape
        shapes = (parts, scales.shape, geometry.shape, spans.shape, pixels.shape, out.shape[1])
        if shapes != (2, (channels,), (3, baselines), (2, channels), (len(out), 2), channels):
            raise ValueError(
                f"the arguments do not fit visibilities {visibilities.shape} and out {out.shape}"
            )
        if not out.flags.writeable:
            raise ValueError("out is read-only")
        if not np.isfinite(np.abs(scales).max(initial=0) * np.abs(geometry).max(initial=0)):
            raise ValueError("scales, u, v and centre must be finite")
        if np.abs(pixels).max(initial=0) > self.pixels_across // 2:
            raise ValueError(f"pixels must be within {self.pixels_across // 2} of the facet's centre")
        used = spans[:, spans[0] < spans[1]]
        if used.min(initial=0) < 0 or used.max(initial=0) > min(times, out.shape[2]):
            raise ValueError("starts and stops must lie within the times of visibilities and out")


@subroutine
def _sort_pixels(pixels: np.ndarray, out_stride: int, tables: _Tables, scratch: _Scratch) -> None:
    half, stops = tables.correction.size // 2, scratch.pair_stops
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
        pixel.place = tables.column_plan.places[y] + column % 2 * TIMES
        # The half belongs to Re z = (z + conj z) / 2.
        pixel.correction = 0.5 * tables.correction[column] * tables.correction[y + half]


@subroutine
def _locate(turns: float, size: int, offsets: int) -> tuple[int, int]:
    """The first cell that a baseline touches, and its row of weights."""
    position = (turns - np.floor(turns)) * size
    cell = int(position)
    return cell - TAPS // 2 + 1, int((position - cell) * offsets)


@subroutine
def _plan_channel(scale: float, geometry: np.ndarray, tables: _Tables, scratch: _Scratch) -> int:
    """List the strokes on each row of the half grid; return how many rows have any."""
    size, offsets = tables.size, len(tables.weights)
    for row in range(scratch.first_stroke.size):
        scratch.first_stroke[row] = -1
    rows = 0
    for baseline in range(geometry.shape[1]):
        column, across = _locate(scale * geometry[0, baseline], size, offsets)
        first_row, down = _locate(scale * geometry[1, baseline], size, offsets)
        angle = -2 * np.pi * (scale * geometry[2, baseline] % 1)
        scratch.phases[baseline] = complex(np.cos(angle), np.sin(angle))
        for tap in range(TAPS):
            row, sign = (first_row + tap) % size, 1
            if 2 * row > size:
                row, sign = size - row, -1
            stroke = scratch.strokes[TAPS * baseline + tap]
            stroke.next, stroke.baseline, stroke.sign = scratch.first_stroke[row], baseline, sign
            rows += stroke.next < 0
            scratch.first_stroke[row] = TAPS * baseline + tap
            for i in range(TAPS):
                stroke.places[i] = sign * (column + i) % size * POINT
                stroke.weights[i] = tables.weights[down, tap] * tables.weights[across, i]
    return rows


@subroutine
def _rotate(address: int, visibilities: _Strided, times: int, scratch: _Scratch) -> None:
    """Phase some times of every baseline to the facet's centre."""
    rotated = simd.pointer(scratch.rotated, np.float32)
    for baseline in range(len(scratch.phases)):
        at = address + baseline * visibilities.item
        real, imaginary = simd.pointer(at, np.float32), simd.pointer(at + visibilities.imaginary, np.float32)
        x = simd.load_first(real, 0, TIMES, times), simd.load_first(imaginary, 0, TIMES, times)
        simd.prefetch(real, 2 * TIMES)
        simd.prefetch(imaginary, 2 * TIMES)
        fft.put(rotated, baseline * POINT, TIMES, *fft.times(x, scratch.phases[baseline]))


@subroutine
def _transform(line: Any, plan: fft.Plan, out: Any) -> None:
    """One copy of the butterflies serves rows and columns."""
    _run_fft(line, plan, out)


@subroutine
def _transform_rows(tables: _Tables, scratch: _Scratch) -> None:
    """Grid each occupied row in the first-level cache, and transform it into `columns`."""
    line, rotated = simd.pointer(scratch.line, np.float32), simd.pointer(scratch.rotated, np.float32)
    zero = simd.fill(np.float32(0), TIMES)
    for row in range(scratch.first_stroke.size):
        index = scratch.first_stroke[row]
        if index < 0:
            continue
        for cell in range(tables.size):
            fft.put(line, cell * POINT, TIMES, zero, zero)
        while index >= 0:
            stroke = scratch.strokes[index]
            real, imaginary = fft.get(rotated, stroke.baseline * POINT, TIMES)
            imaginary = imaginary * stroke.sign
            for tap in range(TAPS):
                at, weight = stroke.places[tap], stroke.weights[tap]
                sums = fft.get(line, at, TIMES)
                fft.put(line, at, TIMES, sums[0] + real * weight, sums[1] + imaginary * weight)
            index = stroke.next
        _transform(line, tables.row_plan, simd.pointer(scratch.columns[0, row], np.float32))


@subroutine
def _transform_pair(pair: int, tables: _Tables, scratch: _Scratch) -> None:
    """Two columns a and b, made Hermitian, as one transform of a + jb: its two parts are their pixels."""
    line, columns = simd.pointer(scratch.line, np.float32), simd.pointer(scratch.columns, np.float32)
    rows, zero = scratch.first_stroke.size, simd.fill(np.float32(0), TIMES)
    for row in range(rows):
        a_real = a_imaginary = b_real = b_imaginary = zero
        if scratch.first_stroke[row] >= 0:
            a_real, a_imaginary = fft.get(columns, (2 * pair * rows + row) * POINT, TIMES)
            b_real, b_imaginary = fft.get(columns, ((2 * pair + 1) * rows + row) * POINT, TIMES)
        at, mirror = row * POINT, (tables.size - row) * POINT
        if row == 0 or at == mirror:
            fft.put(line, at, TIMES, a_real + a_real, b_real + b_real)
        else:
            fft.put(line, at, TIMES, a_real - b_imaginary, b_real + a_imaginary)
            fft.put(line, mirror, TIMES, a_real + b_imaginary, b_real - a_imaginary)
    _transform(line, tables.column_plan, simd.pointer(scratch.result, np.float32))


@subroutine
def _write_pixels(address: int, ahead: int, times: int, tables: _Tables, scratch: _Scratch) -> None:
    """The pixels are more streams than a CPU follows, so each fetches its next line, `ahead` bytes on."""
    result, done = simd.pointer(scratch.result, np.float32), 0
    for pair in range(scratch.pair_stops.size):
        if scratch.pair_stops[pair] > done:
            _transform_pair(pair, tables, scratch)
        for pixel in scratch.pixels[done : scratch.pair_stops[pair]]:
            values = simd.load(result, pixel.place, TIMES) * pixel.correction
            to = simd.pointer(address + pixel.out, np.float32)
            if scratch.streams and times == TIMES:
                simd.stream(to, 0, values)
            else:
                simd.store_first(to, 0, values, times)
            if not scratch.streams:
                simd.prefetch(simd.pointer(address + pixel.out, np.int8), ahead)
        done = scratch.pair_stops[pair]


@kernel(_nrt=False)
def _image(
    visibilities: _Strided,
    scales: np.ndarray,
    geometry: np.ndarray,
    pixels: np.ndarray,
    spans: np.ndarray,
    out: _Strided,
    tables: _Tables,
    scratch: _Scratch,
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
        t = start
        while t < stop:
            times = min(TIMES - (to // 4 + t) % TIMES, stop - t)  # so that later stores are aligned
            _rotate(source + 4 * t, visibilities, times, scratch)
            _transform_rows(tables, scratch)
            ahead = 4 * (times + TIMES - 1) if t + times < stop else out.channel + 4 * (start - t)
            _write_pixels(to + 4 * t, ahead, times, tables, scratch)
            t += times
    simd.finish_streams()
    return row_transforms
