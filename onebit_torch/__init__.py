"""Learning from one bit per number.

Names load on first use, so that `onebit --help` does not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from onebit_torch import distributed as distributed
    from onebit_torch import huggingface as huggingface
    from onebit_torch import lightning as lightning
    from onebit_torch import models as models
    from onebit_torch import solvers as solvers
    from onebit_torch.activations.hooks import compress_activations as compress_activations
    from onebit_torch.estimators.completion import MatrixCompletion as MatrixCompletion
    from onebit_torch.estimators.covariance import Covariance as Covariance
    from onebit_torch.estimators.fits import load_fit as load_fit
    from onebit_torch.estimators.regression import CompressedSensing as CompressedSensing
    from onebit_torch.estimators.regression import SparseRegression as SparseRegression
    from onebit_torch.gradients.packing import pack_gradients as pack_gradients
    from onebit_torch.packed.dataset import PackedDataset as PackedDataset
    from onebit_torch.packed.losses import corrected_mse as corrected_mse
    from onebit_torch.packed.matrix import PackedMatrix as PackedMatrix
    from onebit_torch.packed.packing import pack_matrix as pack_matrix
    from onebit_torch.packed.writer import PackedWriter as PackedWriter
    from onebit_torch.quantize.layers import Dither as Dither
    from onebit_torch.quantize.layers import Sign as Sign
    from onebit_torch.quantize.layers import Truncate as Truncate
    from onebit_torch.quantize.packet import Packet as Packet
    from onebit_torch.quantize.quantizer import Quantizer as Quantizer
    from onebit_torch.quantize.schedules import Schedule as Schedule
    from onebit_torch.schemes.calibration import Calibration as Calibration

__version__ = "0.1.0"

_HOMES = {
    "Truncate": "quantize.layers",
    "Dither": "quantize.layers",
    "Sign": "quantize.layers",
    "Quantizer": "quantize.quantizer",
    "Packet": "quantize.packet",
    "Calibration": "schemes.calibration",
    "Schedule": "quantize.schedules",
    "Covariance": "estimators.covariance",
    "SparseRegression": "estimators.regression",
    "CompressedSensing": "estimators.regression",
    "MatrixCompletion": "estimators.completion",
    "load_fit": "estimators.fits",
    "compress_activations": "activations.hooks",
    "pack_gradients": "gradients.packing",
    "PackedDataset": "packed.dataset",
    "PackedMatrix": "packed.matrix",
    "pack_matrix": "packed.packing",
    "PackedWriter": "packed.writer",
    "corrected_mse": "packed.losses",
}
_SUBPACKAGES = ("models", "solvers", "distributed", "lightning", "huggingface")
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
