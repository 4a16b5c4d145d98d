"""What happens under a torch that has lost a private name."""

import inspect
import re
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.distributed.fsdp import FSDPModule, fully_shard

import onebit_torch as ob
from onebit_torch import torch_internals
from onebit_torch.torch_internals import support
from tests.ranks import on_ranks


@pytest.fixture(autouse=True)
def checked_anew():
    support.first_missing.cache_clear()
    yield
    support.first_missing.cache_clear()


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(64, 64), nn.GELU(), nn.Linear(64, 64))


def gradient(model):
    model.zero_grad()
    model(
        torch.randn(256, 64, generator=torch.Generator().manual_seed(1))
    ).square().sum().backward()
    return next(model.parameters()).grad


@pytest.mark.parametrize("feature", support.NEEDED)
def test_this_torch_has_all_that_is_needed(feature):
    assert torch_internals.first_missing(feature) is None


PACKAGE = Path(ob.__file__).parent
FOLDERS = {
    "activations": ["activations"],
    "packed gradients": ["gradients"],
    "gradient hook": ["distributed/gradients", "distributed/exchange"],
    "local steps": ["distributed/local", "distributed/exchange"],
}
# These fall back by themselves. torchft's are safe under the cap on its version.
UNCHECKED = {"_foreach_add_", "_foreach_copy_", "_int_mm", "_aot_autograd", "_functorch"}
UNCHECKED |= {"_get_fsdp_state", "_fsdp_param_groups", "_unsharded_param"}
UNCHECKED |= {"_pg", "_use_async_quorum", "_user_state_dicts"}


@pytest.mark.parametrize("feature", [*FOLDERS, "all others"])
def test_a_feature_checks_every_private_name_that_it_uses(feature):
    paths = {
        path for folder in FOLDERS.get(feature, []) for path in (PACKAGE / folder).rglob("*.py")
    }
    if feature not in FOLDERS:
        known = ("activations", "gradients", "distributed", "torch_internals")
        paths = {p for p in PACKAGE.rglob("*.py") if p.relative_to(PACKAGE).parts[0] not in known}
    text = "".join(path.read_text() for path in paths)
    called = re.findall(r"torch_internals\.(\w+)", text)
    for imported in re.findall(r"torch_internals import ([\w, ]+|\([^)]+\))", text):
        called += re.findall(r"\w+", imported)
    helpers = {name: getattr(torch_internals, name) for name in called}
    source = "".join(inspect.getsource(h) for h in helpers.values() if not inspect.isbuiltin(h))
    used = set(re.findall(r"(?<!self)\.(_[a-zA-Z]\w*)", source))
    checked = {part for name in support.NEEDED.get(feature, ()) for part in name.split(".")}
    assert called and used - checked <= UNCHECKED


def test_the_check_saves_no_tensor():
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda _: None):
        assert not any(map(torch_internals.first_missing, support.NEEDED))
    assert not saved


@pytest.mark.parametrize(
    ("compress", "owner", "name"),
    [
        (ob.compress_activations, torch._C._autograd, "_get_sequence_nr"),
        (ob.compress_activations, torch._C._functorch, "peek_interpreter_stack"),
        (ob.pack_gradients, torch.utils._pytree, "tree_map_only"),
    ],
)
def test_memory_savers_stay_exact_and_warn(compress, owner, name, monkeypatch):
    exact = gradient(network())
    model = network()
    with compress(model):
        assert not torch.equal(gradient(model), exact)
    monkeypatch.delattr(owner, name)
    support.first_missing.cache_clear()
    with pytest.warns(RuntimeWarning, match=f"{name}.*stay exact"), compress(model) as handle:
        assert torch.equal(gradient(model), exact)
    assert handle.report().stored_bytes == 0


def test_private_operations_have_slower_twins(monkeypatch):
    left, right = torch.randint(-128, 128, (2, 32, 32), dtype=torch.int8)
    product = torch_internals.int8_matmul(left, right)
    for name in ("_int_mm", "_foreach_add_", "_foreach_copy_"):
        monkeypatch.delattr(torch, name)
    support.has_or_warns.cache_clear()
    with pytest.warns(RuntimeWarning, match="slower"):
        assert torch.equal(torch_internals.int8_matmul(left, right), product)
        total = torch.zeros(3)
        torch_internals.foreach_copy_([total], [torch.ones(3)])
        torch_internals.foreach_add_([total], [torch.ones(3)])
    support.has_or_warns.cache_clear()
    assert total.tolist() == [2, 2, 2]


def without_private_calls(rank):
    exact = gradient(network())
    model = nn.parallel.DistributedDataParallel(network())
    state = ob.distributed.compress_gradients(model)
    gradient(model)
    saved = state.state_dict()
    with pytest.MonkeyPatch.context() as patch:
        model = nn.parallel.DistributedDataParallel(network())
        patch.setitem(support.NEEDED, "gradient hook", ("torch._gone",))
        support.first_missing.cache_clear()
        with pytest.warns(RuntimeWarning, match="DDP exchanges its gradients exactly"):
            state = ob.distributed.compress_gradients(model)
        state.load_state_dict(saved)
        assert torch.equal(gradient(model), exact) and state.state_dict().keys() == saved.keys()
    model = fully_shard(network())
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(FSDPModule, "_get_fsdp_state")
        with pytest.warns(RuntimeWarning, match="FSDP2 exchanges its gradients exactly"):
            ob.distributed.compress_gradients(model)
    assert torch.equal(gradient(model).full_tensor(), exact)
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(torch.distributed.distributed_c10d, "_process_group_name")
        model = network()
        with pytest.raises(RuntimeError, match="local steps cannot run"):
            ob.distributed.local_steps(model, torch.optim.SGD(model.parameters()))


def test_gradients_are_exchanged_exactly_and_local_steps_refuse():
    on_ranks(1, without_private_calls)
