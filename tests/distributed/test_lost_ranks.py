"""Local steps under torchft, in a network namespace that has only loopback."""

import json
import re
import shutil
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# The new process namespace ends every process inside with the first, also after a time-out.
UNSHARE = ["unshare", "--map-root-user", "--net", "--pid", "--fork", "--kill-child"]


def in_namespace(script, *arguments):
    command = [*UNSHARE, "sh", "-c", f"ip link set lo up && {script}", "sh", *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=240, cwd=ROOT)


@pytest.fixture(scope="module", autouse=True)
def namespaces():
    if not shutil.which("unshare") or in_namespace("true").returncode:
        pytest.skip("it needs network namespaces, and iproute2")


@pytest.mark.parametrize("death", ["step", "exchange"])
def test_the_others_go_on_and_a_restarted_rank_takes_their_state(death):
    done = in_namespace('"$1" -m tests.distributed.lost_ranks "$2"', sys.executable, death)
    assert done.returncode == 0, done.stderr[-3000:]
    models, ranks = defaultdict(set), defaultdict(list)
    for rank, own_death, exchange, checksum, _ in json.loads(done.stdout.splitlines()[-1]):
        models[exchange].add(checksum)
        ranks[exchange].append((rank, own_death))
    assert all(len(found) == 1 for found in models.values())
    assert len(set.union(*models.values())) == len(models)  # and they went on learning
    assert [(1, None), (2, None)] in map(sorted, ranks.values())
    assert sorted(ranks[max(ranks)]) == [(0, "returned"), (1, None), (2, None)]


def test_the_example_ends_with_one_model():
    script = """
        "$1/torchft_lighthouse" --bind 127.0.0.1:29510 --min_replicas 2 --join_timeout_ms 10000 &
        export GLOO_SOCKET_IFNAME=lo
        example="examples/lost_ranks.py --lighthouse http://127.0.0.1:29510 --host 127.0.0.1"
        "$1/python" $example --steps 200 --name rank0 & first=$!
        "$1/python" $example --steps 200 --name rank1 && wait $first
    """
    done = in_namespace(f"{{ {script} }}", Path(sys.executable).parent)
    losses = re.findall(r"held-out loss: ([\d.]+)", done.stdout)
    assert len(losses) == 2 and losses[0] == losses[1] and float(losses[0]) < 0.25, done.stderr
