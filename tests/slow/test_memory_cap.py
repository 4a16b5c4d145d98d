"""The example that fine-tunes under a memory cap, which takes over a minute."""

import subprocess
import sys

import pytest

from tests.test_examples import EXAMPLES


@pytest.mark.skipif(sys.platform != "linux", reason="it caps memory as Linux does")
def test_memory_cap():
    command = [sys.executable, EXAMPLES / "memory_cap.py", "--steps", "1"]
    packed, plain = (
        subprocess.run(command + flags, capture_output=True, text=True, timeout=240)
        for flags in ([], ["--plain"])
    )
    assert "last loss" in packed.stdout, packed.stderr
    assert "last loss" not in plain.stdout and "alloc" in plain.stderr
