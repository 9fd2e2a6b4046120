"""Vectors that numba keeps in registers, and their operations, as LLVM IR.

The IR is generic, so LLVM picks the instructions of whichever CPU it compiles for; only `dot_quads` and
`dot_shorts` name one, where the CPU has it. A vector may be wider than a register, and then takes several.
Memory is reached through bare pointers, with offsets in elements and no bounds checks: a kernel's Python
wrapper checks the shapes.
"""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike

_OVERRIDE = numba.config.CPU_FEATURES
_FEATURES = (codegen.get_host_cpu_features() if _OVERRIDE is None else _OVERRIDE).split(",")
# 32-bit lanes in a register.
LANES = 16 if "+avx512bw" in _FEATURES else 8 if "+avx2" in _FEATURES else 4
HAS_BYTE_DOT = {16: "+avx512vnni", 8: "+avxvnni"}.get(LANES) in _FEATURES
_SHORT_DOT = {16: "llvm.x86.avx512.pmaddubs.w.512", 8: "llvm.x86.avx2.pmadd.ub.sw"}.get(LANES, "")
HAS_SHORT_DOT = bool(_SHORT_DOT)
CACHE_LINE_BYTES = 64
ROUNDER = 1.5 * 2**23  # added to a float32, it leaves the nearest integer in the low bits
FUSE = ["contract"]  # lets a multiply and an add be one instruction

_I1, _I8, _I16, _I32 = (ir.IntType(bits) for bits in (1, 8, 16, 32))


