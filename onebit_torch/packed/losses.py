"""Least squares on quantized inputs, without the bias that their noise causes."""

from torch import Tensor


def corrected_mse(prediction: Tensor, target: Tensor, weight: Tensor, noise: Tensor) -> Tensor:
    """The mean squared error that a linear model would have on the unquantized inputs.

    Noise of variance v in an input adds v w² to the squared error, which acts as a ridge and
    shrinks the weights. This subtracts it.

    Args:
        prediction: x @ weight.T + bias, on decoded inputs x.
        weight: (d,) or (outputs, d).
        noise: the variances (..., d) from `Packet.noise_variance` or `PackedDataset(noise=True)`.
    """
    if prediction.shape != target.shape or noise.shape[-1:] != weight.shape[-1:]:
        raise ValueError(
            "prediction and target must have one shape, and noise and weight one last dimension; "
            f"got {[tuple(t.shape) for t in (prediction, target, noise, weight)]}."
        )
    width = weight.shape[-1]
    ridge = noise.reshape(-1, width).mean(0) * weight.square().reshape(-1, width).mean(0)
    return (prediction - target).square().mean() - ridge.sum()
