"""64-byte vectors as numba values, in generic LLVM IR that any CPU can run.

Memory is named by integer address, which spares the kernels reference counts, index wrapping and a
compilation per array layout. Nothing here checks bounds: the Python callers do.

numba's cache does not see edits to this file: touch the kernels that use it.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

VECTOR_BYTES = 64
FLOAT_LANES = 16

_I32 = ir.IntType(32)
FLOATS = ir.VectorType(ir.FloatType(), FLOAT_LANES)
_WORDS = ir.VectorType(_I32, FLOAT_LANES)
_SHORTS = ir.VectorType(ir.IntType(16), 2 * FLOAT_LANES)
_HALF_SHORTS = ir.VectorType(ir.IntType(16), FLOAT_LANES)
FUSE = ("contract",)


class Vector(types.Type):
    """16 float32, or 32 int16."""

    def __init__(self, integer: bool) -> None:
        self.integer = integer
        super().__init__(name="int16x32" if integer else "float32x16")

    @property
    def machine_type(self) -> Any:
        return _SHORTS if self.integer else FLOATS


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.machine_type)


_FLOAT = Vector(integer=False)


def emit_load(builder: Any, address: Any, kind: Any = FLOATS) -> Any:
    return builder.load(builder.inttoptr(address, kind.as_pointer()), align=1)


def emit_store(builder: Any, address: Any, value: Any) -> None:
    builder.store(value, builder.inttoptr(address, value.type.as_pointer()), align=1)


def emit_splat(builder: Any, value: Any, lanes: int = FLOAT_LANES) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, lanes), None)
    first = builder.insert_element(empty, value, _I32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_I32, lanes), None))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _operation(signature: Any, emit: Callable[..., Any]) -> tuple[Any, Any]:
    """What an intrinsic returns, given `emit(builder, *arguments)`."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        value = emit(builder, *arguments)
        return context.get_dummy_value() if signature.return_type == types.void else value

    return signature, generate


def _define_operator(function: Any, on_floats: str, on_integers: str) -> None:
    @type_callable(function)
    def _type(context: Any) -> Any:
        return lambda a, b: a if isinstance(a, Vector) and a == b else None

    @lower_builtin(function, Vector, Vector)
    def _lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if signature.return_type.integer:
            return getattr(builder, on_integers)(*arguments)
        return getattr(builder, on_floats)(*arguments, flags=FUSE)


_define_operator(operator.add, "fadd", "add")
_define_operator(operator.sub, "fsub", "sub")
_define_operator(operator.mul, "fmul", "mul")


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """`value` in every lane: int16 lanes for an int16, else float32."""
    if value == types.int16:
        return _operation(Vector(integer=True)(value), lambda b, x: emit_splat(b, x, _SHORTS.count))
    return _operation(_FLOAT(types.float32), emit_splat)


@intrinsic
def load(_: Any, address: Any) -> Any:
    return _operation(_FLOAT(types.int64), emit_load)


@intrinsic
def load_like(_: Any, address: Any, like: Any) -> Any:
    return _operation(like(types.int64, like), lambda b, at, other: emit_load(b, at, other.type))


@intrinsic
def load_widened(_: Any, address: Any, like: Any) -> Any:
    """16 elements of the kind that `like` holds, as floats."""

    def emit(builder: Any, at: Any, _: Any) -> Any:
        if like.integer:
            return builder.sitofp(emit_load(builder, at, _HALF_SHORTS), FLOATS)
        return emit_load(builder, at)

    return _operation(_FLOAT(types.int64, like), emit)


@intrinsic
def store(_: Any, address: Any, value: Any) -> Any:
    return _operation(types.void(types.int64, value), emit_store)


@intrinsic
def stream(_: Any, address: Any, value: Any) -> Any:
    """Store past the caches, at an aligned address. Call `finish_streams` before others read it."""

    def emit(builder: Any, at: Any, x: Any) -> None:
        stored = builder.store(x, builder.inttoptr(at, x.type.as_pointer()), align=VECTOR_BYTES)
        stored.set_metadata("nontemporal", builder.module.add_metadata([_I32(1)]))

    return _operation(types.void(types.int64, value), emit)


@intrinsic
def finish_streams(_: Any) -> Any:
    return _operation(types.void(), lambda builder: builder.fence("seq_cst"))


@intrinsic
def store_narrowed(_: Any, address: Any, value: Any, like: Any) -> Any:
    """Store 16 floats as the kind that `like` holds, rounding to nearest."""

    def emit(builder: Any, at: Any, floats: Any, _: Any) -> None:
        if like.integer:
            # Adding 1.5 * 2**23 leaves the rounded integer in the low bits, and is defined for any input.
            shifted = builder.fadd(floats, ir.Constant(FLOATS, 1.5 * 2**23))
            floats = builder.trunc(builder.bitcast(shifted, _WORDS), _HALF_SHORTS)
        emit_store(builder, at, floats)

    return _operation(types.void(types.int64, value, like), emit)


