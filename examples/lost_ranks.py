"""Local steps that survive a lost rank. It needs the `torchft` extra, and a trusted network.

Start the lighthouse, and then each rank in a shell of its own, here for three:

    torchft_lighthouse --bind 127.0.0.1:29510 --min_replicas 2 --join_timeout_ms 600000
    python examples/lost_ranks.py --lighthouse http://127.0.0.1:29510 --name rank0
    python examples/lost_ranks.py --lighthouse http://127.0.0.1:29510 --name rank1
    python examples/lost_ranks.py --lighthouse http://127.0.0.1:29510 --name rank2

The lighthouse's time-out must be longer than a round of local steps, or slow ranks are left out.
A dead rank is noticed by its heartbeat, in seconds.

Kill one, and the others go on. Start it again, and it takes their weights and their step.
"""

import argparse
import socket
import time
from datetime import timedelta

import torch
import torch.distributed as dist
import torchft
from torch import nn

import onebit_torch as ob

parser = argparse.ArgumentParser()
parser.add_argument("--lighthouse", required=True)
parser.add_argument("--name", required=True)
parser.add_argument("--host", default=socket.gethostname(), help="at which the others reach it")
parser.add_argument("--steps", type=int, default=3000)
options = parser.parse_args()

# Each rank is a replica group of one, with a store of its own. No default process group is needed.
store = dist.TCPStore(options.host, 0, is_master=True, wait_for_workers=False)
manager = torchft.Manager(
    torchft.ProcessGroupGloo(timedelta(seconds=60)),
    load_state_dict=None,
    state_dict=None,
    min_replica_size=2,
    use_async_quorum=False,
    quorum_timeout=timedelta(minutes=10),  # longer than a round, for which a new rank waits
    rank=0,
    world_size=1,
    store_addr=options.host,
    store_port=store.port,
    lighthouse_addr=options.lighthouse,
    replica_id=options.name,
    hostname=options.host,
)

torch.seed()  # each rank draws its own data
model = nn.Sequential(nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, 1))
optimizer = torch.optim.AdamW(model.parameters(), 3e-3)
state = ob.distributed.local_steps(model, optimizer, every=25, manager=manager)
print(f"joined at step: {state.steps}", flush=True)


def loss_on(x: torch.Tensor) -> torch.Tensor:
    return nn.functional.mse_loss(model(x).squeeze(1), x[:, 0] - 2 * x[:, 1])


while state.steps < options.steps:
    optimizer.zero_grad()
    loss_on(torch.randn(64, 64)).backward()
    optimizer.step()
    time.sleep(0.02)  # stands for a larger model, and leaves you time to kill a rank
state.synchronize()

held_out = torch.randn(1000, 64, generator=torch.Generator().manual_seed(0))
print(f"held-out loss: {loss_on(held_out).item():.6f}")
manager.shutdown()
