"""Complex FFTs of 8 x R points, each point a vector of 16 independent lanes.

A point is a vector of real parts and then one of imaginary parts. With the batch in the lanes there are
no shuffles: a transform is one pass of radix 8 and one of radix R, each butterfly written out as
straight-line code that stays in registers.
"""

import cmath
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

from chirpline.kernels._lanes import FLOATS, FUSE, VECTOR_BYTES, emit_load, emit_splat, emit_store

POINT_BYTES = 2 * VECTOR_BYTES
_FIRST_RADIX = 8
_SECOND_RADICES = (2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16)
SIZES = tuple(_FIRST_RADIX * radix for radix in _SECOND_RADICES)

_Point = tuple[Any, Any]


class _Butterflies:
    """Writes the IR of small forward transforms."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def offset(self, address: Any, size: int) -> Any:
        return self.builder.add(address, address.type(size))

    def load(self, address: Any) -> _Point:
        return emit_load(self.builder, address), emit_load(self.builder, self.offset(address, VECTOR_BYTES))

    def store(self, address: Any, point: _Point) -> None:
        emit_store(self.builder, address, point[0])
        emit_store(self.builder, self.offset(address, VECTOR_BYTES), point[1])

    def add(self, a: _Point, b: _Point) -> _Point:
        return self.builder.fadd(a[0], b[0], flags=FUSE), self.builder.fadd(a[1], b[1], flags=FUSE)

    def subtract(self, a: _Point, b: _Point) -> _Point:
        return self.builder.fsub(a[0], b[0], flags=FUSE), self.builder.fsub(a[1], b[1], flags=FUSE)

    def scale(self, a: _Point, factor: Any) -> _Point:
        if isinstance(factor, float):
            factor = ir.Constant(FLOATS, factor)
        return self.builder.fmul(a[0], factor, flags=FUSE), self.builder.fmul(a[1], factor, flags=FUSE)

    def times_minus_j(self, a: _Point) -> _Point:
        return a[1], self.builder.fneg(a[0])

    def multiply(self, a: _Point, real: Any, imaginary: Any) -> _Point:
        return self.subtract(self.scale(a, real), self.scale(self.times_minus_j(a), imaginary))

    def rotate(self, a: _Point, step: int, size: int) -> _Point:
        """a * exp(-2 pi j step / size)."""
        quarters, rest = divmod(4 * step, size)
        for _ in range(quarters):
            a = self.times_minus_j(a)
        if 2 * rest == size:
            return self.scale(self.add(a, self.times_minus_j(a)), 0.5**0.5)
        factor = cmath.exp(-0.5j * cmath.pi * rest / size)
        return self.multiply(a, factor.real, factor.imag) if rest else a

    def transform(self, points: list[_Point]) -> list[_Point]:
        size = len(points)
        if size % 2:
            return self._odd_transform(points)
        even = self.transform(points[::2])
        odd = [self.rotate(point, k, size) for k, point in enumerate(self.transform(points[1::2]))]
        return [*map(self.add, even, odd), *map(self.subtract, even, odd)]

    def _odd_transform(self, points: list[_Point]) -> list[_Point]:
        size = len(points)
        steps = range(1, size // 2 + 1)
        sums = [self.add(points[i], points[-i]) for i in steps]
        differences = [self.times_minus_j(self.subtract(points[i], points[-i])) for i in steps]
        out = [points[0]] * size
        for k in steps:
            out[0] = self.add(out[0], sums[k - 1])
            cosines, sines = points[0], None
            for i in steps:
                factor = cmath.exp(2j * cmath.pi * i * k / size)
                cosines = self.add(cosines, self.scale(sums[i - 1], factor.real))
                term = self.scale(differences[i - 1], factor.imag)
                sines = term if sines is None else self.add(sines, term)
            assert sines is not None
            out[k], out[-k] = self.add(cosines, sines), self.subtract(cosines, sines)
        return out


@intrinsic
def _first_butterfly(_: Any, address: Any, stride: Any, factors: Any) -> Any:
    """Radix 8 in place, then times the eight complex64 at `factors`."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        start, step, table = arguments
        write = _Butterflies(builder)
        places = [builder.add(start, builder.mul(step, step.type(i))) for i in range(_FIRST_RADIX)]
        for k, point in enumerate(write.transform([write.load(place) for place in places])):
            parts = (emit_load(builder, write.offset(table, 8 * k + at), ir.FloatType()) for at in (0, 4))
            factor = [emit_splat(builder, part) for part in parts]
            write.store(places[k], write.multiply(point, *factor) if k else point)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64), generate


@intrinsic
def _second_butterfly(_: Any, radix: Any, address: Any, out: Any, places: Any) -> Any:
    """Transform adjacent points; result k goes to `out` plus int64 number 8k at `places`."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        chosen, start, base, table = arguments
        write = _Butterflies(builder)
        done = builder.append_basic_block()
        switch = builder.switch(chosen, done)
        for size in _SECOND_RADICES:
            block = builder.append_basic_block()
            switch.add_case(size, block)
            builder.position_at_end(block)
            points = [write.load(write.offset(start, i * POINT_BYTES)) for i in range(size)]
            for k, point in enumerate(write.transform(points)):
                place = emit_load(builder, write.offset(table, 8 * _FIRST_RADIX * k), base.type)
                write.store(builder.add(base, place), point)
            builder.branch(done)
        builder.position_at_end(done)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64, types.int64), generate


def twiddles(size: int) -> np.ndarray:
    """The factors between the two passes of a transform of one of SIZES."""
    steps = np.outer(np.arange(size // _FIRST_RADIX), np.arange(_FIRST_RADIX))
    return np.exp(-2j * np.pi * steps / size).astype(np.complex64)


@njit(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def transform(line: int, factors: np.ndarray, out: int, places: np.ndarray) -> None:
    """Transform the points at `line`, destroying them. Result k goes to the address `out + places[k]`."""
    radix = len(factors)
    stride = radix * POINT_BYTES
    for i in range(radix):
        _first_butterfly(line + i * POINT_BYTES, stride, np.int64(factors.ctypes.data) + 8 * _FIRST_RADIX * i)
    for k in range(_FIRST_RADIX):
        _second_butterfly(radix, line + k * stride, out, np.int64(places.ctypes.data) + 8 * k)
