"""Inner loops written as LLVM vector code, where the auto-vectoriser falls short.

The Gram tiles read panels of 32-bit words, (words, PITCH): a word holds 32 rows of one column's
signs, or four rows of its byte codes. Each call adds to a few rows of a (PANEL, PITCH) uint32 tile.
In both, only the first PANEL words of a line are used.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import intrinsic

from onebit_torch.kernels.cpu.lanes import call_llvm

_FEATURES = config.CPU_FEATURES  # type: ignore[attr-defined]
if _FEATURES is None:
    _FEATURES = codegen.get_host_cpu_features()  # the host's, less those that Numba turns off
HAS_AVX512 = "+avx512bw" in _FEATURES
HAS_AVX2 = "+avx2" in _FEATURES

PANEL = 64  # columns; a square tile of their sums takes 20 KB, and stays in the first cache
# Words from one line of a panel to the next. At 64, a column's lines would all fall into a quarter
# of the first cache's sets, and push each other out.
PITCH = 80
_LANES = 16 if HAS_AVX512 else 8 if HAS_AVX2 else 4
BYTE_TILE = (4, (4 if HAS_AVX512 else 2) * _LANES)  # rows and columns whose sums fit the registers
SIGN_TILE = (2, (2 if HAS_AVX512 else 1) * _LANES)

_BYTES = ir.VectorType(ir.IntType(8), 4 * _LANES)
_HALVES = ir.VectorType(ir.IntType(16), 2 * _LANES)
_WORDS = ir.VectorType(ir.IntType(32), _LANES)


def _extreme(name: str) -> Any:
    def typed(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kind = arguments[0].type
            value = call_llvm(builder, f"llvm.{name}.{kind.intrinsic_name}", kind, *arguments)
            value.fastmath.update(("nnan", "nsz"))
            return value

        return left(left, left), generate

    return intrinsic(typed)


# min and max that vectorise, because they promise nothing for NaN.
smaller = _extreme("minnum")
larger = _extreme("maxnum")


_untyped_intrinsic: Any = intrinsic  # its stubs do not know that callers omit the first argument


@_untyped_intrinsic
def use_wide_vectors(_: Any) -> Any:
    """Let the calling kernel use 512-bit vectors. By default LLVM stops at 256."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if HAS_AVX512:  # llvmlite's own `add` knows no attribute with a value
            set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.void(), generate


class _Tile:
    """The emitter of loads and stores for one register tile.

    The tile starts at (`row`, `column`) of `out`, and sums over the lines from `start` to `stop` of
    the panels `left` and `right`.
    """

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder = builder

        def data(i: int) -> Any:
            return context.make_array(signature.args[i])(context, builder, arguments[i]).data

        self.left = data(0)
        self.right = data(1)
        self.out = data(2)
        self.row, self.column, self.start, self.stop = arguments[3:]

    def _address(self, base: Any, line: Any, origin: Any, offset: int) -> Any:
        b = self.builder
        return b.gep(base, [b.add(b.add(b.mul(line, line.type(PITCH)), origin), line.type(offset))])

    def _vector_address(self, base: Any, line: Any, vector: int) -> Any:
        address = self._address(base, line, self.column, vector * _LANES)
        return self.builder.bitcast(address, _WORDS.as_pointer())

    def broadcast(self, word: Any, row: int) -> Any:
        """Return one word of a line of the left panel, repeated in every lane."""
        b = self.builder
        value = b.load(self._address(self.left, word, self.row, row))
        single = b.insert_element(_WORDS(ir.Undefined), value, ir.IntType(32)(0))
        return b.shuffle_vector(single, single, _WORDS([0] * _LANES))

    def vector(self, word: Any, vector: int) -> Any:
        """Return one vector of words from a line of the right panel."""
        return self.builder.load(self._vector_address(self.right, word, vector), align=4)

    def zeroed(self, kind: Any) -> Any:
        return cgutils.alloca_once_value(self.builder, kind(None))

    def words(self, step: int) -> Any:
        """Return a context that emits a loop over every `step`-th line."""
        return cgutils.for_range_slice(self.builder, self.start, self.stop, self.start.type(step))

    def pair_sums(self, value: Any, kind: Any) -> Any:
        """Return the sums of neighbouring unsigned lanes, in the twice as wide lanes of `kind`."""
        b = self.builder
        half = kind.element.width // 2
        wide = b.bitcast(value, kind)
        low = b.and_(wide, kind([(1 << half) - 1] * kind.count))
        return b.add(low, b.lshr(wide, kind([half] * kind.count)))

    def add(self, row: int, vector: int, halves: Any) -> None:
        """Add 16-bit sums, in pairs, to one vector of a row of `out`."""
        b = self.builder
        address = self._vector_address(self.out, b.add(self.row, self.row.type(row)), vector)
        b.store(b.add(b.load(address, align=4), self.pair_sums(halves, _WORDS)), address, align=4)


def _tile_kernel(body: Callable[[_Tile, Any], None]) -> Any:
    """Turn `body` into an intrinsic f(left, right, out, row, column, start, stop)."""

    def typed(
        _: Any, left: Any, right: Any, out: Any, row: Any, column: Any, start: Any, stop: Any
    ) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            body(_Tile(context, builder, signature, arguments), builder)
            return context.get_dummy_value()

        return types.void(left, right, out, *[types.intp] * 4), generate

    return intrinsic(typed)


