"""From a chunk x (rows, columns) of float32 or float64 to the bytes of its integer levels."""

import torch
from torch import Tensor

from onebit_torch.kernels.level_format import (
    BYTES,
    ESCAPE,
    GROUP_OF_BYTE,
    GROUPS,
    MOST_VALUES,
    OUTLIER_RATIO,
    ROUNDING,
    SIGNS,
    WORDS,
    Strip,
    strips_of,
)

# A size's bin is its exponent and first binary digit, as float64. They span 2⁻²⁵⁶ to 2²⁵⁶.
BINS = 1024
BIN_SHIFT = 51
BIN_START = 0.8  # of its middle, at the least
FIRST_BIN = 2 * (1023 - 256)
BIN_SIZES = (((torch.arange(BINS, device="cpu") + FIRST_BIN) * 2 + 1) << (BIN_SHIFT - 1)).view(
    torch.float64
)


def column_scales(x: Tensor, centers: Tensor, most_outliers: int) -> Tensor:
    """Return (4, columns) float64: the scale, the mean of x - centre, the number of outliers, and a
    size that parts them from the rest, or infinity.

    The scale is the root mean square of x - centre without the outliers, with each size taken as
    the middle of its bin. It is NaN if a size is not finite, or in the last bin. The outliers are
    the most of the largest sizes that are at most `most_outliers`, fewer than the other nonzero
    ones, and over `OUTLIER_RATIO` times the root mean square of those.
    """
    deviations = (x - centers).double()
    bins = ((deviations.abs().view(torch.int64) >> BIN_SHIFT) - FIRST_BIN).clamp(0, BINS - 1)
    counts = deviations.new_zeros(BINS, x.shape[1])
    counts.scatter_add_(0, bins, (bins > 0).double())
    squares = BIN_SIZES.to(x.device).square().unsqueeze(1)
    sums = counts * squares
    sums_below = torch.cat([0 * sums[:1], sums.cumsum(0)[:-1]])
    below = counts.cumsum(0) - counts
    above = counts.sum(0) - below
    are_few = (counts > 0) & (above <= most_outliers) & (above < below)
    are_outliers = (are_few & (squares * below > OUTLIER_RATIO**2 * sums_below)).cumsum(0) > 0
    scales = (sums.masked_fill(are_outliers, 0).sum(0) / len(x)).sqrt()
    scales = scales.masked_fill(counts[-1] > 0, torch.nan)
    bounds = squares.sqrt().where(are_outliers, torch.inf).amin(0) * BIN_START
    return torch.stack([scales, deviations.mean(0), (counts * are_outliers).sum(0), bounds])


def distinct_values(x: Tensor) -> tuple[Tensor, Tensor]:
    """Return each column's values in rising order, and their int32 counts, both (columns, 32).

    Infinity and 0 fill the rest, and the whole line of a column that has more values.
    """
    ordered = x.T.sort().values
    ranks = torch.nn.functional.pad(ordered.diff() != 0, (1, 0)).cumsum(1)
    has_more = ranks[:, -1:] >= MOST_VALUES
    ranks = ranks.clamp_max(MOST_VALUES - 1)
    values = x.new_full((x.shape[1], MOST_VALUES), torch.inf).scatter_(1, ranks, ordered)
    counts = torch.zeros_like(values, dtype=torch.int32)
    counts.scatter_add_(1, ranks, torch.ones_like(ranks, dtype=torch.int32))
    return values.masked_fill(has_more, torch.inf), counts.masked_fill(has_more, 0)


def round_to_levels(
    x: Tensor, centers: Tensor, factors: Tensor, thresholds: Tensor, limits: Tensor, out: Tensor
) -> tuple[Tensor, Tensor]:
    """Write the int8 levels q = sign(u) floor(|u| + 0.4) of u = (x - centre) × factor to `out`.

    Where |u| exceeds its column's float32 limit, which is at most 127, the level is `ESCAPE`, and
    the value joins only the last two sums.

    Returns:
        The int32 counts (columns, groups) of the levels, and float32 sums (9, columns) of q, q², e,
        e², q e, s, s u, and the escapes' u and u². Here e = u - q, and s is 1 where x exceeds its
        threshold, and else 0.
    """
    u = ((x - centers) * factors).float()
    is_kept = u.abs() <= limits
    far = u.masked_fill(is_kept, 0)
    u = u.where(is_kept, 0)
    q = (u.abs() + ROUNDING).floor() * u.sign()
    out.copy_(q.where(is_kept, ESCAPE))
    groups = torch.from_numpy(GROUP_OF_BYTE).to(x.device)[out.T.long()].long()
    counts = torch.zeros(x.shape[1], GROUPS, dtype=torch.int32, device=x.device)
    counts.scatter_add_(1, groups, torch.ones_like(groups, dtype=torch.int32))
    e = u - q
    s = ((x > thresholds) & is_kept).float()
    terms = q, q * q, e, e * e, q * e, s, s * u, far, far * far
    return counts, torch.stack([term.sum(0) for term in terms])


