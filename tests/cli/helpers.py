import csv
import json
from pathlib import Path

from onebit_torch.cli.main import main


def run(command):
    assert main([*command.split(), "--out", "out"]) == 0
    return json.loads(Path("out/summary.json").read_text())


def cells(path):
    with Path(path).open(encoding="utf-8") as file:
        return list(csv.reader(file))


def assert_fails_in_one_line(command, message, capsys):
    assert main(command.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not Path("runs").exists()
