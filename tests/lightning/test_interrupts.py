"""The checkpoint that Lightning saves on an exception holds each row once."""

from unittest import mock

import pytest
import torch
from lightning.pytorch.callbacks import OnExceptionCheckpoint

from onebit_torch.lightning import EstimatorModule
from tests.estimators.harness import CASES, fed
from tests.lightning.helpers import loader, trainer

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
CASE = CASES["covariance"]


def stopped(folder, module, start=None):
    """Run a fit that raises MemoryError, and return its checkpoint."""
    fitting = trainer(folder)
    fitting.callbacks.append(OnExceptionCheckpoint(folder))
    with pytest.raises(MemoryError):
        fitting.fit(module, loader(CASE, 50, 10), ckpt_path=start, weights_only=True)
    return folder / "on_exception.ckpt"


def stopped_in_third_batch(folder, got_in):
    module = EstimatorModule(CASE.build())
    update = module.estimator.update

    def failing(x):
        is_third = module.estimator.n_samples == 20
        if got_in or not is_third:
            update(x)
        if is_third:
            raise MemoryError

    with mock.patch.object(module.estimator, "update", failing):
        return stopped(folder, module)


def assert_resumes_to_the_same_state(folder, checkpoint):
    module = EstimatorModule(CASE.build(seed=4))
    trainer(folder).fit(module, loader(CASE, 50, 10), ckpt_path=checkpoint, weights_only=True)
    unbroken = fed(CASE.build(), loader(CASE, 50, 10))
    torch.testing.assert_close(module.result.state_dict(), unbroken.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("got_in", [False, True])
def test_a_batch_counts_as_done_just_if_it_got_in(tmp_path, got_in):
    assert_resumes_to_the_same_state(tmp_path, stopped_in_third_batch(tmp_path, got_in))


def test_a_resume_that_is_stopped_as_it_starts_keeps_its_place(tmp_path):
    first = stopped_in_third_batch(tmp_path / "first", got_in=False)
    module = EstimatorModule(CASE.build())
    with mock.patch.object(module.tracker, "restore", side_effect=MemoryError):
        second = stopped(tmp_path / "second", module, first)
    assert_resumes_to_the_same_state(tmp_path, second)
