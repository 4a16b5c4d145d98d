"""Learning from one bit per number.

Names load on first use, so that `onebit --help` does not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from onebit_torch.estimators.covariance import Covariance as Covariance
    from onebit_torch.quantize.layers import Dither as Dither
    from onebit_torch.quantize.layers import Sign as Sign
    from onebit_torch.quantize.layers import Truncate as Truncate
    from onebit_torch.quantize.packet import Packet as Packet
    from onebit_torch.quantize.quantizer import Quantizer as Quantizer
    from onebit_torch.quantize.schedules import Schedule as Schedule

__version__ = "0.1.0"

_HOMES = {
    "Truncate": "quantize.layers",
    "Dither": "quantize.layers",
    "Sign": "quantize.layers",
    "Quantizer": "quantize.quantizer",
    "Packet": "quantize.packet",
    "Schedule": "quantize.schedules",
    "Covariance": "estimators.covariance",
}
_SUBPACKAGES = ("solvers", "distributed", "lightning")
__all__ = [*_HOMES]


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted([*_HOMES, *_SUBPACKAGES, "__version__"])
