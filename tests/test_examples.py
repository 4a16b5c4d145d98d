"""The programs in examples/ run as they are, and reach the results that they are there to show."""

import os
import re
import runpy
import socket
import subprocess
import sys
from pathlib import Path

EXAMPLES = Path(__file__).parents[1] / "examples"


def figures(output):
    return {name: float(value) for name, value in re.findall(r"(?m)^(.+): ([\d.]+)$", output)}


def run(name, capsys):
    runpy.run_path(str(EXAMPLES / name))
    return figures(capsys.readouterr().out)


def test_sensors(capsys):
    found = run("sensors.py", capsys)
    assert found["bytes a row"] <= 1.1 * 20 / 8 + 17
    assert found["relative error"] < 0.1


def test_probe(capsys):
    found = run("probe.py", capsys)
    assert found["times smaller than float32"] > 20
    assert found["held-out R2"] > 0.9


def test_fine_tuning(capsys):
    found = run("fine_tuning.py", capsys)
    assert found["last loss"] < found["first loss"] / 10


def test_local_steps():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    flags = f"--nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}".split()
    done = subprocess.run(
        [sys.executable, "-m", "torch.distributed.run", *flags, EXAMPLES / "local_steps.py"],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"},
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stderr
    found = figures(done.stdout)
    assert found["held-out loss"] < 0.25  # a twentieth of the response's variance
    assert found["times fewer bytes than float32"] > 500


def test_sparse_probes(capsys):
    found = run("sparse_probes.py", capsys)
    assert found["times smaller than float32"] > 31
    assert found["position, R² refined"] > found["position, R² from bits"] > 0.9
    assert found["share that follows a comma"] < 0.05 and found["follows a comma, AUC"] > 0.95
    assert found["start of a word, inside one or other, accuracy"] > 0.95


def test_many_questions(capsys):
    runpy.run_path(str(EXAMPLES / "many_questions.py"))
    output = capsys.readouterr().out
    found = figures(output)
    assert found["times smaller than float32"] > 31 and "[7, 4000, 12345]" in output
    assert found["its R² on new rows"] > 0.93 and found["AUC for a rare label"] > 0.98
    assert found["R² of a ridge for three factors"] > 0.95