def aligned(shape: int | tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An uninitialised array that starts on a cache line, so that no vector straddles two."""
    size = (math.prod(shape) if isinstance(shape, tuple) else shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + CACHE_LINE_BYTES, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE_BYTES
    return raw[start : start + size].view(dtype).reshape(shape)


class Vector(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype}, {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


def operation(define: Callable[..., Any]) -> Any:
    """An intrinsic from `define(*types) -> (result type, emit(builder, result IR type, *values))`."""

    def typer(_: Any, *arguments: Any) -> Any:
        try:
            result, emit = define(*arguments)
        except _NotLiteralError:
            return None  # numba asks again, with literal types

        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            unpacked = cgutils.unpack_tuple(builder, values[0])
            return emit(builder, context.get_value_type(result), *unpacked)

        return result(types.StarArgTuple(arguments)), generate

    typer.__name__, typer.__doc__ = define.__name__, define.__doc__
    return intrinsic(prefer_literal=True)(typer)


class _NotLiteralError(Exception):
    pass


def constant(count: Any) -> int:
    if not isinstance(count, types.IntegerLiteral):
        raise _NotLiteralError
    return count.literal_value


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def _suffix(vector: Any) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


def _pick(builder: Any, first: Any, second: Any, lanes: Iterable[int]) -> Any:
    order = list(lanes)
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_I32, len(order)), order))


def emit_fill(builder: Any, scalar: Any, count: int) -> Any:
    single = builder.insert_element(ir.VectorType(scalar.type, 1)(ir.Undefined), scalar, _I32(0))
    return _pick(builder, single, single, [0] * count)


def emit_address(builder: Any, base: Any, offset: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(base, [offset]), vector.as_pointer())


def _first_lanes(builder: Any, valid: Any, count: int) -> Any:
    mask = ir.IntType(count)
    some = builder.sub(builder.shl(mask(1), builder.trunc(valid, mask)), mask(1))
    bits = builder.select(builder.icmp_signed("<", valid, valid.type(count)), some, mask(-1))
    return builder.bitcast(bits, ir.VectorType(_I1, count))


def _whole_or_part(builder: Any, valid: Any, count: int) -> Any:
    """Masks are slow before AVX-512, so a whole vector goes without."""
    return builder.if_else(builder.icmp_signed(">=", valid, valid.type(count)))


def _define_operator(function: Any, on_integers: str | None, on_floats: str | None) -> None:
    """`vector <op> vector` and `vector <op> scalar`. Integers wrap; floats may fuse into multiply-adds."""

    @type_callable(function)
    def _(_: Any) -> Any:
        return lambda a, b: a if isinstance(a, Vector) and (a == b or isinstance(b, types.Number)) else None

    @lower_builtin(function, Vector, Vector)
    @lower_builtin(function, Vector, types.Number)
    def _(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (vector, other), (a, b) = signature.args, values
        if other != vector:
            b = emit_fill(builder, context.cast(builder, b, other, vector.dtype), vector.count)
        if isinstance(vector.dtype, types.Float):
            return getattr(builder, str(on_floats))(a, b, flags=FUSE)
        return getattr(builder, str(on_integers))(a, b)


_define_operator(operator.add, "add", "fadd")
_define_operator(operator.sub, "sub", "fsub")
_define_operator(operator.mul, "mul", "fmul")
_define_operator(operator.and_, "and_", None)
_define_operator(operator.or_, "or_", None)
_define_operator(operator.xor, "xor", None)
_define_operator(operator.lshift, "shl", None)
_define_operator(operator.rshift, "ashr", None)


@intrinsic
def pointer(_: Any, memory: Any, dtype: Any) -> Any:
    """An array's data, or an address, as elements of `dtype`. The kernel's caller keeps the memory alive."""
    result = types.CPointer(dtype.dtype)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        if isinstance(memory, types.Integer):
            return builder.inttoptr(values[0], context.get_value_type(result))
        data = context.make_array(memory)(context, builder, values[0]).data
        return builder.bitcast(data, context.get_value_type(result))

    return result(memory, dtype), generate


@operation
def per_line(base: Any) -> Any:
    """How many of a pointer's elements fill a cache line, as a constant."""
    count = 8 * CACHE_LINE_BYTES // base.dtype.bitwidth
    return types.literal(count), lambda _, out, __: out(count)


@operation
def lanes(vector: Any) -> Any:
    """How many a vector has, as a constant."""
    return types.literal(vector.count), lambda _, out, __: out(vector.count)


@operation
def fill(scalar: Any, count: Any) -> Any:
    return Vector(scalar, constant(count)), lambda builder, out, x, _: emit_fill(builder, x, out.count)


@operation
def load(base: Any, offset: Any, count: Any) -> Any:
    def emit(builder: Any, out: Any, base: Any, offset: Any, _: Any) -> Any:
        return builder.load(emit_address(builder, base, offset, out), align=1)

    return Vector(base.dtype, constant(count)), emit


@operation
def load_first(base: Any, offset: Any, count: Any, valid: Any) -> Any:
    """As `load`, but lanes from `valid` on are zero, and their memory is not touched."""

    def emit(builder: Any, out: Any, base: Any, offset: Any, _: Any, valid: Any) -> Any:
        address, x = emit_address(builder, base, offset, out), cgutils.alloca_once(builder, out)
        with _whole_or_part(builder, valid, out.count) as (whole, part):
            with whole:
                builder.store(builder.load(address, align=1), x)
            with part:
                name, mask = f"llvm.masked.load.{_suffix(out)}.p0", _first_lanes(builder, valid, out.count)
                builder.store(_call(builder, name, out, address, _I32(1), mask, out(None)), x)
        return builder.load(x)

    return Vector(base.dtype, constant(count)), emit


@operation
def store(base: Any, offset: Any, vector: Any) -> Any:
    def emit(builder: Any, out: Any, base: Any, offset: Any, x: Any) -> Any:
        builder.store(x, emit_address(builder, base, offset, x.type), align=1)
        return out(None)

    return types.none, emit


@operation
def store_first(base: Any, offset: Any, vector: Any, valid: Any) -> Any:
    """Store no more than the first `valid` lanes."""

    def emit(builder: Any, out: Any, base: Any, offset: Any, x: Any, valid: Any) -> Any:
        address = emit_address(builder, base, offset, x.type)
        with _whole_or_part(builder, valid, x.type.count) as (whole, part):
            with whole:
                builder.store(x, address, align=1)
            with part:
                mask = _first_lanes(builder, valid, x.type.count)
                name = f"llvm.masked.store.{_suffix(x.type)}.p0"
                _call(builder, name, ir.VoidType(), x, address, _I32(1), mask)
        return out(None)

    return types.none, emit


@operation
def stream(base: Any, offset: Any, vector: Any) -> Any:
    """Store a whole, aligned cache line past the caches. Call `finish_streams` before others read it."""

    def emit(builder: Any, out: Any, base: Any, offset: Any, x: Any) -> Any:
        stored = builder.store(x, emit_address(builder, base, offset, x.type), align=CACHE_LINE_BYTES)
        stored.set_metadata("nontemporal", builder.module.add_metadata([_I32(1)]))
        return out(None)

    return types.none, emit


@intrinsic
def finish_streams(_: Any) -> Any:
    def generate(context: Any, builder: Any, *_: Any) -> Any:
        builder.fence("seq_cst")
        return context.get_dummy_value()

    return types.none(), generate


@operation
def prefetch(base: Any, offset: Any) -> Any:
    """Start fetching a line into the second-level cache. Any address is allowed."""

    def emit(builder: Any, out: Any, base: Any, offset: Any) -> Any:
        address = emit_address(builder, base, offset, _I8)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(2), _I32(1))
        return out(None)

    return types.none, emit


