"""What the rules for eager code (`rules.py`) and for compiled code (`compiled_rules.py`) share."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import NamedTuple, TypeVar

_Node = TypeVar("_Node", bound=Hashable)

FEWEST_ENTRIES = 256  # in a smaller tensor, side information would cancel the gain
CHANNEL_DIM = 1  # of an image, whose channels are coded as columns


class Family(NamedTuple):
    """Operations whose saved tensors are treated alike.

    Attributes:
        eager: the names of their autograd nodes, without "Backward0".
        compiled: the names of their ATen operators, as an FX graph has them.
    """

    eager: frozenset[str]
    compiled: frozenset[str]


def _family(
    both: Mapping[str, str], eager_only: Iterable[str] = (), compiled_only: Iterable[str] = ()
) -> Family:
    """Return a family. `both` maps the name of a node to that of its operator."""
    return Family(
        eager=frozenset([*both, *eager_only]),
        compiled=frozenset([*both.values(), *compiled_only]),
    )


MATRIX_PRODUCTS = _family(
    both={
        "Mm": "mm",
        "Addmm": "addmm",
        "Bmm": "bmm",
        "Baddbmm": "baddbmm",
        "Convolution": "convolution",
    },
    eager_only=["Linear"],  # MPS and nested tensors do not go through Addmm
    compiled_only=["convolution_backward"],
)
SMOOTH_ACTIVATIONS = _family(
    both={"Gelu": "gelu", "Silu": "silu", "Mish": "mish"},
    eager_only=["Elu", "Celu", "Hardswish"],
)
# These normalise each channel over the batch.
CHANNEL_NORMS = _family(
    both={"NativeBatchNorm": "native_batch_norm"},
    eager_only=[
        "NativeBatchNormLegit",
        "NativeBatchNormLegitNoStats",
        "CudnnBatchNorm",
        "MiopenBatchNorm",
        "BatchNormWithUpdate",
    ],
    compiled_only=["_native_batch_norm_legit_functional"],
)
# These normalise each row, or each group within a sample.
ROW_NORMS = _family(
    both={"NativeLayerNorm": "native_layer_norm", "FusedRmsNorm": "_fused_rms_norm"},
    eager_only=["NativeGroupNorm"],
)


def is_image(ndim: int) -> bool:
    """Return whether a tensor of `ndim` dimensions is taken as (batch, channels, *pixels)."""
    return ndim > 3


def reachable(
    starts: Iterable[_Node], neighbours: Callable[[_Node], Iterable[_Node]]
) -> Iterator[_Node]:
    """Yield each node of a graph that can be reached from `starts`, these included, depth first."""
    waiting = list(starts)
    seen = set()
    while waiting:
        node = waiting.pop()
        if node not in seen:
            seen.add(node)
            yield node
            waiting += neighbours(node)
