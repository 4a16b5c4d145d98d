import json
from pathlib import Path

from onebit_torch.cli.main import main


def run(command):
    assert main([*command.split(), "--out", "out"]) == 0
    return json.loads(Path("out/summary.json").read_text())
