"""Images of one square facet of sky, by gridding and FFT.

Sixteen successive times fill the lanes of every vector, so the images come out with time as their last
axis and need no corner turn. Only half of the grid is kept, since images are real; rows that no baseline
touches are skipped; and columns are transformed two at a time, only where there are pixels.
"""

import math
from functools import cache

import numpy as np

from chirpline.kernels import _facet_steps, _fft
from chirpline.kernels._facet_steps import PIXEL, STROKE, TAPS, Scratch, Strided, Tables
from chirpline.kernels._fft import POINT_BYTES
from chirpline.kernels._voltages import aligned

__all__ = ["FACET_SIZES", "FacetImager"]

# The rest of the grid's field is where aliases fall.
_USED_SHARE = 0.7
_GRID_OF_FACET = {2 * int(_USED_SHARE * size / 2) + 1: size for size in _fft.SIZES}
FACET_SIZES = tuple(_GRID_OF_FACET)
_OFFSETS = 4096


def _gridding_kernel(across: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Weights for each offset within a cell, and the correction of each pixel along one axis.

    The correction starts as that of a Kaiser-Bessel kernel. The weights are those that then give each
    pixel's phase factor with the least squared error, refitted with emphasis on the worst pixels. That
    leaves under 0.4% along each axis, which bounds aliases too.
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


def _column_bytes(size: int) -> int:
    return (size // 2 + 1) * POINT_BYTES


@cache
def _tables(across: int) -> Tables:
    size = _GRID_OF_FACET[across]
    # Results outside the facet all go to one spare column, after the last pair.
    columns = (np.arange(size) + across // 2) % size
    columns[columns >= across] = across + 1
    places = columns * _column_bytes(size), np.arange(size) * POINT_BYTES
    return Tables(*_gridding_kernel(across, size), _fft.twiddles(size), *places)


def _strided(array: np.ndarray, name: str, axes: int) -> Strided:
    if array.dtype != np.float32 or array.ndim != axes:
        raise ValueError(f"{name} must be float32 with {axes} axes, not {array.dtype} {array.shape}")
    if array.size and array.shape[-1] > 1 and array.strides[-1] != 4:
        raise ValueError(f"time must be contiguous in {name}")
    return Strided(array.ctypes.data, *array.strides[:3])


class FacetImager:
    """Images a facet `pixels_across` wide: the least of FACET_SIZES that is as wide as was asked.

    Every pixel is within 1% of a source's peak of the direct sum, wherever the source is.
    """

    def __init__(self, pixels_across: int) -> None:
        if not 1 <= pixels_across <= FACET_SIZES[-1]:
            raise ValueError(f"a facet is 1 to {FACET_SIZES[-1]} pixels across, not {pixels_across}")
        self.pixels_across = min(size for size in FACET_SIZES if size >= pixels_across)
        self._size = _GRID_OF_FACET[self.pixels_across]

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
        sizes = [self._size * POINT_BYTES] * 2 + [(self.pixels_across + 2) * _column_bytes(self._size)]
        memory = aligned(sum(sizes) + baselines * POINT_BYTES, np.uint8)
        memory[:] = 0  # the last column's partner is read, but never written
        line, result, columns, rotated = (memory.ctypes.data + sum(sizes[:i]) for i in range(4))
        scratch = Scratch(
            line,
            result,
            columns,
            rotated,
            phases=np.empty((baselines, 2), np.float32),
            strokes=np.empty(TAPS * baselines, STROKE),
            first_stroke=np.empty(self._size // 2 + 1, np.int32),
            pixels=np.empty(len(pixels), PIXEL),
            pair_stops=np.zeros(self.pixels_across // 2 + 1, np.int64),
        )
        tables = _tables(self.pixels_across)
        rows = _facet_steps.image(source, scales, geometry, pixels, spans, target, tables, scratch)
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
