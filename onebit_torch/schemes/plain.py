"""The paper's scheme: `bits` draws of sign(x + u), with u uniform on [-γ, γ]."""

import torch
from torch import Tensor

from onebit_torch.schemes.base import Code
from onebit_torch.schemes.dithered import DitheredScheme, DitheredSummary
from onebit_torch.schemes.side import read_center, read_scale
from onebit_torch.schemes.summary import Summary


class Plain(DitheredScheme):
    """The paper's one-bit quantizer, drawn `bits` times for each value.

        x̂ = c + γ mean_k sign(x - c + u_k),    u_k independent and uniform on [-γ, γ]

    For |x - c| ≤ γ it is unbiased, with noise of variance (γ² - (x - c)²) / bits. The payload is
    (bits, ⌈entries / 8⌉) bytes.

    Source: Chen, Wang, Ng and Wang, "High Dimensional Statistical Estimation under Uniformly
    Dithered One-bit Quantization", section 1.2 and Lemma 1.
    """

    name = "plain"
    number = 0
    subtracts_dither = False

    def mean_noise(self, scale: Tensor, power: Tensor, bits: int) -> Tensor:
        return (scale.square() - power).clamp_min(0) / bits

    def power_and_noise(self, scale: Tensor, decoded: Tensor, bits: int) -> tuple[Tensor, Tensor]:
        if bits == 1:  # one draw cannot part signal from noise, so scale² bounds each of them
            return decoded, self.mean_noise(scale, torch.zeros_like(decoded), bits)
        power = (bits * decoded - scale.square()) / (bits - 1)  # products of different draws
        return power, self.mean_noise(scale, power, bits)

    def unmeasured_noise(self, code: Code, values: Tensor) -> Tensor:
        """Estimate each entry's noise variance, without bias, from how its draws disagree."""
        if code.bits == 1:
            raise ValueError(
                "This packet does not tell its noise. Use the subtractive scheme, or the plain one "
                "with two or more bits or an automatic scale."
            )
        offsets = values - read_center(code.side, code.dtype).view(-1, 1)
        scale = read_scale(code.side, code.dtype).view(-1, 1)
        return (scale.square() - offsets.square()) / (code.bits - 1)

    def summary(self, code: Code, with_scatter: bool) -> Summary:
        fixed = code.side.mean is None
        if fixed and code.bits == 2:
            return _TwoDraws(self, code, with_scatter, crossed=True)
        summary = super().summary(code, with_scatter)
        if fixed and code.bits == 1:
            summary.caveat = (
                "One plain bit at a fixed scale and centre says nothing of a column's variance, so "
                "the diagonal will be scale². Use bits=2, center='auto' or the subtractive scheme."
            )
        return summary


class _TwoDraws(DitheredSummary):
    """The paper's packet for x. Its regression multiplies y by the first draw alone."""

    def products_with(self, other: Summary) -> Tensor:
        gap = self.units(draws=1) - self.units()
        responses = other.columns.mean + other.centred()
        return super().products_with(other) + (gap.double().T @ responses) * self.scale.unsqueeze(1)
