"""FSDP2's reduce-scatter, on the same codecs."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from onebit_torch.devices import saturate
from onebit_torch.distributed.codecs import Piece
from onebit_torch.distributed.state import GradientState
from onebit_torch.kernels.layout import BLOCK


class ReduceScatter:
    """For `set_custom_reduce_scatter`. `state.steps` counts its calls, one for each FSDP module."""

    def __init__(self, state: GradientState) -> None:
        self.state = state

    def allocate(self, size: Sequence[int], *, dtype: torch.dtype, device: torch.device) -> Tensor:
        return torch.empty(*size, dtype=dtype, device=device)

    def __call__(
        self,
        output_tensor: Tensor,
        input_tensor: Tensor,
        group: Any,
        op: Any,
        async_op: bool = False,
    ) -> None:
        state, exchange = self.state, self.state.exchange
        if op not in (dist.ReduceOp.SUM, dist.ReduceOp.AVG):
            raise ValueError(
                "A custom gradient divide factor needs set_force_sum_reduction_for_comms(True) "
                "when gradients are compressed."
            )
        size, name = output_tensor.numel(), (state.seed, state.steps)
        padded = -(-size // BLOCK) * BLOCK
        shards = input_tensor.view(exchange.ranks, size).float()
        flat = torch.nn.functional.pad(shards, (0, padded - size)).view(-1)
        shares = [[Piece(k * padded, padded, k * padded)] for k in range(exchange.ranks)]
        payloads = [exchange.codec.encode(flat, share, name, exchange.rank) for share in shares]
        exchange.traffic.gradient_bytes += input_tensor.nbytes
        exchange.traffic.packet_bytes += sum(len(share[0]) for share in payloads)
        mean, own = flat.new_empty(padded), shares[exchange.rank][0]._replace(start=0)
        for _ in exchange.reduce_scatter(payloads, [own], name, mean):
            pass  # FSDP runs this on a stream of its own, which is what overlaps it with backward
        total = mean if op == dist.ReduceOp.AVG else mean * exchange.ranks
        output_tensor.copy_(saturate(total.narrow(0, 0, size), output_tensor.dtype))
        state.steps += 1
