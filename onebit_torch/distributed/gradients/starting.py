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
    """Run the hook. DDP requires a function with this signature."""
    return state.run(bucket)


def _matching_names(parameters: dict[str, nn.Parameter], wanted: Tensor | str) -> list[str]:
    """Return the names that match a pattern, or the name of a given parameter."""
    if isinstance(wanted, str):
        return [name for name in parameters if fnmatchcase(name, wanted)]
    return [name for name, parameter in parameters.items() if parameter is wanted]


def _compressed_parameters(
    module: nn.Module, uncompressed: Iterable[Tensor | str]
) -> dict[str, nn.Parameter]:
    """Return the parameters to code: all that are real and that `uncompressed` does not match."""
    parameters = dict(module.named_parameters())
    items = [uncompressed] if isinstance(uncompressed, str | Tensor) else uncompressed
    skipped: set[str] = set()
    for item in items:
        names = _matching_names(parameters, item)
        if not names:
            shown = repr(item) if isinstance(item, str) else "a tensor"
            raise ValueError(
                f"uncompressed holds {shown}, which matches no parameter of the model."
            )
        skipped.update(names)
    return {
        name: parameter
        for name, parameter in parameters.items()
        if name not in skipped and not parameter.is_complex()
    }


def _checked_balance(balance: bool | None, codec: GradientCodec, error_feedback: bool) -> bool:
    """Return whether to balance. None means wherever that is possible."""
    is_possible = codec.can_balance and not error_feedback
    if balance is None:
        return is_possible
    if balance and not is_possible:
        raise ValueError("balance needs a rotated scheme, without truncation or feedback.")
    return balance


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

    The rotated codes rotate each block at random and scale its code to be unbiased, as in DRIVE
    and EDEN (Vargaftik and others, 2021 and 2022).

    Args:
        quantizer: gives the scheme, bits and seed. None means `lattice`, which has one bit.
            `Quantizer(bits, "rotated_columns")` is the choice for 2 to 8 bits.
        exchange: "all_gather" sends a packet to every rank. "two_stage" sends under two packets
            in all, and codes the mean once more. "auto" gathers on up to 4 ranks.
        error_feedback: add each step's coding error to the next gradient (Seide and others, 2014;
            Karimireddy and others, 2019).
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
        ddp_options = (error_feedback, balance, warmup_steps, uncompressed, process_group)
        if exchange != "auto" or any(ddp_options):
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
    balance = _checked_balance(balance, codec, error_feedback)
    parameters = _compressed_parameters(model.module, uncompressed)
    device = next(model.parameters()).device
    state = GradientState(shared_seed(quantizer.stream.seed, group, device))
    link = Link(group, state.traffic)
    if exchange == "auto":
        exchange = "two_stage" if link.ranks > _FEW_RANKS else "all_gather"
    route = Route(link, codec, two_stage=exchange == "two_stage")
    options = HookOptions(error_feedback, balance, warmup_steps)
    if not torch_internals.supports("gradient hook", "DDP exchanges its gradients exactly"):
        # A hook that is never attached still lets the state load, and keep, what was saved.
        BucketHook(state, route, parameters, options, SharedGradients(nn.Identity(), ()))
        return state
    shared = SharedGradients(model, parameters.values())
    hook = BucketHook(state, route, parameters, options, shared)
    model.register_comm_hook(hook, _onebit_hook)
    return state
