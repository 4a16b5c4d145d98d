"""The project as a stranger installs it. `make test-install` runs this; it takes a few minutes."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def pip(*arguments):
    subprocess.run([sys.executable, "-m", "pip", *map(str, arguments)], check=True, timeout=600)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_all_jobs_run_from_a_folder_that_cannot_be_written(tmp_path_factory, tmp_path, source):
    site, package = tmp_path / "site", f"git+{ROOT.as_uri()}"
    if source == "wheel":
        pip("wheel", "--quiet", "--no-deps", "--wheel-dir", tmp_path, package)
        (package,) = tmp_path.glob("*.whl")
    pip("install", "--quiet", "--no-deps", "--no-compile", "--target", site, package)
    assert (site / "onebit_torch" / "py.typed").exists()
    # Permissions do not stop root. A file in the cache folder's place stops everyone.
    for marker in site.rglob("__init__.py"):
        (marker.parent / "__pycache__").touch()
    cache = tmp_path_factory.getbasetemp() / "cache"
    environment = os.environ | {"PYTHONPATH": str(site), "XDG_CACHE_HOME": str(cache)}
    for job in ("covariance", "regression", "completion"):
        command = [sys.executable, site / "bin" / "onebit", job, "--out", job]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300
        )
        assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
        assert json.loads((tmp_path / job / "summary.json").read_text())["error"]
    assert list(cache.rglob("*.nbi"))
