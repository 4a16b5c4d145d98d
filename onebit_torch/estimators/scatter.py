"""Running means and centred sums of products, from packets or from full-precision batches.

Each batch contributes its scatter about its own mean, and the distance between means is added
apart (Chan, Golub and LeVeque's update). No large numbers cancel, however long the stream.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.estimators.base import State
from onebit_torch.kernels.dispatch import gram_of
from onebit_torch.kernels.gram import Codes
from onebit_torch.quantize.packet import Packet
from onebit_torch.schemes.levels import decode_levels, noise_variance

_TAIL_ROWS = 64  # rows of each batch that measure how the columns' tails move together
_LARGEST_COUPLING = 4.0
_BAND = 256


class Columns(NamedTuple):
    """What one batch says of each column.

    `noise` is the variance that coding adds on average, and `excess` is how much more it added
    this time, where the packet tells.
    """

    mean: Tensor
    variance: Tensor
    noise: Tensor
    excess: Tensor


def describe(packet: Packet, mean: Tensor, mean_square: Tensor) -> Columns:
    """From the mean and mean square of the packet's decoded values, in units of its scale."""
    side, subtractive = packet._side, packet.scheme == "subtractive"
    assert side is not None
    center, scale = side.read_center(torch.float64), side.scale.double().expand_as(mean)
    if side.mean is not None:
        decoded_variance = scale.square() * (mean_square - mean.square())
        mean, variance = side.mean.double().expand_as(mean), side.read_std(torch.float64).square()
        power = variance + (mean - center).square()
        noise = noise_variance(scale, power, packet.bits, subtractive)
        rows = packet._layout[0]
        excess = decoded_variance - variance - noise * (1 - 1 / rows)
        # Only the part that is signal times noise counts. The rest is the noise's own square.
        excess = (
            torch.where(variance > 0, excess * variance / (variance + noise / 5), 0.0) * subtractive
        )
        return Columns(mean, variance.expand_as(mean), noise, excess)
    power = scale.square() * mean_square
    if subtractive:
        power = power - noise_variance(scale, power, packet.bits, subtractive)
    elif packet.bits > 1:  # keep only the products of different draws
        power = (packet.bits * power - scale.square()) / (packet.bits - 1)
    # One plain bit says nothing of the variance, so all its power counts as noise too.
    known = power if subtractive or packet.bits > 1 else torch.zeros_like(power)
    noise = noise_variance(scale, known, packet.bits, subtractive)
    return Columns(center + scale * mean, power - (scale * mean).square(), noise, 0 * noise)


def unit_values(packet: Packet, rows: int, draws: int | None = None) -> Tensor:
    """The first rows of the packet, about its centre and in units of its scale."""
    width = packet._layout[1]
    planes = packet._payload.narrow(1, 0, (rows * width + 7) // 8).narrow(
        0, 0, draws or packet.bits
    )
    one = planes.new_ones((), dtype=torch.float32)
    subtractive = packet.scheme == "subtractive"
    return decode_levels(planes, 0 * one, one, packet._key, (rows, width, 1), subtractive).squeeze(
        2
    )


def is_papers(packet: Packet) -> bool:
    """Whether the packet is two plain draws at a fixed scale and centre, as in the paper."""
    side = packet._side
    return packet.scheme == "plain" and packet.bits == 2 and side is not None and side.mean is None


def empty_columns(width: int, device: torch.device, prefix: str = "") -> State:
    zeros = torch.zeros(width, dtype=torch.float64, device=device)
    return {prefix + name: zeros.clone() for name in Columns._fields}


def empty_scatter(width: int, device: torch.device, dtype: torch.dtype) -> State:
    """`scatter` is filled above its diagonal, and `variance` is that diagonal.

    `mean` is a mean, and `dtype` only records the data's. `loudest` has each column's sum of
    squares in the batch that stood out most, then its weight. The rest are sums.
    """
    sums = empty_columns(width, device)
    zero = sums["mean"].new_zeros(())
    marks = {"coupling": zero, "clipped": zero.long(), "dtype": zero.to(dtype, copy=True)}
    return {
        **sums,
        **marks,
        "scatter": zero.new_zeros((width, width)),
        "loudest": zero.new_zeros(width + 1),
    }


def add_columns(
    sums: State, batch: Columns, rows: float, weight: float, decay: float, prefix: str = ""
) -> Tensor:
    """Add a batch to sums of this weight. Returns e, where e e' is the scatter of the means."""
    weight *= decay
    distance = batch.mean - sums[prefix + "mean"]
    shift = distance * (weight * rows / (weight + rows)) ** 0.5
    sums[prefix + "mean"] = sums[prefix + "mean"] + distance * (rows / (weight + rows))
    variance = rows * batch.variance + shift.square()
    sums[prefix + "variance"] = decay * sums[prefix + "variance"] + variance
    sums[prefix + "noise"] = decay * sums[prefix + "noise"] + rows * batch.noise
    sums[prefix + "excess"] = decay * sums[prefix + "excess"] + rows * batch.excess
    return shift


def merge_columns(
    sums: State, theirs: State, weight: float, other: float, prefix: str = ""
) -> Tensor:
    averages = (theirs[prefix + name] / other for name in Columns._fields[1:])
    batch = Columns(theirs[prefix + "mean"], *averages)
    return add_columns(sums, batch, other, weight, 1.0, prefix)


def _excess_energy(sums: State, batches: Tensor, weight: float) -> Tensor:
    """What batches in the form of `loudest` hold above the average, in standardised units."""
    squares, rows = batches.split([len(sums["mean"]), 1], dim=-1)
    power = sums["variance"] + sums["noise"]
    return torch.where(power > 0, (weight * squares - rows * sums["variance"]) / power, 0.0).sum(-1)


