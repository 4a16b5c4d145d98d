"""Unchanged training loops on packed gradients, against the same on the decoded ones."""

import copy
import weakref
from contextlib import nullcontext
from functools import partial

import lightning
import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.utils.checkpoint import checkpoint

import onebit_torch as ob
from onebit_torch.gradients import updates
from onebit_torch.gradients.store import GradientStore
from onebit_torch.gradients.tensor import PackedGradient
from tests.ranks import assert_identical, on_ranks


class Network(nn.Module):
    """With unused embedding rows, and tied, frozen and unused weights."""

    def __init__(self, checkpointing=None):
        super().__init__()
        torch.manual_seed(0)
        self.embedding = nn.Embedding(128, 64)
        self.layers = nn.ModuleList(nn.Linear(64, 64) for _ in range(4))
        self.layers[1].weight = self.layers[0].weight
        self.layers[2].requires_grad_(False)
        self.unused, self.head = nn.Linear(64, 64), nn.Linear(64, 128)
        self.checkpointing = checkpointing

    def forward(self, tokens):
        x = self.embedding(tokens)
        for layer in self.layers:
            plain = self.checkpointing is None
            x = (
                x
                + (
                    layer(x) if plain else checkpoint(layer, x, use_reentrant=self.checkpointing)
                ).relu()
            )
        return nn.functional.cross_entropy(self.head(x), (3 * tokens + 1) % 128)


def batch(number):
    return torch.randint(100, (64,), generator=torch.Generator().manual_seed(number))


def flat(model):
    return torch.cat([p.detach().flatten() for p in model.parameters()])


class OwnAdam(torch.optim.Adam):
    """Its step is its own, so it gets the packed gradients themselves."""

    def step(self, closure=None):
        return super().step(closure)


def muon(parameters):
    return torch.optim.Muon([p for p in parameters if p.ndim == 2])


def eight_bit(library, parameters):
    module = pytest.importorskip(f"{library}.optim")
    return module.AdamW8bit(parameters)


FORMS = {"": {}, "foreach": {"foreach": True}, "fused": {"fused": True}}
KINDS = {
    "SGD": partial(torch.optim.SGD, lr=0.1, momentum=0.9, nesterov=True, weight_decay=0.1),
    "AdamW": torch.optim.AdamW,
    "own": OwnAdam,
}
OPTIMIZERS = {f"{k} {f}": partial(KINDS[k], **FORMS[f]) for k in KINDS for f in FORMS}
OPTIMIZERS |= {"Muon": muon, **{n: partial(eight_bit, n) for n in ("bitsandbytes", "torchao")}}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_step_is_that_on_the_decoded_gradients_of_which_one_is_whole_at_a_time(name, monkeypatch):
    monkeypatch.setattr(updates, "_BATCH_ENTRIES", 1)
    model, plain = Network(), Network()
    optimizer, twin = (OPTIMIZERS[name](m.parameters()) for m in (model, plain))
    alive, decode = [], GradientStore.values

    def counted(store):
        assert all(storage() is None for storage in alive)
        alive.append(weakref.ref((values := decode(store)).untyped_storage()))
        return values

    seen_after = []
    optimizer.register_step_post_hook(lambda *_: seen_after.append(type(model.head.weight.grad)))
    with ob.pack_gradients(model), torch.compiler.set_stance("force_eager"):
        for step in range(3):
            model.zero_grad()
            model(batch(step)).backward()
            for own, other in zip(model.parameters(), plain.parameters(), strict=True):
                other.grad = None if own.grad is None else own.grad.clone()
            with monkeypatch.context() as patch:
                patch.setattr(GradientStore, "values", counted)
                optimizer.step()
            twin.step()
            assert torch.equal(flat(model), flat(plain))
    assert alive and set(seen_after) == {PackedGradient}
    assert type(model.head.weight.grad) is torch.Tensor