def _lanes_between(builder: Any, first: Any, stop: Any) -> Any:
    lanes = ir.Constant(_WORDS, list(range(FLOAT_LANES)))
    after = builder.icmp_signed(">=", lanes, emit_splat(builder, first))
    return builder.and_(after, builder.icmp_signed("<", lanes, emit_splat(builder, stop)))


@intrinsic
def load_between(_: Any, address: Any, first: Any, stop: Any) -> Any:
    """Float lanes first <= i < stop. The others are zero, and their memory is not touched."""

    def emit(builder: Any, at: Any, *limits: Any) -> Any:
        pointer, mask = builder.inttoptr(at, FLOATS.as_pointer()), _lanes_between(builder, *limits)
        return _call(builder, "llvm.masked.load.v16f32.p0", FLOATS, pointer, _I32(1), mask, FLOATS(None))

    return _operation(_FLOAT(types.int64, types.int32, types.int32), emit)


@intrinsic
def store_between(_: Any, address: Any, value: Any, first: Any, stop: Any) -> Any:
    """Store float lanes first <= i < stop only."""

    def emit(builder: Any, at: Any, floats: Any, *limits: Any) -> None:
        pointer, mask = builder.inttoptr(at, FLOATS.as_pointer()), _lanes_between(builder, *limits)
        _call(builder, "llvm.masked.store.v16f32.p0", ir.VoidType(), floats, pointer, _I32(1), mask)

    return _operation(types.void(types.int64, value, types.int32, types.int32), emit)


@intrinsic
def prefetch(_: Any, address: Any) -> Any:
    """Ask for a cache line in L2. Any address is safe."""

    def emit(builder: Any, at: Any) -> None:
        pointer = builder.inttoptr(at, cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, _I32(0), _I32(2), _I32(1))

    return _operation(types.void(types.int64), emit)


@intrinsic
def add_saturating(_: Any, a: Any, b: Any) -> Any:
    def emit(builder: Any, x: Any, y: Any) -> Any:
        return _call(builder, "llvm.sadd.sat.v32i16", _SHORTS, x, y) if a.integer else builder.fadd(x, y)

    return _operation(a(a, a), emit)


def _greater(builder: Any, x: Any, y: Any) -> Any:
    return builder.icmp_signed(">", x, y) if x.type == _SHORTS else builder.fcmp_ordered(">", x, y)


@intrinsic
def maximum(_: Any, running: Any, new: Any) -> Any:
    """The larger in each lane; a NaN in `new` is passed over."""
    return _operation(new(new, new), lambda b, x, y: b.select(_greater(b, y, x), y, x))


@intrinsic
def first_lanes(_: Any, vector: Any, count: Any) -> Any:
    """`vector` with zeros after its first `count` lanes."""

    def emit(builder: Any, x: Any, kept: Any) -> Any:
        numbers = ir.Constant(ir.VectorType(kept.type, x.type.count), list(range(x.type.count)))
        mask = builder.icmp_signed("<", numbers, emit_splat(builder, kept, x.type.count))
        return builder.select(mask, x, x.type(None))

    return _operation(vector(vector, types.int16), emit)


@intrinsic
def any_above(_: Any, vector: Any, limit: Any) -> Any:
    """Whether a lane exceeds a limit >= 0. A saturated integer exceeds every limit."""

    def emit(builder: Any, x: Any, level: Any) -> Any:
        if vector.integer:
            ceiling = ir.FloatType()(32766)
            level = builder.select(builder.fcmp_ordered("<", level, ceiling), level, ceiling)
            level = builder.fptosi(level, _SHORTS.element)
        above = _greater(builder, x, emit_splat(builder, level, x.type.count))
        bits = builder.bitcast(above, ir.IntType(x.type.count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return _operation(types.boolean(vector, types.float32), emit)


@intrinsic
def larger_magnitude(_: Any, running: Any, new: Any) -> Any:
    """max(running, |new|) in each lane, compared as bits so that a NaN stays."""

    def emit(builder: Any, x: Any, y: Any) -> Any:
        size = builder.and_(builder.bitcast(y, _WORDS), ir.Constant(_WORDS, 0x7FFFFFFF))
        larger = _call(builder, "llvm.smax.v16i32", _WORDS, builder.bitcast(x, _WORDS), size)
        return builder.bitcast(larger, FLOATS)

    return _operation(_FLOAT(_FLOAT, _FLOAT), emit)


@intrinsic
def largest_lane(_: Any, magnitudes: Any) -> Any:
    """The largest of lanes made by `larger_magnitude`."""

    def emit(builder: Any, x: Any) -> Any:
        bits = _call(builder, "llvm.vector.reduce.smax.v16i32", _I32, builder.bitcast(x, _WORDS))
        return builder.bitcast(bits, ir.FloatType())

    return _operation(types.float32(_FLOAT), emit)