def _multiply_pairs(b: Any, left: Any, right: Any) -> Any:
    """Return the products of bytes below 128, added in neighbouring pairs."""
    if HAS_AVX2:
        name = "llvm.x86.avx512.pmaddubs.w.512" if HAS_AVX512 else "llvm.x86.avx2.pmadd.ub.sw"
        return call_llvm(b, name, _HALVES, b.bitcast(left, _BYTES), b.bitcast(right, _BYTES))
    left = b.bitcast(left, _HALVES)
    right = b.bitcast(right, _HALVES)
    mask = _HALVES([255] * _HALVES.count)
    shift = _HALVES([8] * _HALVES.count)
    low = b.mul(b.and_(left, mask), b.and_(right, mask))
    return b.add(low, b.mul(b.lshr(left, shift), b.lshr(right, shift)))


@_tile_kernel
def add_byte_products(tile: _Tile, b: Any) -> None:
    """Add the sums of products of two columns' codes. The caller keeps them within 16 bits."""
    rows = range(BYTE_TILE[0])
    vectors = range(BYTE_TILE[1] // _LANES)
    sums = {(row, vector): tile.zeroed(_HALVES) for row in rows for vector in vectors}
    with tile.words(1) as (word, _):
        right = [tile.vector(word, vector) for vector in vectors]
        for row in rows:
            left = tile.broadcast(word, row)
            for vector in vectors:
                total = sums[row, vector]
                b.store(b.add(b.load(total), _multiply_pairs(b, left, right[vector])), total)
    for (row, vector), total in sums.items():
        tile.add(row, vector, b.load(total))


def _count_bits(b: Any, words: Any) -> Any:
    return call_llvm(b, f"llvm.ctpop.v{_BYTES.count}i8", _BYTES, b.bitcast(words, _BYTES))


def _carry(b: Any, digit: Any, first: Any, second: Any) -> Any:
    """Add two bits to a stored binary digit, in every position at once, and return the carry."""
    held = b.load(digit)
    if HAS_AVX512:
        name = "llvm.x86.avx512.pternlog.d.512"  # its last argument is a truth table
        parity = call_llvm(b, name, _WORDS, held, first, second, ir.IntType(32)(0x96))
        majority = call_llvm(b, name, _WORDS, held, first, second, ir.IntType(32)(0xE8))
    else:
        either = b.xor(first, second)
        parity = b.xor(held, either)
        majority = b.or_(b.and_(first, second), b.and_(held, either))
    b.store(parity, digit)
    return majority


def _count_set_bits(tile: _Tile, b: Any, stride: int, bits_at: Callable[..., Any]) -> None:
    """Count the ones of bits_at(line, row, vector), at every `stride`-th line.

    Harley-Seal: carry-save adders leave one population count for every eight words. So the run
    must hold a multiple of 8 words, and at most 248, whose counts still fit in bytes.
    """
    cells = [(row, v) for row in range(SIGN_TILE[0]) for v in range(SIGN_TILE[1] // _LANES)]
    digits = {cell: [tile.zeroed(_WORDS) for _ in range(3)] for cell in cells}
    eights = {cell: tile.zeroed(_BYTES) for cell in cells}

    def carries(word: Any, offset: int, level: int) -> list[Any]:
        if level == 0:
            line = b.add(word, word.type(stride * offset))
            return [bits_at(line, *cell) for cell in cells]
        first = carries(word, offset, level - 1)
        second = carries(word, offset + 2 ** (level - 1), level - 1)
        return [
            _carry(b, digits[cell][level - 1], *pair)
            for cell, *pair in zip(cells, first, second, strict=True)
        ]

    with tile.words(8 * stride) as (word, _):
        for cell, carry in zip(cells, carries(word, 0, 3), strict=True):
            b.store(b.add(b.load(eights[cell]), _count_bits(b, carry)), eights[cell])
    for cell in cells:
        rest = _BYTES(None)
        for digit in reversed(digits[cell]):
            rest = b.add(b.add(rest, rest), _count_bits(b, b.load(digit)))
        many = b.shl(tile.pair_sums(b.load(eights[cell]), _HALVES), _HALVES([3] * _HALVES.count))
        tile.add(*cell, b.add(many, tile.pair_sums(rest, _HALVES)))


@_tile_kernel
def add_sign_differences(tile: _Tile, b: Any) -> None:
    """Add the counts of the rows in which two columns' signs differ."""

    def differing(line: Any, row: int, vector: int) -> Any:
        return b.xor(tile.broadcast(line, row), tile.vector(line, vector))

    _count_set_bits(tile, b, 1, differing)


@_tile_kernel
def add_crossed_differences(tile: _Tile, b: Any) -> None:
    """Add the counts of a bit f, for two draws a and b whose lines alternate a and m = a ^ b.

    The paper's estimator needs (a_i ^ b_j) + (b_i ^ a_j). That equals 2 f + m_j - m_i, where the
    one bit f is m_i if m_i and m_j differ, and a_i ^ a_j ^ m_i otherwise. One count replaces two.
    """

    def halved(line: Any, row: int, vector: int) -> Any:
        differing = b.xor(tile.broadcast(line, row), tile.vector(line, vector))
        below = b.add(line, line.type(1))
        m_i = tile.broadcast(below, row)
        m_j = tile.vector(below, vector)
        return b.xor(m_i, b.and_(differing, b.not_(b.xor(m_i, m_j))))

    _count_set_bits(tile, b, 2, halved)
