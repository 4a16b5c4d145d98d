"""A vector of 16 numbers as a Numba type, for kernels that work on 16 columns at once.

Arithmetic, comparisons and bit operations work lane by lane, and a scalar operand is spread over
the lanes. LLVM lowers it to whatever registers the machine has. Nothing checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from onebit_torch.kernels.cpu.runtime import inlined

LANES = 16  # float32 values in a cache line, and in an AVX-512 register

_untyped_intrinsic: Any = intrinsic  # its stubs do not know that callers omit the first argument
_I32 = ir.IntType(32)


class Lanes(types.Type):
    """The Numba type of a vector of 16 numbers of one dtype."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    """How Numba stores `Lanes`: as one LLVM vector."""

    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, LANES))


def call_llvm(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Emit a call of the named LLVM intrinsic, whose return type is `result`."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _spread(builder: Any, value: Any) -> Any:
    single = builder.insert_element(ir.VectorType(value.type, LANES)(ir.Undefined), value, _I32(0))
    return builder.shuffle_vector(single, single, ir.VectorType(_I32, LANES)([0] * LANES))


def _select_lanes(builder: Any, first: Any, second: Any, lanes: range) -> Any:
    """Emit a vector of these lanes of two vectors laid end to end."""
    return builder.shuffle_vector(first, second, ir.VectorType(_I32, len(lanes))(list(lanes)))


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, dtype: Any) -> Any:
    if isinstance(kind, Lanes):
        return value
    return _spread(builder, context.cast(builder, value, kind, dtype))


def _shared_dtype(left: Any, right: Any) -> Any:
    """Return the dtype of the operands that are `Lanes`, or None unless there is exactly one."""
    dtypes = {kind.dtype for kind in (left, right) if isinstance(kind, Lanes)}
    return dtypes.pop() if len(dtypes) == 1 else None


def _overload_operator(function: Any, build: Callable[..., Any], compares: bool = False) -> None:
    """Overload a binary operator for `Lanes`, with the instruction that `build` emits."""

    @_untyped_intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        dtype = _shared_dtype(left, right)

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(arguments, signature.args, strict=True)
            return build(builder, dtype, *(_as_lanes(context, builder, *p, dtype) for p in pairs))

        return Lanes(types.boolean if compares else dtype)(left, right), generate

    @overload(function, jit_options={"forceinline": True}, strict=False)
    def implement(left: Any, right: Any) -> Any:
        if _shared_dtype(left, right) is None:
            return None
        return lambda left, right: apply(left, right)


def _instruction(real: str, signed: str, unsigned: str | None = None) -> Callable[..., Any]:
    """Return a function that emits the named instruction for the operands' kind of dtype."""

    def build(builder: Any, dtype: Any, *operands: Any) -> Any:
        if isinstance(dtype, types.Float):
            name = real
        elif unsigned is None or getattr(dtype, "signed", False):
            name = signed
        else:
            name = unsigned
        return getattr(builder, name)(*operands)

    return build


def _comparison(symbol: str) -> Callable[..., Any]:
    build = _instruction("fcmp_ordered", "icmp_signed", "icmp_unsigned")
    return lambda builder, dtype, *operands: build(builder, dtype, symbol, *operands)


for _function, _names in {
    operator.add: ("fadd", "add"),
    operator.sub: ("fsub", "sub"),
    operator.mul: ("fmul", "mul"),
    operator.truediv: ("fdiv", ""),
    operator.and_: ("", "and_"),
    operator.or_: ("", "or_"),
    operator.xor: ("", "xor"),
    operator.lshift: ("", "shl"),
    operator.rshift: ("", "ashr", "lshr"),
}.items():
    _overload_operator(_function, _instruction(*_names))
for _function, _symbol in {operator.lt: "<", operator.gt: ">", operator.eq: "=="}.items():
    _overload_operator(_function, _comparison(_symbol), compares=True)


