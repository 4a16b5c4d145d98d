"""Sums of table entries that bytes select, as LLVM vector code.

One byte shuffle looks up 32 or 64 half-bytes in a table of 16 (André, Kermarrec and Le Scouarnec's
PQ Fast Scan). So two shuffles weigh eight rows of as many columns of signs.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from onebit_torch.kernels.cpu.lanes import call_llvm
from onebit_torch.kernels.cpu.vectors import HAS_AVX2, HAS_AVX512

COLUMNS = 64 if HAS_AVX512 else 32  # the bytes in a vector
VECTORS = 4  # of weights at a time; their eight sums take half of the registers
STRIP = 512  # columns in a panel: eight cache lines from each row of the plane
PITCH = STRIP + 64  # bytes between a panel's rows; a power of two would crowd a few cache sets

_I32 = ir.IntType(32)
_TABLE = ir.VectorType(ir.IntType(8), 16)
_BYTES = ir.VectorType(ir.IntType(8), COLUMNS)
_HALVES = ir.VectorType(ir.IntType(16), COLUMNS // 2)


def _mask(places: list[int]) -> Any:
    return ir.VectorType(_I32, len(places))(places)


def _look_up(b: Any, table: Any, indices: Any) -> Any:
    if HAS_AVX2:
        repeated = b.shuffle_vector(table, table, _mask([k % 16 for k in range(COLUMNS)]))
        name = "avx512.pshuf.b.512" if HAS_AVX512 else "avx2.pshuf.b"
        return call_llvm(b, f"llvm.x86.{name}", _BYTES, repeated, indices)
    found = _BYTES(ir.Undefined)
    for lane in map(_I32, range(COLUMNS)):
        entry = b.extract_element(table, b.extract_element(indices, lane))
        found = b.insert_element(found, entry, lane)
    return found


def _add(b: Any, total: Any, value: Any) -> None:
    b.store(b.add(b.load(total), value), total)


def _summing_kernel(burst: int) -> Any:
    """Return `sum_entries` for tables so small that those of `burst` groups add up in a byte."""

    def generate(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        panel, tables, sums = (
            context.make_array(signature.args[k])(context, b, arguments[k]).data for k in (0, 1, 3)
        )

        def address(data: Any, line: Any, pitch: int, offset: int, kind: Any) -> Any:
            index = b.add(b.mul(line, line.type(pitch)), line.type(offset))
            return b.bitcast(b.gep(data, [index]), kind.as_pointer())

        def add_group(group: Any, totals: list[Any]) -> None:
            codes = b.load(address(panel, group, PITCH, 0, _BYTES), align=1)
            halves = b.and_(codes, _BYTES([15] * COLUMNS)), b.lshr(codes, _BYTES([4] * COLUMNS))
            for v, total in enumerate(totals):
                for k, half in enumerate(halves):
                    table = address(tables, group, 32 * VECTORS, 32 * v + 16 * k, _TABLE)
                    _add(b, total, _look_up(b, b.load(table, align=1), half))

        def zeroed(kind: Any) -> list[Any]:
            return [cgutils.alloca_once_value(b, kind(None)) for _ in range(VECTORS)]

        groups = arguments[2]
        eight = _HALVES([8] * _HALVES.count)
        # Two columns share a 16-bit sum. The upper one is also summed alone, to separate them.
        both = zeroed(_HALVES)
        upper = zeroed(_HALVES)
        with cgutils.for_range_slice(b, groups.type(0), groups, groups.type(burst)) as (first, _):
            totals = zeroed(_BYTES)
            for step in range(burst):
                add_group(b.add(first, first.type(step)), totals)
            for v, total in enumerate(totals):
                pairs = b.bitcast(b.load(total), _HALVES)
                _add(b, both[v], pairs)
                _add(b, upper[v], b.lshr(pairs, eight))
        interleaved = _mask([k // 2 + k % 2 * _HALVES.count for k in range(COLUMNS)])
        for v in range(VECTORS):
            odd = b.load(upper[v])
            even = b.sub(b.load(both[v]), b.shl(odd, eight))
            result = b.shuffle_vector(even, odd, interleaved)
            b.store(result, address(sums, _I32(v), STRIP, 0, result.type), align=2)
        return context.get_dummy_value()

    def typed(_: Any, panel: Any, tables: Any, groups: Any, sums: Any) -> Any:
        return types.void(panel, tables, types.intp, sums), generate

    return intrinsic(typed)


# sums[v STRIP + j] = Σ_g tables[g, v, 0, low half] + tables[g, v, 1, high half], of the byte
# panel[g PITCH + j], for j below `COLUMNS`. All three are flat, and `sums` is uint16.
sum_entries = _summing_kernel(1)
sum_small_entries = _summing_kernel(8)  # for weights of ±1; the shortest block has 8 groups
