"""The bits form: how a batch is coded and added."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from onebit_torch.devices import float64_device, working_dtype
from onebit_torch.estimators.arguments import rows_and_columns
from onebit_torch.estimators.bits import runs
from onebit_torch.estimators.bits.held import Block, HeldBits, HeldColumns
from onebit_torch.estimators.bits.layout import Layout
from onebit_torch.estimators.holding.backlog import power_of_two_at_most, require_codable
from onebit_torch.estimators.holding.coding import Coder, Part, summarise, warn_of_caveat
from onebit_torch.estimators.holding.forms import CodedBatch, Form
from onebit_torch.estimators.holding.received import can_wait
from onebit_torch.estimators.holding.totals import State, SumWeights, Tally
from onebit_torch.estimators.sums.tails import Tails
from onebit_torch.kernels import operators, rotation
from onebit_torch.quantize.packet import Packet
from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.schemes.summary import Columns

_WAITING_ENTRIES = 1 << 23  # 32 MB of float32, where that makes a block of at least 256 rows
_USUAL_BLOCK = 256  # its 40 bits of side information cost 0.16 bit an entry
_MOST_WAITING_ENTRIES = 1 << 27  # 512 MB. Beyond it a block has 128 rows, at 0.31 bit an entry.
_EXTRA_BITS = 2  # for a decoded packet. Its noise then grows by a tenth, and not by a half.
_RESPONSE_BITS = 8  # at which y is held, whatever its packets had: it is only a few columns


class _DecodedPart(NamedTuple):
    """One part of a batch as (rows, columns) values less `origin`.

    `noise` and `excess` are the variance that a packet's coding already added, as in `Columns`.
    """

    values: Tensor
    origin: Tensor
    noise: Tensor
    excess: Tensor
    knows_moments: bool

    def block(self, values: runs.StoredRun | Tensor, rows: int, mean: Tensor, std: Tensor) -> Block:
        """Return a block of our values, which have this mean and deviation there."""
        variance = std.double().square() - (self.noise + self.excess)
        columns = Columns(mean.double() + self.origin, variance, self.noise, self.excess)
        return Block(values, rows, columns, self.values.dtype)


class _Contents(NamedTuple):
    """A coded batch, ready to be added to `HeldBits`."""

    blocks: list[Sequence[Block]]  # each has an entry for each part
    key: Tensor | None  # of the rotation, if they are coded


def suits_shared_rotation(quantizer: Quantizer) -> bool:
    """Return whether a shared rotation at the same bits can stand in for this quantizer."""
    return quantizer.coder.gains_from_more_rows and quantizer.truncate is None


def _decoded_part(part: Any, dtype: torch.dtype, is_x: bool) -> _DecodedPart:
    """Return a tensor as it is, or the decoded rows of a packet about their mean."""
    if isinstance(part, Tensor):
        zero = part.new_zeros((), dtype=torch.float64)
        return _DecodedPart(part.to(dtype), zero, zero, zero, knows_moments=True)
    summary = summarise(part)
    if is_x:
        warn_of_caveat(summary)
    values = summary.centred()
    mean, variance, noise, _ = summary.columns
    excess = torch.linalg.vector_norm(values, dim=0).square() / len(values) - variance - noise
    return _DecodedPart(values.to(dtype), mean, noise, excess, summary.knows_variance)


def _recoding_bits(packet: Any) -> int:
    """Return the bits at which the decoded rows of a packet, or of `Received`, are coded again."""
    if isinstance(packet, Packet):
        return int(min(packet.bits + _EXTRA_BITS, 8))
    mean_bits = 8 * packet.nbytes // packet.shape.numel()
    return int(min(mean_bits + _EXTRA_BITS, 8))


def _coded_blocks(rows: _DecodedPart, key: Tensor, bits: int) -> list[Block]:
    return [rows.block(*coded) for coded in runs.encode(rows.values, key, bits)]


def _exact_block(rows: _DecodedPart) -> Block:
    mean, std, _, _ = operators.moments(rows.values.unsqueeze(2))
    centred = rows.values - mean.to(rows.values.dtype)
    return rows.block(centred, len(centred), mean, std)


def _exact_contents(parts: Sequence[_DecodedPart]) -> _Contents:
    """Return the batch as one block of rows that are not coded."""
    return _Contents([[_exact_block(part) for part in parts]], None)


def _coded_contents(parts: Sequence[_DecodedPart], key: Tensor, bits: int) -> _Contents:
    """Code x at `bits`, and any y under the same rotation."""
    x, *ys = parts
    by_part = [_coded_blocks(x, key, bits)]
    by_part += [_coded_blocks(y, key, _RESPONSE_BITS) for y in ys]
    return _Contents(list(zip(*by_part, strict=True)), key)


def _tally_of_packets(sent: Sequence[Part], decoded: Sequence[_DecodedPart]) -> Tally:
    """Count the batch's rows, and the entries and bytes of those parts that are packets."""
    packets = [part for part in sent if not isinstance(part, Tensor)]
    tally = Tally.of(len(decoded[0].values), packets)
    return replace(tally, exact_moments=all(part.knows_moments for part in decoded))