def arrange_levels(
    x: Tensor, columns: Tensor, edges: Tensor, levels: Tensor, order: Tensor, out: Tensor
) -> None:
    """Give some columns other levels, make each `ESCAPE` 0, and put the columns of `out` in order.

    Args:
        columns: (m,) int64.
        edges, levels: (m, 32). A value that exceeds k of its column's rising edges gets level k of
            these. The last edge is infinite. A value at an edge is never an escape.
        order: (all columns,) int32.
    """
    values = x[:, columns].T.contiguous()
    places = torch.searchsorted(edges, values)
    is_escape = (out[:, columns] == ESCAPE) & (edges.gather(1, places) != values).T
    out[:, columns] = levels.gather(1, places).T.masked_fill(is_escape, 0)
    out.copy_(out.masked_fill(out == ESCAPE, 0)[:, order])


def _pack_words(words: Tensor) -> Tensor:
    """Return the bytes of 12-bit words, from the lowest bit on."""
    pairs = torch.nn.functional.pad(words, (0, len(words) % 2)).view(-1, 2)
    both = pairs[:, :1] + (pairs[:, 1:] << 12)
    shifts = torch.tensor([0, 8, 16], device=words.device)
    return (both >> shifts).flatten()[: (3 * len(words) + 1) // 2].to(torch.uint8)


def _parse(segments: tuple[Tensor, ...], ranks: Tensor, children: Tensor) -> list[Tensor]:
    """Return each segment as the longest words that match, taking all segments in step."""
    sequels = torch.nn.utils.rnn.pad_sequence([ranks[own.long()].long() for own in segments])
    words = torch.empty_like(sequels)  # the word that has been matched so far, at each level
    is_last = torch.zeros_like(sequels, dtype=torch.bool)
    words[0] = sequels[0]
    for place in range(1, len(sequels)):
        tree = children[words[place - 1]].long()
        is_last[place - 1] = sequels[place] >= tree & 255
        words[place] = sequels[place] + (tree >> 8).masked_fill(is_last[place - 1], 0)
    parsed = []
    for k, own in enumerate(segments):
        is_last[len(own) - 1, k] = True
        parsed.append(_pack_words(words[: len(own), k][is_last[: len(own), k]]))
    return parsed


def _pack_signs(levels: Tensor) -> Tensor:
    bits = torch.nn.functional.pad(levels.long(), (0, -len(levels) % 8)).view(-1, 8)
    return (bits << torch.arange(8, device=levels.device)).sum(1).to(torch.uint8)


def _segment_bytes(levels: Tensor, strip: Strip, ranks: Tensor, children: Tensor) -> list[Tensor]:
    own = levels[:, strip.position : strip.position + strip.width].flatten()
    segments = own.split(strip.segment_rows * strip.width)
    if strip.kind == WORDS:
        return _parse(segments, ranks[strip.dictionary], children[strip.dictionary])
    if strip.kind == SIGNS:
        return [_pack_signs(segment) for segment in segments]
    return [segment.view(torch.uint8)[: None if strip.kind == BYTES else 0] for segment in segments]


def write_strips(
    levels: Tensor, strips: Tensor, ranks: Tensor, children: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the bytes of all segments end to end, and the int64 length of each.

    Args:
        levels: (rows, columns) int8, as `arrange_levels` left them.
        strips: of this chunk alone, so that a strip's position is its first column in `levels`.
        ranks, children: of each `Dictionary`, stacked.
    """
    parts = [
        part
        for strip in strips_of(strips)
        for part in _segment_bytes(levels, strip, ranks, children)
    ]
    return torch.cat(parts), torch.tensor([len(part) for part in parts], device=levels.device)