@operation
def convert(vector: Any, dtype: Any) -> Any:
    """Each lane as another type, or as a pointer's. Integers wrap, and floats round to int16 or int8."""
    old, new = vector.dtype, dtype.dtype

    def emit(builder: Any, out: Any, x: Any, _: Any) -> Any:
        if isinstance(old, types.Integer):
            if isinstance(new, types.Float):
                return builder.sitofp(x, out)
            return (builder.sext if new.bitwidth > old.bitwidth else builder.trunc)(x, out)
        if isinstance(new, types.Float):
            return (builder.fpext if new.bitwidth > old.bitwidth else builder.fptrunc)(x, out)
        assert new.bitwidth <= 16, "ROUNDER stays in the high bits"
        bits = builder.bitcast(builder.fadd(x, x.type(ROUNDER)), ir.VectorType(_I32, out.count))
        return builder.trunc(bits, out)

    return Vector(new, vector.count), emit


@operation
def reinterpret(vector: Any, dtype: Any) -> Any:
    """The same bits as lanes of another type."""
    count = vector.count * vector.dtype.bitwidth // dtype.dtype.bitwidth
    return Vector(dtype.dtype, count), lambda builder, out, x, _: builder.bitcast(x, out)


@operation
def swap_pairs(vector: Any) -> Any:
    return vector, lambda builder, out, x: _pick(builder, x, x, (lane ^ 1 for lane in range(out.count)))


def _zip(builder: Any, a: Any, b: Any, lanes: range) -> Any:
    return _pick(builder, a, b, (lane + side for lane in lanes for side in (0, a.type.count)))


@operation
def interleave(even: Any, odd: Any) -> Any:
    result = Vector(even.dtype, 2 * even.count)
    return result, lambda builder, _, a, b: _zip(builder, a, b, range(even.count))


@operation
def keep_first(vector: Any, valid: Any) -> Any:
    """Zero the lanes from `valid` on."""
    return vector, lambda builder, out, x, n: builder.select(_first_lanes(builder, n, out.count), x, out(0))


def _compare(builder: Any, relation: str, a: Any, b: Any) -> Any:
    is_integer = isinstance(a.type.element, ir.IntType)
    return (builder.icmp_signed if is_integer else builder.fcmp_ordered)(relation, a, b)


@operation
def maximum(running: Any, new: Any) -> Any:
    """The larger in each lane. A NaN in `new` is passed over."""
    return new, lambda builder, _, a, b: builder.select(_compare(builder, ">", b, a), b, a)


@operation
def minimum(running: Any, new: Any) -> Any:
    return new, lambda builder, _, a, b: builder.select(_compare(builder, "<", b, a), b, a)


