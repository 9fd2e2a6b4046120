"""A complex FFT of many series at once, one to a lane, so that it needs no shuffles.

A point is `lanes` real parts and then as many imaginary parts, as float32; `lanes` is a multiple of LANES.

Result k of N is the polynomial of the samples at z = exp(-2 pi j (k / N + shift)). A pass splits the
polynomial's remainder modulo z**n - c into those modulo its factors, so a whole block shares its twiddles
and the shift costs nothing. Blocks are taken depth first, which suits every cache size. Each butterfly is
written out as straight-line code, to stay in registers.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils

from chirpline.kernels import simd
from chirpline.kernels.simd import LANES
from chirpline.kernels.simd.jit import inlined

_FLOATS = ir.VectorType(ir.FloatType(), LANES)


class Pass(NamedTuple):
    """A kind of pass to compile."""

    radix: int
    turns: float | None = None  # of its twiddle, if that is a constant: a quarter turn is then free
    scatters: bool = False  # whether it is a last pass, which writes to the plan's places in `out`


class Plan(NamedTuple):
    """Places and strides count floats."""

    blocks: np.ndarray  # (block, 3): which pass it takes, its start, and the stride of its butterflies
    twiddles: np.ndarray  # (block, radix - 1)
    places: np.ndarray  # (result,): where each ends up
    targets: np.ndarray  # the same, in the order in which they are made


class Fft:
    """The transforms that can be made of some `passes`.

    `transform(work, plan, out)` is for kernels to call. It is unscaled, and overwrites the points in `work`.
    """

    def __init__(self, lanes: int, passes: list[Pass]) -> None:
        self._lanes, self._passes = lanes, passes
        run_block = simd.operation(lambda *_: (types.none, self._emit_block))

        @njit(inline="always")
        def transform(work: Any, plan: Any, out: Any) -> None:
            blocks, twiddles = simd.pointer(plan.blocks, np.int32), simd.pointer(plan.twiddles, np.float32)
            targets, pitch = simd.pointer(plan.targets, np.int64), 2 * plan.twiddles.shape[1]
            for lane in range(0, lanes, LANES):
                for block in range(len(plan.blocks)):
                    kind = blocks[3 * block]
                    start, stride = np.int64(blocks[3 * block + 1]), np.int64(blocks[3 * block + 2])
                    run_block(kind, work, lane, start, stride, twiddles, block * pitch, out, targets)

        self.transform = transform

    def plan(self, radices: tuple[int, ...], shift: float = 0.0, places: np.ndarray | None = None) -> Plan:
        """A pass for each radix. Results go to `places` in `out`, or else stay in `work`, out of order."""
        points, point = math.prod(radices), 2 * self._lanes
        blocks, turns, order = [], [], []

        def divide(depth: int, start: int, length: int, result: int) -> None:
            """The block that holds every (points / length)th result from `result` on."""
            if length == 1:
                order.append(result)
                return
            part = length // radices[depth]
            turns.append(part * (result / points + shift))
            kind = Pass(radices[depth], turns[-1] % 1, scatters=part == 1 and places is not None)
            kind = kind if kind in self._passes else kind._replace(turns=None)
            blocks.append((self._passes.index(kind), start * point, part * point))
            for branch in range(kind.radix):
                divide(depth + 1, start + branch * part, part, result + branch * points // length)

        divide(0, 0, points, 0)
        powers = range(1, max(radices, default=1))
        twiddles = np.exp(-2j * np.pi * np.outer(turns, powers)).astype(np.complex64)
        places = np.argsort(order) * point if places is None else places
        return Plan(np.array(blocks, np.int32).reshape(-1, 3), twiddles, places, places[order])

    def _emit_block(self, builder: Any, none: Any, chosen: Any, *values: Any) -> Any:
        cases, done = [builder.append_basic_block() for _ in self._passes], builder.append_basic_block()
        switch = builder.switch(chosen, done)
        for number, kind in enumerate(self._passes):
            switch.add_case(number, cases[number])
            builder.position_at_end(cases[number])
            _emit_pass(builder, kind, self._lanes, *values)
            builder.branch(done)
        builder.position_at_end(done)
        return none(None)


@inlined
def get(work: Any, at: int, lanes: int) -> Any:
    return simd.load(work, at, lanes), simd.load(work, at + lanes, lanes)


@inlined
def put(work: Any, at: int, lanes: int, real: Any, imaginary: Any) -> None:
    simd.store(work, at, real)
    simd.store(work, at + lanes, imaginary)


@inlined
def times(x: Any, factor: Any) -> Any:
    return x[0] * factor.real - x[1] * factor.imag, x[0] * factor.imag + x[1] * factor.real


@dataclass
class _Point:
    """A point while the FFT is compiled: arithmetic on it writes IR."""

    builder: Any
    real: Any
    imag: Any

    def _apply(self, instruction: str, real: Any, imag: Any) -> "_Point":
        emit = partial(getattr(self.builder, instruction), flags=simd.FUSE)
        return _Point(self.builder, emit(self.real, real), emit(self.imag, imag))

    def __add__(self, other: "_Point") -> "_Point":
        return self._apply("fadd", other.real, other.imag)

    def __sub__(self, other: "_Point") -> "_Point":
        return self._apply("fsub", other.real, other.imag)

    def __mul__(self, factor: Any) -> "_Point":
        """By a real number, or a vector of them."""
        factor = _FLOATS(factor) if isinstance(factor, float) else factor
        return self._apply("fmul", factor, factor)

    def times_minus_j(self) -> "_Point":
        return _Point(self.builder, self.imag, self.builder.fneg(self.real))

    def times(self, real: Any, imag: Any) -> "_Point":
        return self * real - self.times_minus_j() * imag

    def rotated(self, turns: float) -> "_Point":
        """Times exp(-2 pi j turns)."""
        if turns >= 1 / 4:
            return self.times_minus_j().rotated(turns - 1 / 4)
        if turns == 1 / 8:
            return (self + self.times_minus_j()) * 0.5**0.5
        return self.times(math.cos(2 * math.pi * turns), -math.sin(2 * math.pi * turns)) if turns else self


def _butterfly(points: list[_Point]) -> list[_Point]:
    size = len(points)
    if size % 2 == 0:
        even = _butterfly(points[::2])
        odd = [point.rotated(k / size) for k, point in enumerate(_butterfly(points[1::2]))]
        return [*map(_Point.__add__, even, odd), *map(_Point.__sub__, even, odd)]
    steps = range(1, size // 2 + 1)
    sums = [points[i] + points[-i] for i in steps]
    differences = [(points[i] - points[-i]).times_minus_j() for i in steps]
    out = [sum(sums, points[0])] * size
    for k in steps:
        angles = [2 * math.pi * i * k / size for i in steps]
        cosines = sum((x * math.cos(angle) for x, angle in zip(sums, angles, strict=True)), points[0])
        first, *rest = (x * math.sin(angle) for x, angle in zip(differences, angles, strict=True))
        sines = sum(rest, first)
        out[k], out[-k] = cosines + sines, cosines - sines
    return out


def _emit_pass(builder: Any, kind: Pass, lanes: int, *values: Any) -> None:
    """The butterflies of one block, in a register's worth of lanes from `lane` on."""
    work, lane, start, stride, twiddles, row, out, targets = values
    index, branches = start.type, range(kind.radix)

    def element(base: Any, at: Any, offset: int) -> Any:
        return builder.load(builder.gep(base, [builder.add(at, index(offset))]))

    def parts(base: Any, at: Any) -> list[Any]:
        base = builder.gep(builder.gep(base, [lane]), [at])
        return [simd.emit_address(builder, base, index(offset), _FLOATS) for offset in (0, lanes)]

    def butterfly(sources: list[Any], base: Any, places: list[Any]) -> None:
        points = [_Point(builder, *(builder.load(x, align=1) for x in parts(work, at))) for at in sources]
        for i in branches[1:]:
            if kind.turns is None:
                points[i] = points[i].times(*factors[2 * i - 2 : 2 * i])
            else:
                points[i] = points[i].rotated(i * kind.turns)
        for at, point in zip(places, _butterfly(points), strict=True):
            for part, address in zip((point.real, point.imag), parts(base, at), strict=True):
                builder.store(part, address, align=1)

    factors = [simd.emit_fill(builder, element(twiddles, row, i), LANES) for i in range(2 * kind.radix - 2)]
    if kind.scatters:
        places = [element(targets, builder.udiv(start, index(2 * lanes)), i) for i in branches]
        butterfly([builder.add(start, index(2 * lanes * i)) for i in branches], out, places)
        return
    with cgutils.for_range_slice(builder, start, builder.add(start, stride), index(2 * lanes)) as (at, _):
        places = [builder.add(at, builder.mul(stride, index(i))) for i in branches]
        butterfly(places, work, places)