def _count_coded_blocks(tally: Tally, blocks: Sequence[Block]) -> Tally:
    """Return the tally with the entries and bytes of blocks that were coded from exact rows."""
    coded = [block.values for block in blocks if isinstance(block.values, runs.StoredRun)]
    # Each block also stores the shift of its mean, which takes as many bytes as its deviations.
    size = sum(run.nbytes + run.deviations.nbytes for run in coded)
    entries = tally.samples * coded[0].planes.shape[2]
    return replace(tally, entries=tally.entries + entries, bytes=tally.bytes + size)


def _are_finite(blocks: Sequence[Block]) -> bool:
    return all(block.columns.variance.sum().isfinite() for block in blocks)


@dataclass(frozen=True)
class BitsForm(Form[HeldBits]):
    """The form that holds x as bits under one rotation for all its columns, and y rotated with it.

    A packet has another rotation, or none, so it is decoded and coded again with more bits. So is
    what any quantizer but the default makes of a tensor. An x without a quantizer stays exact.
    """

    parts: int  # 1 for a covariance, and 2 for a regression
    holds_bits = True

    def can_wait(self, parts: Sequence[Part], coder: Coder) -> bool:
        return all(can_wait(part) for part in parts if isinstance(part, Packet))

    def backlog_capacity(self, widths: Sequence[int]) -> int:
        if _USUAL_BLOCK * sum(widths) > _MOST_WAITING_ENTRIES:
            return _USUAL_BLOCK // 2
        fitting = power_of_two_at_most(_WAITING_ENTRIES // sum(widths))
        return min(max(fitting, _USUAL_BLOCK), rotation.LONGEST_BLOCK)

    def code(self, parts: Sequence[Part], coder: Coder, device: torch.device | None) -> CodedBatch:
        quantizer, *others = coder.quantizers
        # Exact rows go straight under the shared rotation, and never become a packet.
        is_direct = (
            isinstance(parts[0], Tensor)
            and quantizer is not None
            and suits_shared_rotation(quantizer)
        )
        sender = coder._replace(quantizers=[None, *others]) if is_direct else coder
        sent = sender.as_packets(parts)
        device = device or float64_device(sent[0].device)
        decoded = [
            _decoded_part(part.to(device), working_dtype(part.dtype), is_x=k == 0)
            for k, part in enumerate(sent)
        ]
        tally = _tally_of_packets(sent, decoded)
        if quantizer is None:
            contents = _exact_contents(decoded)
        else:
            bits = quantizer.bits if is_direct else _recoding_bits(sent[0])
            contents = _coded_contents(decoded, quantizer.next_key(decoded[0].values), bits)
        if is_direct:
            x_blocks = [blocks[0] for blocks in contents.blocks]
            tally = _count_coded_blocks(tally, x_blocks)
            if coder.check_finite and not _are_finite(x_blocks):
                require_codable(decoded[0].values, coder.names[0])
        widths = [rows_and_columns(part)[1] for part in sent]
        return CodedBatch(contents, widths, tally, working_dtype(sent[0].dtype), device)

    def empty(self, widths: Sequence[int], device: torch.device) -> HeldBits:
        parts = [HeldColumns.empty(width, device) for width in widths]
        return HeldBits(parts, None, Layout.empty())

    def add(self, held: HeldBits, contents: _Contents, weights: SumWeights) -> None:
        top = 0
        for blocks in contents.blocks:
            for part, block in zip(held.parts, blocks, strict=True):
                part.add(block, SumWeights(1.0, weights.past + top, block.rows))
            if held.layout is not None:
                held.layout = held.layout.with_block(blocks[0].rows, contents.key, top)
            top += blocks[0].rows

    def merge(self, ours: HeldBits, theirs: HeldBits, weights: SumWeights) -> None:
        for part, other in zip(ours.parts, theirs.parts, strict=True):
            part.merge(other, weights)
        if ours.layout is not None:
            ours.layout = None if theirs.layout is None else ours.layout.merged(theirs.layout)
        ours.tails = ours.tails or theirs.tails

    def widths(self, held: HeldBits) -> Sequence[int]:
        return [part.width for part in held.parts]

    def load(self, saved: State, device: torch.device) -> HeldBits:
        parts = [HeldColumns.load(saved, f"part{k}_", device) for k in range(self.parts)]
        x = parts[0]
        if any((part.rows, part.block_sizes) != (x.rows, x.block_sizes) for part in parts):
            raise TypeError("its x and y have unlike numbers of rows")
        layout = None
        if "layout" in saved:
            layout = Layout.load(saved["layout"], x.block_sizes, x.rows[1])
        if self.parts > 1 or layout is not None:
            return HeldBits(parts, None, layout)
        tails = Tails.empty(x.width, torch.device("meta")).filled(saved, device)
        return HeldBits(parts, tails, layout)

    def could_hold(self, held: HeldBits, samples: int) -> bool:
        if held.layout is not None:
            return samples == held.layout.rows
        blocks = held.parts[0].block_sizes
        least = sum(max(size - rotation.MOST_PADDING, 1) for size in blocks)
        return least <= samples < sum(held.parts[0].rows)
