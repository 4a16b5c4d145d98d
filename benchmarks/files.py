"""`onebit covariance` on long CSV files, beside pyarrow's reading of the same."""

import io
import subprocess
import sys
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow.csv

from benchmarks.measure import Setup, in_new_process, median_seconds, peak_megabytes, table
from onebit_torch.cli.main import main

_BLOCK = 50_000
_COLUMNS = 20


def _write(folder: Path) -> None:
    block = io.StringIO()
    header = ",".join(f"x{column}" for column in range(_COLUMNS)) + "\n"
    np.savetxt(
        block, np.random.default_rng(0).standard_normal((_BLOCK, _COLUMNS)).cumsum(1), "%.5f", ","
    )
    lines = block.getvalue().splitlines(True)
    (folder / "tiny.csv").write_text(header + "".join(lines[:600]))
    for name, copies in (("short", 2), ("long", 20)):
        (folder / f"{name}.csv").write_text(header + "".join(lines) * copies)
    lines[::1000] = [line[line.index(",") :] for line in lines[::1000]]
    (folder / "gaps.csv").write_text(header + "".join(lines) * 20)


def _flags(path: Path, device: str) -> list[str]:
    return [
        "covariance",
        str(path),
        "--out",
        str(path.parent / "out"),
        "--overwrite",
        "--device",
        device,
    ]


def _command(path: Path, device: str) -> None:
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as errors:
        if main(_flags(path, device)):
            raise RuntimeError(errors.getvalue())


def _peaks(folder: Path, device: str) -> list[float]:
    peaks = []
    for name in ("short", "long"):
        _command(folder / f"{name}.csv", device)
        peaks.append(peak_megabytes())
    return peaks


def _python(*arguments: str) -> None:
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True, timeout=300)


def run(setup: Setup) -> str:
    rows = []
    device = setup.device.type
    with tempfile.TemporaryDirectory() as name:
        _write(folder := Path(name))
        for label, path in (
            ("a million rows", folder / "long.csv"),
            ("with 1,000 gaps", folder / "gaps.csv"),
        ):
            rivals = {
                "ours": partial(_command, path, device),
                "peer": partial(pyarrow.csv.read_csv, path),
            }
            ours, peer = median_seconds(rivals, 3).values()
            rows.append([label, f"{ours:.1f} s", f"`read_csv` {peer:.1f} s", f"{ours / peer:.1f}×"])
        whole = partial(_python, "-m", "onebit_torch", *_flags(folder / "tiny.csv", device))
        imports = partial(_python, "-c", "import torch, lightning")
        ours, peer = median_seconds({"ours": whole, "peer": imports}, 3).values()
        imported = f"importing torch and Lightning {peer:.1f} s"
        rows.append(
            ["600 rows, in a new process", f"{ours:.1f} s", imported, f"+{ours - peer:.1f} s"]
        )
        short, long = in_new_process(_peaks, folder, device)
    memory = (
        f"The process peaks at {short:,.0f} MB on 100,000 rows, and {long:,.0f} MB on a million."
    )
    return f"{table('file | ours | peer | against it', rows)}\n\n{memory}"
