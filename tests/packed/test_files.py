import copy
import os
import pickle

import pytest
import torch
from torch.utils.data import DataLoader, DistributedSampler

import onebit_torch as ob
from tests.estimators.harness import CASES


def written(path, x, labels=None, quantizer=None, size=1000):
    with ob.PackedWriter(path, quantizer or ob.Quantizer(seed=0)) as writer:
        for start in range(0, len(x), size):
            writer.write(
                x[start : start + size], None if labels is None else labels[start : start + size]
            )
    return path


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    return written(
        tmp_path_factory.mktemp("packed") / "a.1bit",
        torch.randn(9000, 3, 5, 13),
        torch.arange(9000),
    )


def test_the_file_is_28_times_smaller_and_reads_as_its_packets(images):
    data = ob.PackedDataset(images)
    whole = torch.cat([packet.decode() for packet, _ in data.packets()]).view(9000, 3, 5, 13)
    rows = torch.randperm(9000)[:300]
    assert 4 * whole.numel() / images.stat().st_size >= 28
    torch.testing.assert_close(data[rows], (whole[rows], rows), rtol=0, atol=0)
    torch.testing.assert_close(data[-1], (whole[-1], torch.tensor(8999)), rtol=0, atol=0)
    with pytest.raises(IndexError):
        data[9000]


@pytest.mark.parametrize("context", ["fork", "forkserver"])
def test_workers_and_distributed_samplers_see_each_row_once(images, context):
    data, seen = ob.PackedDataset(images), []
    for rank in range(2):
        sampler = DistributedSampler(data, 2, rank)
        for x, labels in DataLoader(
            data,
            1500,
            sampler=sampler,
            num_workers=2 - rank,
            multiprocessing_context=context,
            timeout=120,
        ):
            assert torch.equal(x, data[labels][0])
            seen += labels.tolist()
    assert sorted(seen) == list(range(9000))


@pytest.mark.parametrize(
    "labels", [[2**62 + 1, -3], [0.1, float("nan")], [-0.0, 1.0], [True, False], [[1.5, 2], [3, 4]]]
)
def test_labels_are_exact(tmp_path, labels):
    labels = torch.tensor(labels)
    found = ob.PackedDataset(written(tmp_path / "a.1bit", torch.randn(2, 3), labels))[:][1]
    assert found.dtype == labels.dtype and found.numpy().tobytes() == labels.numpy().tobytes()


def test_the_file_does_not_depend_on_the_batches_written(tmp_path):
    x = torch.randn(5000, 4)
    assert (
        written(tmp_path / "a", x, size=7).read_bytes()
        == written(tmp_path / "b", x, size=5000).read_bytes()
    )


def test_an_interrupted_write_leaves_the_old_file_whole(tmp_path):
    old = written(tmp_path / "a.1bit", torch.randn(10, 3)).read_bytes()
    with pytest.raises(KeyboardInterrupt), ob.PackedWriter(tmp_path / "a.1bit") as writer:
        writer.write(torch.randn(5000, 3))
        raise KeyboardInterrupt
    with pytest.raises(ValueError, match="No rows"), ob.PackedWriter(tmp_path / "a.1bit"):
        pass
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [old]


def test_a_refused_batch_changes_nothing(tmp_path):
    with ob.PackedWriter(tmp_path / "a.1bit") as writer:
        writer.write(torch.randn(4, 3))
        for batch in (
            [torch.randn(4, 2)],
            [torch.randn(4, 3) / 0],
            [torch.randn(4, 3), torch.ones(4)],
        ):
            with pytest.raises(ValueError):
                writer.write(*batch)
    assert len(ob.PackedDataset(tmp_path / "a.1bit")) == 4


@pytest.mark.parametrize("name", ["covariance", "regression", "completion"])
def test_estimators_read_the_file_directly(tmp_path, name):
    case = CASES[name]
    batch = case.batches(n=6000, size=6000)[0]
    parts = (batch[2], torch.stack(batch[:2], 1)) if name == "completion" else batch
    estimator = ob.PackedDataset(written(tmp_path / "a.1bit", *parts)).feed(case.build())
    assert estimator.n_samples == 6000 and case.error(estimator) < case.tolerance


