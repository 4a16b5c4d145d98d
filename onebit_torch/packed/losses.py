"""Least squares on quantized inputs, without the bias that their noise causes."""

from torch import Tensor


def corrected_mse(prediction: Tensor, target: Tensor, weight: Tensor, noise: Tensor) -> Tensor:
    """The mean squared error that a linear model would have on the unquantized inputs.

    Noise of variance v_j in input j adds v_j w_j² to the squared error, which acts as a ridge and
    shrinks the weights. This is the corrected score for errors in variables:
    mean((prediction - target)²) - Σ_j mean(v_j) w_j², averaged over the outputs.

    Args:
        prediction: x @ weight.T + bias, on decoded inputs x.
        target: in the shape of `prediction`.
        weight: (d,) or (outputs, d).
        noise: the variances (..., d) from `Packet.noise_variance` or `PackedDataset(noise=True)`.

    Returns:
        A scalar, which can be negative on a small batch.
    """
    if prediction.shape != target.shape or noise.shape[-1:] != weight.shape[-1:]:
        raise ValueError(
            "prediction and target must have one shape, and noise and weight one last dimension; "
            f"got {[tuple(t.shape) for t in (prediction, target, noise, weight)]}."
        )
    width = weight.shape[-1]
    ridge = noise.reshape(-1, width).mean(0) * weight.square().reshape(-1, width).mean(0)
    return (prediction - target).square().mean() - ridge.sum()
