"""A stream of small batches: the default covariance beside exact float32 sums, and its bits."""

import torch

import onebit_torch as ob
from benchmarks.measure import Setup, fed, median_seconds, table

_ROWS = 65_536  # two whole packets of the narrow stream, and eight of the wide one
_SHORT_STREAM = 8000


def _row(rows: int, width: int, device: torch.device) -> list[object]:
    x = torch.randn(_ROWS, width, device=device)
    batches = x.split(rows)
    estimator = ob.Covariance()
    total = x.new_zeros(width, width)

    def ours() -> None:
        for batch in batches:
            estimator.update(batch)

    def exact() -> None:
        for batch in batches:
            total.addmm_(batch.T, batch)

    times = median_seconds({"ours": ours, "exact": exact}, 3 if rows == 1 else 11)
    each = [f"{1e6 * seconds / len(batches):,.0f} µs" for seconds in times.values()]
    bits = fed(ob.Covariance(), [x[:_SHORT_STREAM]], rows).bits_per_entry
    ratio = f"{times['ours'] / times['exact']:.1f}×"
    return [f"{rows} × {width}", f"{bits:.2f}", *each, ratio]


def run(setup: Setup) -> str:
    sizes = (1, 20), (32, 20), (256, 20), (256, 768)
    header = f"batch | true bits over {_SHORT_STREAM:,} rows | an update | `addmm_` | ratio"
    return table(header, [_row(*size, setup.device) for size in sizes])
