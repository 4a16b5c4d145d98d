"""Hadamard transforms of a few vectors of 16 lanes, as LLVM code that stays in registers."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from onebit_torch.kernels.cpu.lanes import LANES, Lanes, pointer

_I32 = ir.IntType(32)


def _hadamard_of_lanes(builder: Any, value: Any) -> Any:
    """Emit the unscaled Hadamard transform of one vector's own lanes."""
    for stage in range(LANES.bit_length() - 1):
        partners = ir.VectorType(_I32, LANES)([lane ^ 1 << stage for lane in range(LANES)])
        signs = value.type([-1.0 if lane >> stage & 1 else 1.0 for lane in range(LANES)])
        value = builder.fadd(
            builder.shuffle_vector(value, value, partners), builder.fmul(value, signs)
        )
    return value


def butterflies(radix: int, mix_lanes: bool = False) -> Any:
    """Return an intrinsic f(array, index, step): an in-place, unscaled Hadamard transform.

    It combines `radix` vectors that lie `step` entries apart, from the flat `index`.
    With `mix_lanes`, it is one transform of all their entries.
    """

    def typed(_: Any, array: Any, index: Any, step: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            first = pointer(context, builder, signature, arguments)
            kind = Lanes(array.dtype)
            offsets = (builder.mul(arguments[2], arguments[2].type(k)) for k in range(radix))
            vector = context.get_value_type(kind).as_pointer()
            places = [builder.bitcast(builder.gep(first, [offset]), vector) for offset in offsets]
            values = [builder.load(place, align=4) for place in places]
            if mix_lanes:
                values = [_hadamard_of_lanes(builder, value) for value in values]
            for stage in range(radix.bit_length() - 1):
                for low in range(radix):
                    high = low | (1 << stage)
                    if high == low:
                        continue
                    a = values[low]
                    b = values[high]
                    values[low] = builder.fadd(a, b)
                    values[high] = builder.fsub(a, b)
            for value, place in zip(values, places, strict=True):
                builder.store(value, place, align=4)
            return context.get_dummy_value()

        return types.void(array, types.intp, types.intp), generate

    return intrinsic(typed)