@_untyped_intrinsic
def spread(_: Any, value: Any) -> Any:
    """Return a vector with the scalar in every lane."""
    return Lanes(value)(value), lambda context, builder, _, values: _spread(builder, values[0])


@_untyped_intrinsic
def lane_numbers(_: Any) -> Any:
    """Return the vector 0, 1, ... 15, as uint32."""
    return Lanes(types.uint32)(), lambda *_: ir.VectorType(_I32, LANES)(list(range(LANES)))


@_untyped_intrinsic
def where(_: Any, mask: Any, left: Any, right: Any) -> Any:
    """Return `left` in the lanes where `mask` is true, and `right` in the others."""
    dtype = _shared_dtype(left, right)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments[1:], signature.args[1:], strict=True)
        return builder.select(
            arguments[0], *(_as_lanes(context, builder, *p, dtype) for p in pairs)
        )

    return Lanes(dtype)(mask, left, right), generate


@_untyped_intrinsic
def convert(_: Any, value: Any, to: Any) -> Any:
    """Return the same numbers in the type `to`. Reals become integers by truncation."""
    source = value.dtype
    target = to.dtype

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        if kind == arguments[0].type:
            return arguments[0]
        if isinstance(source, types.Float) != isinstance(target, types.Float):
            name = "fptosi" if isinstance(source, types.Float) else "sitofp"
        elif isinstance(source, types.Float):
            name = "fpext" if target.bitwidth > source.bitwidth else "fptrunc"
        else:
            name = "zext" if target.bitwidth > getattr(source, "bitwidth", 1) else "trunc"
        return getattr(builder, name)(arguments[0], kind)

    return Lanes(target)(value, to), generate


@_untyped_intrinsic
def reinterpret(_: Any, value: Any, to: Any) -> Any:
    """Return the same bits in the type `to`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))

    return Lanes(to.dtype)(value, to), generate


@_untyped_intrinsic
def square_root(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        name = f"llvm.sqrt.v{LANES}f{value.dtype.bitwidth}"
        return call_llvm(builder, name, arguments[0].type, arguments[0])

    return value(value), generate


@_untyped_intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a × b + c, in one instruction where the CPU has it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        name = f"llvm.fmuladd.v{LANES}f{a.dtype.bitwidth}"
        return call_llvm(builder, name, arguments[0].type, *arguments)

    return a(a, a, a), generate


@inlined
def minimum(a: Any, b: Any) -> Any:
    """Return the smaller in each lane, or b if either is NaN."""
    return where(a < b, a, b)


@inlined
def maximum(a: Any, b: Any) -> Any:
    """Return the larger in each lane, or b if either is NaN."""
    return where(a > b, a, b)


def _reduction(combine: Callable[[Any, Any, Any], Any]) -> Any:
    """Return an intrinsic that combines the halves of a vector until one number is left."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = arguments[0]
        while value.type.count > 1:
            half = value.type.count // 2
            lower = _select_lanes(builder, value, value, range(half))
            upper = _select_lanes(builder, value, value, range(half, 2 * half))
            value = combine(builder, lower, upper)
        return builder.extract_element(value, _I32(0))

    return _untyped_intrinsic(lambda _, value: (value.dtype(value), generate))


sum_of_lanes = _reduction(lambda builder, a, b: builder.fadd(a, b))
largest_lane = _reduction(
    lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b)
)


def pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Return a pointer into the contiguous array arguments[0], at the flat index arguments[1]."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


def _masked_access(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, ...]:
    """Return the vector's type, LLVM's name for it, its address, and the mask of used lanes."""
    dtype = signature.args[0].dtype
    kind = context.get_value_type(Lanes(dtype))
    name = f"v{LANES}{'f' if isinstance(dtype, types.Float) else 'i'}{dtype.bitwidth}.p0"
    address = builder.bitcast(pointer(context, builder, signature, arguments), kind.as_pointer())
    count = _spread(builder, builder.trunc(arguments[2], _I32))
    return kind, name, address, builder.icmp_signed("<", count.type(list(range(LANES))), count)


