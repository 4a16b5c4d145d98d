"""The commands on a CSV file and on one ten times longer."""

import io
import tempfile
import time
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np

from benchmarks.measure import Setup, in_new_process, peak_megabytes, table
from onebit_torch.cli.main import main

_ROWS, _COLUMNS = 50_000, 20


def _write(folder: Path) -> None:
    block, header = io.StringIO(), ",".join(f"x{column}" for column in range(_COLUMNS)) + "\n"
    np.savetxt(
        block, np.random.default_rng(0).standard_normal((_ROWS, _COLUMNS)).cumsum(1), "%.5f", ","
    )
    (folder / "0.csv").write_text(header + "".join(block.getvalue().splitlines(True)[:600]))
    for copies in (1, 10):
        (folder / f"{copies}.csv").write_text(header + block.getvalue() * copies)


def _measure(job: str, folder: Path, device: str) -> list[tuple[float, float]]:
    """Seconds and peak memory after each file. The first, a tiny one, pays for the imports."""
    results = []
    for copies in (0, 1, 10):
        flags = ["--target", "x19", "--out", str(folder / f"{job}{copies}"), "--device", device]
        started = time.perf_counter()
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as errors:
            if main([job, str(folder / f"{copies}.csv"), *flags]):
                raise RuntimeError(errors.getvalue())
        results.append((time.perf_counter() - started, peak_megabytes()))
    return results


def run(setup: Setup) -> str:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        _write(Path(folder))
        for job in ("covariance", "regression"):
            start, short, long = in_new_process(_measure, job, Path(folder), setup.device.type)
            cells = [f"{seconds:.1f} s, {peak:.0f} MB" for seconds, peak in (start, short, long)]
            rows.append(
                [
                    job,
                    *cells,
                    f"{long[0] / short[0]:.1f}× the time, {long[1] / short[1]:.2f}× the memory",
                ]
            )
    return table(
        "command | start-up | then 50,000 rows | then 500,000 rows | ten times the rows", rows
    )