@pytest.mark.parametrize("name", ["AdamW ", "AdamW foreach", "AdamW fused", "torchao", "SGD "])
def test_adam_steps_a_large_parameter_in_slices_to_the_same_result(name, monkeypatch):
    monkeypatch.setattr(updates, "_LARGE_ENTRIES", 1)
    model, plain = (nn.ParameterList([torch.ones(2100, 512), torch.ones(9)]) for _ in range(2))
    optimizer, twin = (OPTIMIZERS[name](m.parameters()) for m in (model, plain))
    decode = GradientStore.values
    with ob.pack_gradients(model), torch.compiler.set_stance("force_eager"):
        for step in range(3):
            model.zero_grad()
            for own, other in zip(model, plain, strict=True):
                own.backward(torch.randn_like(own))
                other.grad = own.grad.clone()
            wholes = []
            with monkeypatch.context() as patch:
                patch.setattr(GradientStore, "values", lambda s, w=wholes: w.append(s) or decode(s))
                optimizer.step()
            twin.step()
            assert bool(wholes) == (step == 0 or name == "SGD ")
            assert torch.equal(flat(model), flat(plain))
    found, wanted = (own.state_dict() for own in (optimizer, twin))
    assert found["param_groups"] == wanted["param_groups"] and len(optimizer.state) == 2
    assert found["state"][0].get("step") == wanted["state"][0].get("step")


def trained(model, call=None, fused=False, clip="norm", set_to_none=True, scaled=False):
    optimizer = torch.optim.SGD(model.parameters(), 0.3, momentum=0.5, fused=fused)
    call = model if call is None else call
    scaler, norms = torch.amp.GradScaler("cpu", enabled=scaled), []
    for step in range(6):
        for part in range(3):
            overflow = torch.inf if scaled and (step, part) == (2, 1) else 1
            scaler.scale(call(batch(3 * step + part)) * overflow / 3).backward()
        if clip:
            scaler.unscale_(optimizer)
        if clip == "norm":
            norms.append(nn.utils.clip_grad_norm_(model.parameters(), 0.5, foreach=fused or None))
        elif clip == "value":
            nn.utils.clip_grad_value_(model.parameters(), 0.01, foreach=fused or None)
            assert model.head.weight.grad.nan_to_num().abs().max() <= 0.01
        scaler.step(optimizer)
        scaler.update()
        norms.append(model.head.weight.grad.norm())
        optimizer.zero_grad(set_to_none)
    return flat(model), torch.stack(norms).nan_to_num(0, 0), scaler.get_scale()