@pytest.mark.parametrize(
    "options",
    [{}, {"scale": 3.5, "center": 0}, {"bits": 2, "scheme": "plain", "scale": 3.0, "center": 0}],
    ids=str,
)
def test_sgd_finds_the_coefficients_only_with_the_corrected_loss(tmp_path, options):
    x, truth = torch.randn(100_000, 3), torch.tensor([1.0, -2.0, 0.0])
    data = ob.PackedDataset(
        written(tmp_path / "a.1bit", x, x @ truth, ob.Quantizer(**options), 50_000), noise=True
    )
    weights = torch.zeros(2, 3, requires_grad=True)
    for step in range(200):
        decoded, y, noise = data[step % 20 :: 20]
        corrected = ob.corrected_mse(decoded @ weights[0], y, weights[0], noise)
        (slope,) = torch.autograd.grad(
            corrected + (decoded @ weights[1] - y).square().mean(), weights
        )
        weights.data -= slope / (10 + step)
    errors = (weights - truth).norm(dim=1)
    assert errors[0] < 0.2 and errors[1] > 1


class Scaled(ob.PackedDataset):
    def __init__(self, path, divisor):
        super().__init__(path)
        self.divisor = divisor

    def __getitem__(self, index):
        return super().__getitem__(index) / self.divisor


@pytest.mark.parametrize("context", [None, "fork", "forkserver"])
@pytest.mark.parametrize("change", ["replaced", "removed", "folder left"])
def test_a_subclass_and_its_workers_read_the_file_that_was_opened(
    tmp_path, monkeypatch, context, change
):
    monkeypatch.chdir(tmp_path)
    data = Scaled(written("a.1bit", torch.full((8, 4), 255.0)), 255)
    if change == "replaced":
        written("a.1bit", torch.zeros(8, 4))
    else:
        os.remove("a.1bit") if change == "removed" else monkeypatch.chdir(tmp_path.parent)
    workers = {"num_workers": 1, "multiprocessing_context": context, "timeout": 120}
    (batch,) = DataLoader(data, 8, **workers if context else {})
    assert batch.eq(1).all() and copy.deepcopy(data).divisor == 255


def test_a_copy_that_cannot_reach_its_file_says_so(tmp_path):
    data = ob.PackedDataset(written(tmp_path / "a.1bit", torch.ones(8, 4)))
    pickled = pickle.dumps(data)
    del data
    written(tmp_path / "a.1bit", torch.zeros(8, 4))
    with pytest.raises(ValueError, match="replaced or removed"):
        pickle.loads(pickled)


def by_default(path, x, labels=None, **options):
    with ob.PackedWriter(path, **options) as writer:
        writer.write(x, labels)
    return ob.PackedDataset(path), writer


def low_rank(rows, width=256):
    return torch.randn(rows, 8) @ torch.randn(8, width) + 0.3 * torch.randn(rows, width)


@pytest.mark.parametrize("basis", [False, True])
def test_every_row_is_equally_good_and_reads_alone(tmp_path, device, basis):
    x = low_rank(9000)
    x[::100] *= 30
    data, writer = by_default(tmp_path / "a.1bit", x, torch.arange(9000), basis=basis)
    whole, rows = (
        torch.cat([packet.decode() for packet, _ in data.packets()]),
        torch.randperm(9000)[:99],
    )
    found = ob.PackedDataset(tmp_path / "a.1bit", device=device)[rows]
    assert found[0].device == device
    torch.testing.assert_close([t.cpu() for t in found], [whole[rows], rows], rtol=1e-4, atol=1e-3)
    assert ((whole - x).square().sum(1) / x.square().sum(1)).quantile(0.99) < (
        0.06 if basis else 0.9
    )
    assert writer.relative_error == pytest.approx(
        float((whole - x).square().mean() / x.var(0).mean()), rel=1e-3
    )
    assert sum(packet.nbytes for packet, _ in data.packets()) * 8 / x.numel() < 1.1


