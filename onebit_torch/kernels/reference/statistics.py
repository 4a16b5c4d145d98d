"""Column statistics."""

import torch
from torch import Tensor

from onebit_torch.devices import widest_float


def moments(x: Tensor) -> Tensor:
    """Return the mean, standard deviation, minimum and maximum of each column, (4, columns)."""
    wide = widest_float(x.device)
    origin = x.select(0, 0).narrow(1, 0, 1)
    std, mean = torch.std_mean(x.to(wide) - origin.to(wide), dim=(0, 2), correction=0)
    low = x.amin((0, 2)).to(wide)
    high = x.amax((0, 2)).to(wide)
    return torch.stack([mean + origin.squeeze(1), std, low, high])


def tail_sums(x: Tensor, every: int, mean: Tensor, inverse_std: Tensor, radii: Tensor) -> Tensor:
    """Return the column sums of e, |e| and e² for each radius, as (3, radii, columns).

    The excess e = z - clamp(z, ±radius) is what clipping takes from z = (x - mean) × inverse_std.
    `x` is a matrix, of which one row in `every` is read. `radii` is (radii, columns).
    """
    rows = x.index_select(0, torch.arange(0, len(x), every, device=x.device))
    z = ((rows - mean) * inverse_std).float()
    excesses = (z - z.clamp(-radius, radius) for radius in radii.unbind())
    sums = [torch.stack([e.sum(0), e.abs().sum(0), e.square().sum(0)]) for e in excesses]
    return torch.stack(sums, dim=1)