def assert_like_exact(found, exact):
    assert (found[0] - exact[0]).norm() < 0.05 * (exact[0] - flat(Network())).norm()
    torch.testing.assert_close(found[1:], exact[1:], rtol=0.02, atol=0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("clip", [None, "norm", "value"])
@pytest.mark.parametrize(("fused", "set_to_none"), [(False, True), (True, False)])
def test_accumulation_clipping_and_overflow_work_as_before(fused, set_to_none, clip, scaled):
    options = {"fused": fused, "set_to_none": set_to_none, "clip": clip, "scaled": scaled}
    model = Network()
    with ob.pack_gradients(model, bits=7) as handle:
        found, exact = trained(model, **options), trained(Network(), **options)
    assert_like_exact(found, exact)
    assert torch.equal(model.embedding.weight[100:], Network().embedding.weight[100:])
    assert handle.report().stored_bytes < 0.3 * handle.report().original_bytes


@pytest.mark.parametrize("setting", ["activations", "reentrant", "checkpoint", "compile"])
def test_it_composes(setting):
    model = Network({"reentrant": True, "checkpoint": False}.get(setting))
    call = (
        torch.compile(model, backend="aot_eager", fullgraph=True) if setting == "compile" else None
    )
    other = ob.compress_activations(model, 8) if setting == "activations" else nullcontext()
    with ob.pack_gradients(model, bits=7), other:
        assert_like_exact(trained(model, call, set_to_none=False), trained(Network()))


def test_weights_that_are_unfrozen_or_added_are_packed_and_a_copy_is_not():
    model = Network()
    with ob.pack_gradients(model):
        with pytest.raises(ValueError, match="already packed"):
            ob.pack_gradients(model)
        model.requires_grad_().layers.append(nn.Linear(64, 64))
        trained(model)
        twin = copy.deepcopy(model)
        (model(batch(0)) + twin(batch(0))).backward()
        assert {type(layer.weight.grad) for layer in model.layers} == {PackedGradient}
        assert type(twin.head.weight.grad) is torch.Tensor


def test_a_tied_embeddings_two_gradients_are_added_in_place():
    model = nn.Sequential(nn.Embedding(128, 64), nn.Linear(64, 128, bias=False))
    weight = model[1].weight = model[0].weight

    def is_in_place():
        addresses = []
        logits = model(batch(0))
        logits.grad_fn.register_hook(lambda gradients, _: addresses.append(gradients[1].data_ptr()))
        (gradient,) = torch.autograd.grad(logits.square().sum(), weight)
        return gradient.data_ptr() in addresses, gradient

    def second_derivative():
        (gradient,) = torch.autograd.grad(model(batch(0)).square().sum(), weight, create_graph=True)
        return torch.autograd.grad(gradient.sum(), weight)[0]

    exact = is_in_place()[1], second_derivative()
    with ob.pack_gradients(model):
        in_place, gradient = is_in_place()
        assert in_place
        torch.testing.assert_close((gradient, second_derivative()), exact, rtol=0, atol=0)


def test_a_tied_weights_forward_mode_and_batched_derivatives_stay_right():
    model = nn.Sequential(nn.Embedding(6, 4), nn.Tanh(), nn.Linear(4, 6, bias=False))
    weight = model[2].weight = model[0].weight

    def loss(values):
        return torch.func.functional_call(model, {"0.weight": values}, torch.arange(6)).exp().sum()

    def hessians():
        with torch.no_grad():
            forward_over_reverse = torch.func.hessian(loss)(weight)
        return forward_over_reverse, torch.autograd.functional.hessian(loss, weight, vectorize=True)

    exact = hessians()
    with ob.pack_gradients(model):
        torch.testing.assert_close(hessians(), exact)


@pytest.mark.filterwarnings("ignore:optimizer contains a parameter group with duplicate")
@pytest.mark.parametrize("listings", [1, 2])
def test_steps_in_inference_mode_and_on_a_twice_listed_weight_are_torchs(listings, monkeypatch):
    monkeypatch.setattr(updates, "_LARGE_ENTRIES", 1)
    model, plain = (nn.ParameterList([torch.ones(64, 64)]) for _ in range(2))
    optimizers = [torch.optim.AdamW([own[0]] * listings) for own in (model, plain)]
    with ob.pack_gradients(model):
        for _ in range(2):
            model[0].backward(torch.randn(64, 64))
            plain[0].grad = model[0].grad.clone()
            with torch.inference_mode():
                for optimizer in optimizers:
                    optimizer.step()
    assert torch.equal(model[0], plain[0])


def distributed(rank):
    model = Network()
    optimizer = torch.optim.AdamW(model.parameters(), 0.01)
    with ob.pack_gradients(model):
        state = ob.distributed.local_steps(model, optimizer, 5)
        for step in range(40):
            optimizer.zero_grad()
            model(batch(2 * step + rank)).backward()
            optimizer.step()
        state.remove()
        assert_identical(flat(model))
        assert state.compression_ratio > 100 and model(batch(0)) < 1
        dist.all_reduce(model.head.weight.grad)  # a write that its schema does not declare
        assert_identical(model.head.weight.grad.clone())
        with pytest.raises(ValueError, match="DDP keeps"):
            nn.parallel.DistributedDataParallel(model)(batch(0))
    for wrap, reason in ((nn.parallel.DistributedDataParallel, "DDP"), (fully_shard, "shard")):
        with pytest.raises(ValueError, match=reason):
            ob.pack_gradients(wrap(Network()))


def test_local_steps_work_and_ddp_and_fsdp_are_refused():
    on_ranks(2, distributed)


class Module(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.network = Network()

    def training_step(self, tokens):
        return self.network(tokens)

    def on_before_optimizer_step(self, optimizer):
        self.kind = type(self.network.head.weight.grad)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.3)


@pytest.mark.filterwarnings("ignore:::lightning")
def test_the_lightning_callback(tmp_path):
    modules = Module(), Module()
    for module, callbacks in zip(modules, ([], [ob.lightning.PackGradients(7)]), strict=True):
        lightning.Trainer(
            accelerator="cpu",
            default_root_dir=tmp_path,
            max_epochs=1,
            accumulate_grad_batches=3,
            gradient_clip_val=0.5,
            callbacks=callbacks,
            log_every_n_steps=1,
            enable_progress_bar=False,
        ).fit(module, torch.utils.data.DataLoader([batch(k) for k in range(18)], None))
    assert modules[1].kind is PackedGradient
    assert_like_exact(*((flat(module),) for module in modules[::-1]))
