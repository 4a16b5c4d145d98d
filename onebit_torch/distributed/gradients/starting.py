"""`compress_gradients`: check the options, and attach to DDP or FSDP2."""

from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule
from torch.nn.parallel import DistributedDataParallel

from onebit_torch import torch_internals
from onebit_torch.checks import require_integer
from onebit_torch.distributed.exchange.codecs import GradientCodec
from onebit_torch.distributed.exchange.link import Link
from onebit_torch.distributed.exchange.means import Route
from onebit_torch.distributed.gradients import fsdp
from onebit_torch.distributed.gradients.accumulation import SharedGradients
from onebit_torch.distributed.gradients.hook import BucketHook, HookOptions
from onebit_torch.distributed.state import GradientState, shared_seed
from onebit_torch.quantize.quantizer import Quantizer

_EXCHANGES = ("auto", "all_gather", "two_stage")
_FEW_RANKS = 4  # up to here, gathering sends at most twice the bytes, and codes only once


def _onebit_hook(state: BucketHook, bucket: dist.GradBucket) -> torch.futures.Future[Tensor]:
    return state.run(bucket)


def _compressed_parameters(
    module: nn.Module, exact: Iterable[Tensor | str]
) -> dict[str, nn.Parameter]:
    parameters = dict(module.named_parameters())
    skipped: set[str] = set()
    for item in [exact] if isinstance(exact, str | Tensor) else exact:
        names = [
            name
            for name, parameter in parameters.items()
            if (fnmatchcase(name, item) if isinstance(item, str) else item is parameter)
        ]
        if not names:
            shown = repr(item) if isinstance(item, str) else "a tensor"
            raise ValueError(
                f"uncompressed holds {shown}, which matches no parameter of the model."
            )
        skipped.update(names)
    return {n: p for n, p in parameters.items() if n not in skipped and not p.is_complex()}


def compress_gradients(
    ddp_model: nn.Module,
    quantizer: Quantizer | None = None,
    *,
    exchange: str = "auto",
    error_feedback: bool = False,
    balance: bool | None = None,
    warmup_steps: int = 0,
    uncompressed: Iterable[Tensor | str] = (),
    process_group: Any = None,
    stratify: bool = False,
) -> GradientState:
    """Make a DDP or FSDP2 model exchange its gradients as packed bits. Call it on every rank.

    Args:
        quantizer: gives the scheme, bits and seed. None means `lattice`, which has one bit.
            `Quantizer(bits, "rotated_columns")` is its like at 2 to 8.
        exchange: "all_gather" sends a packet to every rank. "two_stage" sends under two packets
            in all, and codes the mean once more. "auto" gathers on up to 4 ranks.
        error_feedback: add each step's coding error to the next gradient.
        balance: scale entries by their usual size before a rotation, which keeps one float32 for
            each. None means yes for the rotated codes without error feedback.
        warmup_steps: how many first steps to average exactly.
        uncompressed: parameters, or patterns of their names, to average exactly.
        process_group: the ranks to average over. None means DDP's own.
        stratify: spread the ranks' dithers evenly, for the plain and subtractive schemes.

    FSDP2 takes `quantizer` and `stratify` only.

    Returns:
        This rank's state, which counts the bytes and must be saved for an exact resume.
    """
    if quantizer is None:  # seeded without drawing from the user's generator
        quantizer = Quantizer(scheme="lattice", seed=torch.initial_seed())
    if not isinstance(quantizer, Quantizer):
        raise ValueError(f"quantizer must be a Quantizer, not {type(quantizer).__name__}.")
    if exchange not in _EXCHANGES:
        raise ValueError(f"exchange must be one of {_EXCHANGES}, not {exchange!r}.")
    require_integer(warmup_steps, "warmup_steps", 0)
    model = torch_internals.uncompiled(ddp_model)
    if isinstance(model, FSDPModule):
        if (
            exchange != "auto"
            or error_feedback
            or balance
            or warmup_steps
            or uncompressed
            or process_group
        ):
            raise ValueError(
                "FSDP2 takes only quantizer and stratify. Leave the other options out."
            )
        return fsdp.attach(model, quantizer, stratify)
    if not isinstance(model, DistributedDataParallel):
        raise ValueError("Wrap the model in DistributedDataParallel, or fully_shard it, first.")
    if getattr(model, "skip_all_reduce_unused_params", False):
        raise ValueError("Compression needs every bucket. Set skip_all_reduce_unused_params=False.")
    group = process_group or model.process_group
    codec = GradientCodec(quantizer, stratify)
    if balance and (error_feedback or not codec.can_balance):
        raise ValueError("balance needs a rotated scheme, without truncation or feedback.")
    balance = codec.can_balance and not error_feedback if balance is None else balance
    parameters = _compressed_parameters(model.module, uncompressed)
    state = GradientState(
        shared_seed(quantizer.stream.seed, group, next(model.parameters()).device)
    )
    if not torch_internals.supports("gradient hook", "DDP exchanges its gradients exactly"):
        return state
    link = Link(group, state.traffic)
    two_stage = link.ranks > _FEW_RANKS if exchange == "auto" else exchange == "two_stage"
    options = HookOptions(error_feedback, balance, warmup_steps)
    shared = SharedGradients(model, parameters.values())
    hook = BucketHook(state, Route(link, codec, two_stage), parameters, options, shared)
    model.register_comm_hook(hook, _onebit_hook)
    return state
