"""Three ranks under torchft, of which one is killed and restarted. It prints what each held.

`test_lost_ranks.py` runs it in a network namespace, since a Manager listens on every interface.
"""

import json
import multiprocessing
import os
import signal
import sys
import time
from datetime import timedelta

import torch
import torch._dynamo
import torch.distributed as dist
import torchft
from torch import nn
from torchft.coordination import LighthouseServer

import onebit_torch as ob
from onebit_torch.distributed.exchange.means import CodedMean
from onebit_torch.distributed.local.model.values import checksum

EVERY = 3
SECONDS = timedelta(seconds=30)


def die_while_sending(state):
    """From the second exchange on, send the packets to nobody, while the others wait for them."""
    send = CodedMean.send
    CodedMean.send = lambda *arguments: (
        os.kill(os.getpid(), signal.SIGKILL) if state.exchanges else send(*arguments)
    )


def rank(number, lighthouse, death, has_returned, reports):
    torch.set_num_threads(1)
    store = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
    manager = torchft.Manager(
        torchft.ProcessGroupGloo(SECONDS),
        load_state_dict=None,
        state_dict=None,
        min_replica_size=2,
        use_async_quorum=False,
        rank=0,
        world_size=1,
        store_addr="127.0.0.1",
        store_port=store.port,
        lighthouse_addr=lighthouse,
        replica_id=f"rank{number}",
        hostname="127.0.0.1",
    )
    torch.manual_seed(number)
    frozen = nn.Linear(16, 16).requires_grad_(False)
    model = nn.Sequential(nn.Linear(16, 16), nn.BatchNorm1d(16), frozen)
    optimizer = torch.optim.AdamW(model.parameters(), 0.01)
    state = ob.distributed.local_steps(model, optimizer, EVERY, manager=manager)
    if death == "exchange":
        die_while_sending(state)
    if death == "returned":
        has_returned.value = state.steps

    def report():
        values = torch.cat([t.flatten().float() for t in model.state_dict().values()])
        reports.put([number, death, state.exchanges, int(checksum(values)), state.steps])

    while not has_returned.value or state.steps < has_returned.value + 3 * EVERY + 1:
        if death == "step" and state.steps > EVERY and manager.num_participants() == 3:
            os.kill(os.getpid(), signal.SIGKILL)
        x = torch.randn(32, 16)
        optimizer.zero_grad()
        (model(x) - x).square().mean().backward()
        optimizer.step()
        if state.steps % EVERY == 0:
            report()
        time.sleep(0.02)
    state.synchronize()
    report()
    os._exit(0)


def main(death):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    context = multiprocessing.get_context("forkserver")  # the lighthouse's threads cannot be forked
    lighthouse = LighthouseServer("127.0.0.1:0", 2, 5000, 20, 1000)
    address = "http://127.0.0.1:" + lighthouse.address().rpartition(":")[2]
    has_returned, reports = context.Value("i", 0), context.SimpleQueue()

    def started(number, own_death):
        arguments = number, address, own_death, has_returned, reports
        process = context.Process(target=rank, args=arguments, daemon=True)
        process.start()
        return process

    survivors = [started(1, None), started(2, None)]
    started(0, death).join(90)
    time.sleep(2)  # the survivors go on alone
    found = []
    for process in (started(0, "returned"), *survivors):
        deadline = time.monotonic() + 60
        while not reports.empty() or (process.is_alive() and time.monotonic() < deadline):
            found += [] if reports.empty() else [reports.get()]
            time.sleep(0.001)
        assert process.exitcode == 0
    print(json.dumps(found))


if __name__ == "__main__":
    main(sys.argv[1])
