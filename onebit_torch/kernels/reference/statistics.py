"""Column statistics."""

import torch
from torch import Tensor

from onebit_torch.devices import widest_float


def moments(x: Tensor) -> Tensor:
    """Mean, standard deviation, minimum and maximum of each column, as rows."""
    wide = widest_float(x.device)
    origin = x.select(0, 0).narrow(1, 0, 1)
    std, mean = torch.std_mean(x.to(wide) - origin.to(wide), dim=(0, 2), correction=0)
    extremes = x.amin((0, 2)).to(wide), x.amax((0, 2)).to(wide)
    return torch.stack([mean + origin.squeeze(1), std, *extremes])


def tail_sums(x: Tensor, every: int, mean: Tensor, inverse_std: Tensor, radii: Tensor) -> Tensor:
    """Sums of e, |e| and e², where e is what clipping at each radius takes from standardised x.

    `x` is a matrix, of which one row in `every` is read. The result is (3, radii, columns).
    """
    rows = x.index_select(0, torch.arange(0, len(x), every, device=x.device))
    z = ((rows - mean) * inverse_std).float()
    excesses = (z - z.clamp(-radius, radius) for radius in radii.unbind())
    sums = [torch.stack([e.sum(0), e.abs().sum(0), e.square().sum(0)]) for e in excesses]
    return torch.stack(sums, dim=1)