@operation
def any_above(vector: Any, limits: Any) -> Any:
    def emit(builder: Any, _: Any, x: Any, limits: Any) -> Any:
        bits = builder.bitcast(_compare(builder, ">", x, limits), ir.IntType(x.type.count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean, emit


@operation
def add_saturating(a: Any, b: Any) -> Any:
    if isinstance(a.dtype, types.Float):
        return a, lambda builder, _, x, y: builder.fadd(x, y)
    return a, lambda builder, out, x, y: _call(builder, f"llvm.sadd.sat.{_suffix(out)}", out, x, y)


@operation
def total(vector: Any) -> Any:
    """The sum of the lanes, in their own type."""

    def emit(builder: Any, _: Any, x: Any) -> Any:
        add = builder.fadd if isinstance(vector.dtype, types.Float) else builder.add
        while half := x.type.count // 2:
            x = add(_pick(builder, x, x, range(half)), _pick(builder, x, x, range(half, 2 * half)))
        return builder.extract_element(x, _I32(0))

    return vector.dtype, emit


@operation
def largest(integers: Any) -> Any:
    name = f"llvm.vector.reduce.smax.v{integers.count}i{integers.dtype.bitwidth}"
    return integers.dtype, lambda builder, out, x: _call(builder, name, out, x)


@operation
def transpose(
    source: Any, start: Any, stride: Any, target: Any, target_start: Any, target_stride: Any
) -> Any:
    """Copy a square of LANES x LANES 32-bit words, turned. Strides count each pointer's elements."""

    def emit(builder: Any, out: Any, *values: Any) -> Any:
        def addresses(base: Any, start: Any, stride: Any) -> list[Any]:
            offsets = [builder.add(start, builder.mul(stride, stride.type(row))) for row in range(LANES)]
            return [emit_address(builder, base, offset, ir.VectorType(_I32, LANES)) for offset in offsets]

        rows, half = [builder.load(address, align=1) for address in addresses(*values[:3])], LANES // 2
        for _ in range(half.bit_length()):
            pairs = zip(rows[:half], rows[half:], strict=True)
            rows = [_zip(builder, a, b, range(lane, lane + half)) for a, b in pairs for lane in (0, half)]
        for row, address in zip(rows, addresses(*values[3:]), strict=True):
            builder.store(row, address, align=1)
        return out(None)

    return types.none, emit


def _add_pair_products(builder: Any, sums: Any, a: Any, b: Any) -> Any:
    count = 2 * sums.type.count
    a, b = (
        builder.sext(builder.bitcast(x, ir.VectorType(_I16, count)), ir.VectorType(_I32, count))
        for x in (a, b)
    )
    products = builder.mul(a, b)
    even, odd = (_pick(builder, products, products, range(first, count, 2)) for first in (0, 1))
    return builder.add(sums, builder.add(even, odd))


@operation
def dot_pairs(sums: Any, a: Any, b: Any) -> Any:
    """Add to each int32 lane the two products of the int16 that a and b hold there: pmaddwd or vpdpwssd."""
    return sums, lambda builder, _, *values: _add_pair_products(builder, *values)


def _by_register(builder: Any, *vectors: Any) -> Any:
    """vpdpbusd on vectors of any power of two registers."""
    kind, half = vectors[0].type, vectors[0].type.count // 2
    if kind.count == LANES:
        return _call(builder, f"llvm.x86.avx512.vpdpbusd.{32 * LANES}", kind, *vectors)
    low, high = (
        _by_register(builder, *(_pick(builder, x, x, range(first, first + half)) for x in vectors))
        for first in (0, half)
    )
    return _pick(builder, low, high, range(kind.count))


@operation
def dot_quads(sums: Any, unsigned: Any, signed: Any) -> Any:
    """Add to each int32 lane the four products of the uint8 and int8 there: vpdpbusd, or two `dot_pairs`."""

    def emit(builder: Any, out: Any, sums: Any, u: Any, s: Any) -> Any:
        if HAS_BYTE_DOT:
            return _by_register(builder, sums, builder.bitcast(u, out), builder.bitcast(s, out))
        words = ir.VectorType(_I16, 2 * out.count)
        u, s, eight = builder.bitcast(u, words), builder.bitcast(s, words), words([8] * words.count)
        for a, b in (u, s), (builder.shl(u, eight), builder.shl(s, eight)):
            sums = _add_pair_products(builder, sums, builder.lshr(a, eight), builder.ashr(b, eight))
        return sums

    return sums, emit


@operation
def dot_shorts(sums: Any, unsigned: Any, signed: Any) -> Any:
    """Add to each 16 bits of one register the two products of the uint8 and int8 there: vpmaddubsw.

    The pair of products saturates, and the sum wraps.
    """

    def emit(builder: Any, out: Any, sums: Any, *factors: Any) -> Any:
        words, octets = ir.VectorType(_I16, 2 * LANES), ir.VectorType(_I8, 4 * LANES)
        products = _call(builder, _SHORT_DOT, words, *(builder.bitcast(x, octets) for x in factors))
        return builder.bitcast(builder.add(builder.bitcast(sums, words), products), out)

    return sums, emit