def _is_whole(builder: Any, count: Any) -> Any:
    """Emit the test of whether all lanes are used, in which case no mask is needed.

    Without AVX-512 a masked access is slow, and one of bytes goes lane by lane.
    """
    return builder.icmp_signed(">=", count, count.type(LANES))


@_untyped_intrinsic
def load(_: Any, array: Any, index: Any, count: Any) -> Any:
    """Return `count` entries from a flat index, then zeros. A `count` above 16 means 16."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, name, address, mask = _masked_access(context, builder, signature, arguments)
        result = cgutils.alloca_once(builder, kind)
        with builder.if_else(_is_whole(builder, arguments[2]), likely=True) as (whole, partial):
            with whole:
                builder.store(builder.load(address, align=1), result)
            with partial:
                parts = address, _I32(1), mask, kind(None)
                builder.store(call_llvm(builder, f"llvm.masked.load.{name}", kind, *parts), result)
        return builder.load(result)

    return Lanes(array.dtype)(array, types.intp, types.intp), generate


@_untyped_intrinsic
def store(_: Any, array: Any, index: Any, count: Any, value: Any) -> Any:
    """Write the first `count` lanes at a flat index."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _, name, address, mask = _masked_access(context, builder, signature, arguments)
        with builder.if_else(_is_whole(builder, arguments[2]), likely=True) as (whole, partial):
            with whole:
                builder.store(arguments[3], address, align=1)
            with partial:
                parts = arguments[3], address, _I32(1), mask
                call_llvm(builder, f"llvm.masked.store.{name}", ir.VoidType(), *parts)
        return context.get_dummy_value()

    return types.void(array, types.intp, types.intp, Lanes(array.dtype)), generate


@_untyped_intrinsic
def look_up(_: Any, table: Any, indices: Any) -> Any:
    """Return table[indices], for an array of 32-bit entries."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        data = context.make_array(table)(context, builder, arguments[0]).data
        # llvmlite refuses a vector of indices, so they are put into the instruction afterwards.
        addresses = builder.gep(data, [_I32(0)])
        addresses.indices = [arguments[1]]
        addresses.type = ir.VectorType(data.type, LANES)
        every = ir.VectorType(ir.IntType(1), LANES)([1] * LANES)
        name = f"llvm.masked.gather.v{LANES}{'f' if table.dtype == types.float32 else 'i'}32"
        return call_llvm(builder, f"{name}.v{LANES}p0", kind, addresses, _I32(4), every, kind(None))

    return Lanes(table.dtype)(table, Lanes(types.int32)), generate


@_untyped_intrinsic
def permute(_: Any, table: Any, indices: Any) -> Any:
    """Return table[indices], for a table in one vector. That is one instruction on some CPUs."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = arguments[0].type(ir.Undefined)
        for lane in map(_I32, range(LANES)):
            value = builder.extract_element(
                arguments[0], builder.extract_element(arguments[1], lane)
            )
            result = builder.insert_element(result, value, lane)
        return result

    return table(table, Lanes(types.int32)), generate


@_untyped_intrinsic
def deinterleave(_: Any, first: Any, second: Any) -> Any:
    """Return the entries at even places of two vectors laid end to end, and those at odd places."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = arguments
        even = _select_lanes(builder, left, right, range(0, 2 * LANES, 2))
        odd = _select_lanes(builder, left, right, range(1, 2 * LANES, 2))
        return context.make_tuple(builder, signature.return_type, [even, odd])

    return types.UniTuple(first, 2)(first, second), generate


@_untyped_intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for a flat index's cache line. An index outside the array is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(
            pointer(context, builder, signature, arguments), cgutils.voidptr_t
        )
        call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(2), _I32(1))
        return context.get_dummy_value()

    return types.void(array, types.intp), generate
