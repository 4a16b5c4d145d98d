"""Sums of table entries that bytes select, as LLVM vector code.

One byte shuffle looks up 32 half-bytes in a table of 16 (André, Kermarrec and Le Scouarnec's PQ
Fast Scan). So two shuffles weigh eight rows of 32 columns of signs.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from onebit_torch.kernels.cpu.lanes import call_llvm
from onebit_torch.kernels.cpu.vectors import HAS_AVX2

COLUMNS = 32  # the bytes in a vector
VECTORS = 4  # of weights at a time; their eight sums take half of the registers
STRIP = 512  # columns in a panel: eight cache lines from each row of the plane
PITCH = STRIP + 64  # bytes between a panel's rows; a power of two would crowd a few cache sets

_I32 = ir.IntType(32)
_TABLE = ir.VectorType(ir.IntType(8), 16)
_BYTES = ir.VectorType(ir.IntType(8), COLUMNS)
_HALVES = ir.VectorType(ir.IntType(16), COLUMNS // 2)
_untyped_intrinsic: Any = intrinsic  # its stubs do not know that callers omit the first argument


def _mask(places: list[int]) -> Any:
    return ir.VectorType(_I32, len(places))(places)


def _look_up(b: Any, table: Any, indices: Any) -> Any:
    if HAS_AVX2:
        doubled = b.shuffle_vector(table, table, _mask(list(range(32))))
        return call_llvm(b, "llvm.x86.avx2.pshuf.b", _BYTES, doubled, indices)
    found = _BYTES(ir.Undefined)
    for lane in map(_I32, range(COLUMNS)):
        entry = b.extract_element(table, b.extract_element(indices, lane))
        found = b.insert_element(found, entry, lane)
    return found


@_untyped_intrinsic
def sum_entries(_: Any, panel: Any, tables: Any, groups: Any, sums: Any) -> Any:
    """sums[v STRIP + j] = Σ_g tables[g, v, 0, low half] + tables[g, v, 1, high half], of the byte
    panel[g PITCH + j], for j below `COLUMNS`. All three are flat, and `sums` is uint16.
    """

    def generate(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        panel_data, table_data, sum_data = (
            context.make_array(signature.args[k])(context, b, arguments[k]).data for k in (0, 1, 3)
        )

        def address(data: Any, line: Any, pitch: int, offset: int, kind: Any) -> Any:
            index = b.add(b.mul(line, line.type(pitch)), line.type(offset))
            return b.bitcast(b.gep(data, [index]), kind.as_pointer())

        eight = _HALVES([8] * _HALVES.count)
        # Two columns share a 16-bit sum. That of the upper one is kept too, which parts them.
        both = [cgutils.alloca_once_value(b, _HALVES(None)) for _ in range(VECTORS)]
        upper = [cgutils.alloca_once_value(b, _HALVES(None)) for _ in range(VECTORS)]
        with cgutils.for_range(b, arguments[2]) as loop:
            codes = b.load(address(panel_data, loop.index, PITCH, 0, _BYTES), align=1)
            halves = b.and_(codes, _BYTES([15] * COLUMNS)), b.lshr(codes, _BYTES([4] * COLUMNS))
            for v in range(VECTORS):
                entries = []
                for k, half in enumerate(halves):
                    table = address(table_data, loop.index, 32 * VECTORS, 32 * v + 16 * k, _TABLE)
                    entries.append(_look_up(b, b.load(table, align=1), half))
                pairs = b.bitcast(b.add(*entries), _HALVES)
                b.store(b.add(b.load(both[v]), pairs), both[v])
                b.store(b.add(b.load(upper[v]), b.lshr(pairs, eight)), upper[v])
        interleaved = _mask([k // 2 + k % 2 * _HALVES.count for k in range(COLUMNS)])
        for v in range(VECTORS):
            odd = b.load(upper[v])
            even = b.sub(b.load(both[v]), b.shl(odd, eight))
            result = b.shuffle_vector(even, odd, interleaved)
            b.store(result, address(sum_data, _I32(v), STRIP, 0, result.type), align=2)
        return context.get_dummy_value()

    return types.void(panel, tables, types.intp, sums), generate
