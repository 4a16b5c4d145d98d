"""The real Trainer, with PEFT and Accelerate, on two CPU ranks."""

import pytest
import torch
import transformers

import onebit_torch as ob
from tests.activations.language_models import language_model
from tests.ranks import assert_identical, on_ranks

TOKENS = (torch.arange(64)[:, None] + torch.arange(32)) % 64


def new_trainer(folder, name):
    torch.manual_seed(0)
    arguments = transformers.TrainingArguments(
        folder,
        use_cpu=True,
        max_steps=8,
        save_steps=4,
        logging_steps=2,
        learning_rate=0.01,
        per_device_train_batch_size=4,
        gradient_accumulation_steps=2,
        report_to="none",
        disable_tqdm=True,
    )
    rows = [{"input_ids": row, "labels": row} for row in TOKENS]
    return transformers.Trainer(language_model(name), arguments, train_dataset=rows)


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