def _keep_louder(sums: State, pair: Tensor, weight: float) -> None:
    first, second = _excess_energy(sums, pair, weight).unbind()
    old, new = pair.unbind()
    sums["loudest"] = torch.where((first > second) & (old.sum() > 0), old, new)


def add_packet(sums: State, packet: Packet, weight: float, decay: float) -> tuple[Tensor, Tensor]:
    """Add a packet to the scatter. Returns the shift of the means and the packet's scale."""
    assert packet._side is not None
    rows, width, _ = packet._layout
    subtractive = packet.scheme == "subtractive"
    gram = gram_of(Codes(packet._payload, rows, width, packet._key, subtractive, is_papers(packet)))
    batch, scale = describe(packet, gram.mean, gram.mean_square), packet._side.scale.double()
    shift = add_columns(sums, batch, rows, weight, decay)
    gram.add_to(sums["scatter"], decay, scale.expand(width), shift)

    sample = unit_values(packet, min(rows, _TAIL_ROWS))
    power = ((sums["variance"] + sums["noise"]) / (decay * weight + rows)).clamp_min(0)
    inverse = torch.where(power > 0, power.rsqrt(), 0.0)
    offset = (packet._side.read_center(torch.float64) - sums["mean"]) * inverse
    squares = torch.addcmul(offset.float(), sample, (scale * inverse).float()).square()
    pairs = (squares.sum(1).square() - squares.square().sum(1)).mean()
    live = (power > 0).sum()
    sums["coupling"] = decay * sums["coupling"] + rows * pairs / (live * (live - 1)).clamp_min(1)
    loud = rows * torch.nn.functional.pad(batch.variance, (0, 1), value=1.0)
    _keep_louder(sums, torch.stack([decay * sums["loudest"], loud]), decay * weight + rows)
    return shift, scale


def exact_columns(x: Tensor) -> Columns:
    """Of float64 rows, which are centred in place."""
    mean = x.mean(0)
    return Columns(mean, x.sub_(mean).square().mean(0), 0 * mean, 0 * mean)


def add_exact(sums: State, x: Tensor, weight: float, decay: float) -> tuple[Tensor, Tensor]:
    """Add full-precision rows. Returns the shift of the means and the centred rows."""
    centred = x.to(torch.float64, copy=True)
    shift = add_columns(sums, exact_columns(centred), len(x), weight, decay)
    stacked = torch.cat([centred, shift.unsqueeze(0)])
    # In bands, which skips most of the half below the diagonal.
    for start in range(0, x.shape[1], _BAND):
        right = stacked.narrow(1, start, x.shape[1] - start)
        left = right.narrow(1, 0, min(_BAND, right.shape[1]))
        band = sums["scatter"].narrow(0, start, left.shape[1]).narrow(1, start, right.shape[1])
        band.addmm_(left.T, right, beta=decay)
    return shift, centred


def merge_scatter(ours: State, theirs: State, weight: float, other: float) -> tuple[State, Tensor]:
    if len(ours["mean"]) != len(theirs["mean"]):
        raise ValueError(
            f"Cannot merge unlike estimators: this one has {len(ours['mean'])} columns and the "
            f"other {len(theirs['mean'])}."
        )
    sums = dict(ours)
    shift = merge_columns(sums, theirs, weight, other)
    sums["scatter"] = (ours["scatter"] + theirs["scatter"]).addr_(shift, shift).triu_()
    sums["coupling"] = ours["coupling"] + theirs["coupling"]
    _keep_louder(sums, torch.stack([ours["loudest"], theirs["loudest"]]), weight + other)
    return sums, shift


def require_width(sums: State, width: int, name: str = "x") -> None:
    if width == 0:
        raise ValueError(f"{name} has no columns.")
    if sums and width != len(sums["mean"]):
        raise ValueError(
            f"{name} has {width} columns, but earlier batches had {len(sums['mean'])}. Keep the "
            "width, or call reset(). A single row needs shape (1, columns)."
        )


def luck_correction(sums: State, prefix: str = "") -> Tensor:
    """A factor for each column's products with the others.

    Noise that happened to align with a column inflates its products, and shows as excess variance.
    Regressing that out halves the error variance of strong correlations.
    """
    variance = sums[prefix + "variance"]
    share = torch.where(variance > 0, sums[prefix + "excess"] / variance, 0.0)
    return (1 + share.clamp(-0.5, 1)).rsqrt()


def second_moments(sums: State, weight: float, about_zero: bool) -> Tensor:
    """The symmetric matrix of mean products, about the mean or about zero."""
    correction = luck_correction(sums)
    matrix = (sums["scatter"] * (correction / weight)).mul_(correction.unsqueeze(1)).triu_(1)
    for start in range(0, len(matrix), _BAND):  # mirrored in bands, which stay in the cache
        band = slice(start, start + _BAND)
        matrix[start:, band] += matrix[band, start:].T.clone()
    matrix.diagonal().copy_(sums["variance"] / weight)
    return matrix.addr_(sums["mean"], sums["mean"]) if about_zero else matrix


def error_scales(sums: State, weight: float, samples: float) -> tuple[Tensor, float]:
    """s, such that s_i s_j is the standard error of the product of two unrelated columns.

    Also the largest eigenvalue, in those errors, that one outlying row can have added.
    """
    power = ((sums["variance"] + sums["noise"]) / weight).clamp_min(0)
    unit = ((sums["coupling"] / weight).clamp(1, _LARGEST_COUPLING) / samples).sqrt()
    spike = _excess_energy(sums, sums["loudest"], weight).clamp_min(0) / (weight * unit)
    return (power * unit).sqrt(), float(spike)
