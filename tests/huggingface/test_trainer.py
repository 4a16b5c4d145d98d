"""The real Trainer, with PEFT and Accelerate, on two CPU ranks."""

import copy

import pytest
import safetensors.torch
import torch
import transformers

import onebit_torch as ob
from tests.activations.language_models import language_model
from tests.ranks import assert_identical, on_ranks

TOKENS = (torch.arange(64)[:, None] + torch.arange(32)) % 64


def new_trainer(folder, name, **options):
    torch.manual_seed(0)
    arguments = transformers.TrainingArguments(
        folder,
        use_cpu=True,
        max_steps=options.pop("max_steps", 8),
        save_steps=4,
        logging_steps=2,
        learning_rate=0.01,
        per_device_train_batch_size=4,
        gradient_accumulation_steps=2,
        report_to="none",
        disable_tqdm=True,
        **options,
    )
    rows = [{"input_ids": row, "labels": row} for row in TOKENS]
    return transformers.Trainer(
        language_model(name), arguments, train_dataset=rows, eval_dataset=rows[:8]
    )


class Reporter(transformers.TrainerCallback):
    def on_log(self, args, state, control, logs=None, **_):
        self.seen = dict(logs)


def trains_and_resumes(rank, folder):
    for name in ("llama", "lora"):
        ends = []
        for start in (None, str(folder / name / "checkpoint-4")):
            trainer, reporter = (
                new_trainer(folder / (name + "-again" * bool(start)), name),
                Reporter(),
            )
            trainer.add_callback(reporter)
            compression = ob.huggingface.compress(trainer, gradients=True, activations=True)
            trainer.train(resume_from_checkpoint=start)
            weights = torch.cat([p.detach().flatten() for p in trainer.model.parameters()])
            ends.append((weights, compression.state.bytes_sent))
        assert_identical(ends[0][0])
        assert torch.equal(ends[0][0], ends[1][0]) and ends[0][1] == ends[1][1]
        first, *_, last = (entry for entry in trainer.state.log_history if "loss" in entry)
        assert last["loss"] < first["loss"] and last["gradients/compression_ratio"] > 20
        assert last["activations/stored_bytes"] < last["activations/original_bytes"] / 4
        assert reporter.seen["gradients/bytes_sent"] == ends[0][1]
    assert not torch.nn.modules.module._global_forward_hooks


def saves_in_the_trials_folder(rank, folder):
    trainer = new_trainer(folder, "llama")
    trainer._get_output_dir = lambda trial: str(folder / "run-3")  # as in a search
    ob.huggingface.compress(trainer, gradients=True)
    trainer.train()


def test_a_trials_state_is_saved_in_its_own_folder(tmp_path):
    on_ranks(2, saves_in_the_trials_folder, tmp_path)
    found = sorted(str(path.parent.relative_to(tmp_path)) for path in tmp_path.rglob("onebit*"))
    assert found == ["run-3/checkpoint-4", "run-3/checkpoint-8"]


def test_the_trainer_compresses_logs_and_resumes(tmp_path):
    on_ranks(2, trains_and_resumes, tmp_path)


def test_one_process_is_told_that_it_exchanges_nothing(tmp_path):
    ob.huggingface.compress(trainer := new_trainer(tmp_path, "gpt2"))
    with pytest.warns(UserWarning, match="torchrun"):
        trainer.train()
    with pytest.raises(ValueError, match="already"):
        ob.huggingface.compress(trainer)


def weights_of(model):
    return torch.cat([p.detach().flatten() for p in model.parameters()])


class SharedWeights(transformers.TrainerCallback):
    """Keeps the weights after each step, and checks that an evaluation sees shared ones."""

    def __init__(self):
        self.after_step = {}

    def on_step_end(self, args, state, control, model=None, **_):
        self.after_step[state.global_step] = copy.deepcopy(model.state_dict())

    def on_prediction_step(self, args, state, control, model=None, **_):
        assert_identical(weights_of(model))


def local_run(folder, name, start=None, **options):
    options = {
        "eval_strategy": "steps",
        "eval_steps": 4,
        "lr_scheduler_type": "constant",
        **options,
    }
    trainer = new_trainer(folder, name, **options)
    trainer.add_callback(seen := SharedWeights())
    compression = ob.huggingface.compress(trainer, local_steps=3)
    trainer.train(resume_from_checkpoint=start and str(start))
    assert_identical(weights_of(trainer.model))
    assert trainer.model_wrapped is trainer.model
    return trainer, compression.state, seen.after_step


def takes_local_steps(rank, folder, name):
    whole, state, after_step = local_run(folder / "whole", name)
    first, *_, last = (entry for entry in whole.state.log_history if "loss" in entry)
    assert (state.steps, state.exchanges) == (8, 3) and last["loss"] < first["loss"]
    assert last["gradients/compression_ratio"] > 40
    for saved_at, shared_at in ((4, 3), (8, 8)):
        (file,) = (folder / "whole" / f"checkpoint-{saved_at}").glob("*model.safetensors")
        shared = {k.replace(".default", ""): v for k, v in after_step[shared_at].items()}
        saved = safetensors.torch.load_file(file)
        assert all(torch.equal(value, shared[key]) for key, value in saved.items())

    local_run(folder / "short", name, max_steps=4)
    for start in (folder / "whole" / "checkpoint-4", folder / "short" / "checkpoint-4"):
        resumed, _, _ = local_run(folder / "again", name, start)
        assert torch.equal(weights_of(resumed.model), weights_of(whole.model))

    best = {"load_best_model_at_end": True, "greater_is_better": True, "eval_steps": 4}
    trainer, _, _ = local_run(folder / "best", name, **best)
    torch.testing.assert_close(trainer.model.state_dict(), after_step[3], rtol=0, atol=0)
    often, _, _ = local_run(folder / "often", name, eval_steps=1, max_steps=3, save_strategy="no")
    assert (
        len({entry["eval_loss"] for entry in often.state.log_history if "eval_loss" in entry}) == 3
    )
    with pytest.raises(ValueError, match="local_steps or gradients"):
        ob.huggingface.compress(new_trainer(folder, name), gradients=True, local_steps=3)


@pytest.mark.parametrize("name", ["llama", "lora"])
def test_local_steps_evaluate_and_save_the_shared_weights_and_resume(tmp_path, name):
    on_ranks(2, takes_local_steps, tmp_path, name)


def with_packed_gradients(rank, folder):
    with pytest.raises(ValueError, match="Add local_steps"):
        ob.huggingface.compress(new_trainer(folder, "llama"), packed_gradients=True)
    ends = []
    for start in (None, str(folder / "checkpoint-4")):
        trainer = new_trainer(folder, "llama")
        ob.huggingface.compress(trainer, activations=True, local_steps=3, packed_gradients=True)
        trainer.train(resume_from_checkpoint=start)
        ends.append(weights_of(trainer.model))
    first, *_, last = (entry for entry in trainer.state.log_history if "loss" in entry)
    assert torch.equal(*ends) and last["loss"] < first["loss"]
    assert last["gradients/stored_bytes"] < last["gradients/original_bytes"] / 3


def test_packed_gradients_train_and_resume_beside_the_other_options(tmp_path):
    on_ranks(2, with_packed_gradients, tmp_path)