def test_the_reported_error_counts_the_variance_between_chunks(tmp_path):
    x = torch.randn(9000, 16) + torch.linspace(0, 10, 9000).unsqueeze(1)
    data, writer = by_default(tmp_path / "a.1bit", x)
    error = (data[:] - x).square().mean() / x.var(0).mean()
    assert writer.relative_error == pytest.approx(float(error), rel=1e-3)


def test_the_corrected_loss_is_the_mean_over_the_outputs():
    weight, noise = torch.tensor([[1.0, 2.0], [0.0, 3.0]]), torch.tensor([[0.5, 1.0], [1.5, 3.0]])
    loss = ob.corrected_mse(torch.full((2, 2), 4.0), torch.zeros(2, 2), weight, noise)
    assert loss == 16 - ((1 + 2 * 4) + 2 * 9) / 2


def test_the_default_file_is_unbiased_for_estimators_and_the_corrected_loss(tmp_path):
    x = torch.randn(100_000, 16) + torch.randn(100_000, 1)
    truth = torch.ones(16)  # along the common factor, where noise orthogonal to a row would show
    data, _ = by_default(tmp_path / "a.1bit", x, x @ truth)
    assert (data.feed(ob.Covariance()).compute() - x.T.cov()).mean().abs() < 0.008
    decoded, y, noise = ob.PackedDataset(tmp_path / "a.1bit", noise=True)[:]
    size = torch.ones((), requires_grad=True)
    losses = [
        ob.corrected_mse(decoded @ (size * truth), y, size * truth, n) for n in (noise, 0 * noise)
    ]
    corrected, plain = (torch.autograd.grad(loss, size)[0] / (2 * y.var()) for loss in losses)
    assert corrected.abs() < 0.004 and plain > 0.04


def test_a_basis_refuses_what_would_be_biased(tmp_path):
    data, _ = by_default(tmp_path / "a.1bit", low_rank(100, 20), basis=True)
    for call in (
        lambda: data.feed(ob.Covariance()),
        lambda: ob.PackedDataset(tmp_path / "a.1bit", noise=True),
    ):
        with pytest.raises(ValueError, match="without the basis"):
            call()
    with pytest.raises(ValueError, match="Leave the quantizer out"):
        ob.PackedWriter(tmp_path / "b.1bit", ob.Quantizer(), basis=True)


@pytest.mark.parametrize("basis", [False, True])
def test_a_sorted_file_is_calibrated_again_and_an_even_one_is_not(tmp_path, basis):
    first, second = low_rank(8192, 64), 20 + 3 * low_rank(8192, 64)
    for name, x, count in (("even", first, 1), ("sorted", torch.cat([first, second]), 2)):
        data, _ = by_default(tmp_path / name, x, basis=basis)
        assert len({p.contents.scheme.calibration.fingerprint for p, _ in data.packets()}) == count
    assert (data[8192:] - second).square().mean() < (0.05 if basis else 0.6) * second.var(0).mean()
    given = ob.Quantizer(calibration=ob.Calibration.fit(first, basis))
    with pytest.warns(UserWarning, match="unlike the calibration"):
        written(tmp_path / "given", second, quantizer=given)


def test_a_folder_of_files_is_one_data_set(tmp_path):
    x = low_rank(33, 20)
    for rank, rows in enumerate(torch.arange(33).split(3)):
        by_default(tmp_path / f"rank{rank}.1bit", x[rows], rows, bits=8)
    data, order = ob.PackedDataset(tmp_path), torch.randperm(33)
    torch.testing.assert_close(data[order], (x[order], order), rtol=0, atol=0.2)
    assert data.feed(ob.Covariance()).n_samples == len(data) == 33
    with ob.PackedWriter(tmp_path / "late.1bit") as writer:
        writer.write(x[:, :5])
        with pytest.warns(UserWarning, match="unfinished"):
            ob.PackedDataset(tmp_path)
    with pytest.raises(ValueError, match="other shapes"):
        ob.PackedDataset(tmp_path)
