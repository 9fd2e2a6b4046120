"""Vectors that numba keeps in registers, and their operations, as LLVM IR.

The IR is generic, so LLVM picks the instructions of whichever CPU it compiles for; only `dot_quads` names
one, where the CPU has it. A vector may be wider than a register, and then takes several. Memory is reached
through bare pointers, with offsets in elements and no bounds checks: a kernel's Python wrapper checks the
shapes.

numba's cache does not see this file. After editing it, delete `kernels/__pycache__`.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_OVERRIDE = numba.config.CPU_FEATURES
_FEATURES = (codegen.get_host_cpu_features() if _OVERRIDE is None else _OVERRIDE).split(",")
# 32-bit lanes in a register.
LANES = 16 if "+avx512bw" in _FEATURES else 8 if "+avx2" in _FEATURES else 4
HAS_BYTE_DOT = {16: "+avx512vnni", 8: "+avxvnni"}.get(LANES) in _FEATURES

kernel = numba.njit(cache=True, nogil=True, error_model="numpy")
inlined = numba.njit(forceinline=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)

_I1, _I8, _I16, _I32 = (ir.IntType(bits) for bits in (1, 8, 16, 32))


class Vector(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype}, {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


def _operation(define: Callable[..., Any]) -> Any:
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


def _constant(count: Any) -> int:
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


def _spread(builder: Any, scalar: Any, count: int) -> Any:
    single = builder.insert_element(ir.VectorType(scalar.type, 1)(ir.Undefined), scalar, _I32(0))
    return _pick(builder, single, single, [0] * count)


def _address(builder: Any, base: Any, offset: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(base, [offset]), vector.as_pointer())


def _first_lanes(builder: Any, valid: Any, count: int) -> Any:
    mask = ir.IntType(count)
    some = builder.sub(builder.shl(mask(1), builder.trunc(valid, mask)), mask(1))
    bits = builder.select(builder.icmp_signed("<", valid, valid.type(count)), some, mask(-1))
    return builder.bitcast(bits, ir.VectorType(_I1, count))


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
            b = _spread(builder, context.cast(builder, b, other, vector.dtype), vector.count)
        if isinstance(vector.dtype, types.Float):
            return getattr(builder, str(on_floats))(a, b, flags=["contract"])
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
def pointer(_: Any, array: Any, dtype: Any) -> Any:
    """The start of an array's data, as elements of `dtype`. The kernel's caller keeps the array alive."""
    result = types.CPointer(dtype.dtype)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.bitcast(data, context.get_value_type(result))

    return result(array, dtype), generate


@_operation
def fill(scalar: Any, count: Any) -> Any:
    return Vector(scalar, _constant(count)), lambda builder, out, x, _: _spread(builder, x, out.count)


@_operation
def load(base: Any, offset: Any, count: Any) -> Any:
    def emit(builder: Any, out: Any, base: Any, offset: Any, _: Any) -> Any:
        return builder.load(_address(builder, base, offset, out), align=1)

    return Vector(base.dtype, _constant(count)), emit


@_operation
def load_first(base: Any, offset: Any, count: Any, valid: Any) -> Any:
    """As `load`, but lanes from `valid` on are zero, and their memory is not touched."""

    def emit(builder: Any, out: Any, base: Any, offset: Any, _: Any, valid: Any) -> Any:
        address, mask = _address(builder, base, offset, out), _first_lanes(builder, valid, out.count)
        return _call(builder, f"llvm.masked.load.{_suffix(out)}.p0", out, address, _I32(1), mask, out(None))

    return Vector(base.dtype, _constant(count)), emit


@_operation
def store(base: Any, offset: Any, vector: Any) -> Any:
    def emit(builder: Any, out: Any, base: Any, offset: Any, x: Any) -> Any:
        builder.store(x, _address(builder, base, offset, x.type), align=1)
        return out(None)

    return types.none, emit


@_operation
def store_first(base: Any, offset: Any, vector: Any, valid: Any) -> Any:
    """Store no more than the first `valid` lanes."""

    def emit(builder: Any, out: Any, base: Any, offset: Any, x: Any, valid: Any) -> Any:
        address, mask = _address(builder, base, offset, x.type), _first_lanes(builder, valid, x.type.count)
        _call(builder, f"llvm.masked.store.{_suffix(x.type)}.p0", ir.VoidType(), x, address, _I32(1), mask)
        return out(None)

    return types.none, emit


@_operation
def prefetch(base: Any, offset: Any) -> Any:
    """Start fetching a line into the second-level cache. Any address is allowed."""

    def emit(builder: Any, out: Any, base: Any, offset: Any) -> Any:
        address = _address(builder, base, offset, _I8)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(2), _I32(1))
        return out(None)

    return types.none, emit


@_operation
def convert(vector: Any, dtype: Any) -> Any:
    """Each lane as another type: integers to floats or other integers (which wrap), floats to floats."""
    old, new = vector.dtype, dtype.dtype
    if isinstance(old, types.Float):
        method = "fpext" if new.bitwidth > old.bitwidth else "fptrunc"
    elif isinstance(new, types.Float):
        method = "sitofp"
    else:
        method = "sext" if new.bitwidth > old.bitwidth else "trunc"
    return Vector(new, vector.count), lambda builder, out, x, _: getattr(builder, method)(x, out)


@_operation
def reinterpret(vector: Any, dtype: Any) -> Any:
    """The same bits as lanes of another type."""
    count = vector.count * vector.dtype.bitwidth // dtype.dtype.bitwidth
    return Vector(dtype.dtype, count), lambda builder, out, x, _: builder.bitcast(x, out)


@_operation
def swap_pairs(vector: Any) -> Any:
    return vector, lambda builder, out, x: _pick(builder, x, x, (lane ^ 1 for lane in range(out.count)))


def _zip(builder: Any, a: Any, b: Any, lanes: range) -> Any:
    return _pick(builder, a, b, (lane + side for lane in lanes for side in (0, a.type.count)))


@_operation
def interleave(even: Any, odd: Any) -> Any:
    result = Vector(even.dtype, 2 * even.count)
    return result, lambda builder, _, a, b: _zip(builder, a, b, range(even.count))


@_operation
def clip(vector: Any, low: Any, high: Any) -> Any:
    """Floats held between two vectors."""

    def emit(builder: Any, _: Any, x: Any, low: Any, high: Any) -> Any:
        x = builder.select(builder.fcmp_ordered(">", x, low), x, low)
        return builder.select(builder.fcmp_ordered("<", x, high), x, high)

    return vector, emit


@_operation
def total(vector: Any) -> Any:
    """The sum of the lanes, in their own type."""

    def emit(builder: Any, _: Any, x: Any) -> Any:
        add = builder.fadd if isinstance(vector.dtype, types.Float) else builder.add
        while half := x.type.count // 2:
            x = add(_pick(builder, x, x, range(half)), _pick(builder, x, x, range(half, 2 * half)))
        return builder.extract_element(x, _I32(0))

    return vector.dtype, emit


@_operation
def transpose(
    source: Any, start: Any, stride: Any, target: Any, target_start: Any, target_stride: Any
) -> Any:
    """Copy a square of LANES x LANES 32-bit words, turned. Strides count each pointer's elements."""

    def emit(builder: Any, out: Any, *values: Any) -> Any:
        def addresses(base: Any, start: Any, stride: Any) -> list[Any]:
            offsets = [builder.add(start, builder.mul(stride, stride.type(row))) for row in range(LANES)]
            return [_address(builder, base, offset, ir.VectorType(_I32, LANES)) for offset in offsets]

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


@_operation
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


@_operation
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
