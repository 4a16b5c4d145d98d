"""One of 2^bits dithered levels. The receiver subtracts the dither, which leaves uniform noise."""

from torch import Tensor

from onebit_torch.schemes.base import Code, FlatCodec
from onebit_torch.schemes.dithered import BlockLevels, DitheredScheme
from onebit_torch.schemes.side import read_scale

_CONTRACTIVE_BITS = 4  # from here, a block's noise is below its own energy, even for one spike


class Subtractive(DitheredScheme):
    """Uniform quantization with subtractive dither (Roberts, 1962; Schuchman, 1964).

        x̂ = c + Q(x - c + u) - u,    u uniform on [-Δ / 2, Δ / 2],    Δ = 2γ / (2^bits - 1)

    Q rounds to the nearest of 2^bits even levels from -γ to γ. For |x - c| ≤ γ the noise is uniform
    and independent of x, with variance Δ² / 12. The payload is (bits, ⌈entries / 8⌉) bytes.
    """

    name = "subtractive"
    number = 1
    subtracts_dither = True

    def mean_noise(self, scale: Tensor, power: Tensor, bits: int) -> Tensor:
        return scale.square() / (3 * (2**bits - 1) ** 2)

    def power_and_noise(self, scale: Tensor, decoded: Tensor, bits: int) -> tuple[Tensor, Tensor]:
        noise = self.mean_noise(scale, decoded, bits)
        return decoded - noise, noise

    def unmeasured_noise(self, code: Code, values: Tensor) -> Tensor:
        scale = read_scale(code.side, code.dtype).view(-1, 1)
        return self.mean_noise(scale, scale, code.bits)

    def flat_codec(self, bits: int, scale: float | None) -> FlatCodec:
        contracts = scale is None and bits >= _CONTRACTIVE_BITS
        return BlockLevels(bits, scale, True, 0.0 if contracts else None)
