"""Stored fixtures of every format, and seeded fuzzing of the two parsers that are ours.

The fixtures are what a release wrote. Never regenerate them: add new ones for a new version.
"""

import json
import random
import shutil
import struct
import zlib
from contextlib import suppress
from pathlib import Path

import pytest
import safetensors.torch
import torch
from lightning import Trainer
from torch.nn.parallel import DistributedDataParallel

import onebit_torch as ob
from onebit_torch.cli.main import main
from tests.estimators.harness import answer
from tests.ranks import on_ranks

FIXTURES = Path(__file__).parent / "fixtures" / "v1"
SCHEMES = ["plain", "subtractive", "rotated", "lattice"]
V2 = FIXTURES.with_name("v2")
V3 = FIXTURES.with_name("v3")
V4 = FIXTURES.with_name("v4")
NEW_PACKETS = [V2 / f"{name}.packet" for name in ("columns1", "columns3", "columns8", "moments")]
PACKETS = [FIXTURES / f"{scheme}.packet" for scheme in SCHEMES] + NEW_PACKETS
ESTIMATORS = {
    "covariance": ob.Covariance,
    "regression": ob.SparseRegression,
    "sensing": ob.CompressedSensing,
    "completion": lambda: ob.MatrixCompletion((4, 3)),
}


@pytest.fixture(scope="module")
def expected():
    return safetensors.torch.load_file(FIXTURES / "expected.safetensors")


@pytest.mark.parametrize("scheme", SCHEMES)
def test_stored_packets_decode_as_they_did(expected, scheme):
    packet = ob.Packet.from_bytes((FIXTURES / f"{scheme}.packet").read_bytes())
    assert torch.equal(packet.decode(), expected[scheme])


def test_the_stored_packed_file_opens_whole(expected):
    data = ob.PackedDataset(FIXTURES / "rows.1bit")
    torch.testing.assert_close(data[:], (expected["rows"], torch.arange(40) % 7), rtol=0, atol=0)
    assert (data.names, data.label_names) == (["a", "b", "c"], ["y"])


@pytest.mark.parametrize("name", ESTIMATORS)
def test_stored_estimator_states_load_whole(name):
    estimator, state = (
        ESTIMATORS[name](),
        safetensors.torch.load_file(FIXTURES / f"{name}.safetensors"),
    )
    estimator.load_state_dict(state)
    again = estimator.state_dict()
    for key in set(state) - {"format"}:  # version 2 adds a dimension for several responses
        assert torch.equal(again[key].flatten(), state[key].flatten()), key
    estimator.compute()
    assert estimator.n_samples == 40
    width = len(state.get("mean", ()))
    rows = (torch.randn(60, width), torch.randn(60))[: 1 if name == "covariance" else 2]
    estimator.update(*(rows if width else (*torch.randint(3, (2, 60)), torch.randn(60))))
    estimator.compute()
    assert estimator.n_samples == 100


@pytest.mark.parametrize("name", ESTIMATORS)
def test_stored_states_with_waiting_rows_load_whole(name):
    estimator, state = ESTIMATORS[name](), safetensors.torch.load_file(V2 / f"{name}.safetensors")
    estimator.load_state_dict(state)
    torch.testing.assert_close(dict(estimator.state_dict()), state, rtol=0, atol=0)
    wanted = safetensors.torch.load_file(V2 / "expected.safetensors")[name]
    torch.testing.assert_close(answer(estimator), wanted, rtol=1e-4, atol=1e-5)
    assert estimator.n_samples == 140


@pytest.mark.parametrize("name", ["covariance", "regression", "sensing", "sums"])
def test_stored_states_of_version_3_load_whole(name):
    estimator = ESTIMATORS.get(name, ob.Covariance)()
    state = safetensors.torch.load_file(V3 / f"{name}.safetensors")
    estimator.load_state_dict(state)
    torch.testing.assert_close(dict(estimator.state_dict()), state, rtol=0, atol=0)
    wanted = safetensors.torch.load_file(V3 / "expected.safetensors")[name]
    torch.testing.assert_close(answer(estimator), wanted, rtol=1e-4, atol=1e-5)
    assert (estimator.n_samples, estimator.keeps_bits) == (140, name != "sums")


@pytest.mark.parametrize("keep", ["bits", "sums"])
@pytest.mark.parametrize("name", ["covariance", "regression", "sensing"])
def test_stored_states_of_version_4_load_whole(name, keep):
    estimator = ESTIMATORS[name]()
    state = safetensors.torch.load_file(V4 / f"{name}_{keep}.safetensors")
    estimator.load_state_dict(state)
    torch.testing.assert_close(dict(estimator.state_dict()), state, rtol=0, atol=0)
    wanted = safetensors.torch.load_file(V4 / "expected.safetensors")[f"{name}_{keep}"]
    torch.testing.assert_close(answer(estimator), wanted, rtol=1e-4, atol=1e-5)
    assert (estimator.n_samples, estimator.keeps_bits) == (140, keep == "bits")


def test_the_stored_fit_has_its_standard_errors():
    fit, wanted = (
        ob.load_fit(V2 / "regression.fit"),
        safetensors.torch.load_file(V2 / "expected.safetensors"),
    )
    assert torch.equal(fit.standard_errors, wanted["standard_errors"]) and fit.coef.shape == (3, 2)
    assert ob.load_fit(FIXTURES / "regression.fit").standard_errors is None


@pytest.mark.parametrize("path", NEW_PACKETS, ids=lambda path: path.stem)
def test_stored_packets_of_version_2_decode_as_they_did(path):
    wanted = safetensors.torch.load_file(V2 / "expected.safetensors")[path.stem]
    assert torch.equal(ob.Packet.from_bytes(path.read_bytes()).decode(), wanted)


def test_stored_fits_predict_as_they_did(expected):
    assert torch.equal(ob.load_fit(FIXTURES / "regression.fit").coef, expected["coef"])
    torch.testing.assert_close(ob.load_fit(FIXTURES / "completion.fit").dense(), expected["dense"])


def test_the_stored_checkpoint_of_the_command_resumes(tmp_path, capsys):
    shutil.copy(FIXTURES / "checkpoint.safetensors", tmp_path)
    assert main(["covariance", "--d", "9", "--n", "300", "--out", str(tmp_path)]) == 0
    assert "Resuming after 300 samples" in capsys.readouterr().out
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["samples"], summary["settings"]["scheme"]) == (300, "subtractive")


def damaged_copies(data):
    yield from (data[:length] for length in range(len(data)))
    yield data + b"\0"
    for at in range(len(data)):
        yield data[:at] + bytes([data[at] ^ (1 << at % 8)]) + data[at + 1 :]


@pytest.mark.parametrize("path", PACKETS, ids=lambda path: path.stem)
def test_every_cut_or_flipped_packet_is_refused(path):
    for data in damaged_copies(path.read_bytes()):
        with pytest.raises(ValueError, match="packet"):
            ob.Packet.from_bytes(data)


@pytest.mark.parametrize("name", ["calibrated", "basis"])
def test_stored_calibrated_rows_decode_as_they_did(name):
    wanted = safetensors.torch.load_file(V2 / "rows.safetensors")
    calibration = ob.Calibration.load(V2 / f"{name}.calibration")
    for form in ("row", "rows"):
        data = (V2 / f"{name}.{form}").read_bytes()
        packet = ob.Packet.from_bytes(data, calibration=calibration)
        torch.testing.assert_close(packet.decode(), wanted[f"{name}.{form}"])
        for broken in damaged_copies(data):
            with pytest.raises(ValueError, match="packet"):
                ob.Packet.from_bytes(broken, calibration=calibration)
    found = ob.PackedDataset(V2 / f"{name}.1bit")[:]
    torch.testing.assert_close(found, (wanted[f"{name}.1bit"], torch.arange(40) % 7))


@pytest.mark.parametrize("file", [FIXTURES / "rows.1bit", V2 / "calibrated.1bit"], ids=["v1", "v2"])
def test_every_cut_or_flipped_packed_file_is_refused(tmp_path, file):
    for number, data in enumerate(damaged_copies(file.read_bytes())):
        (path := tmp_path / f"{number}.1bit").write_bytes(data)
        with pytest.raises(ValueError, match=f"{number}.1bit is damaged"):
            ob.PackedDataset(path)[:]


def fuzz_packets(rounds, seed=0):
    """Mutations with a valid checksum decode to the shape they claim, or raise ValueError."""
    chance, accepted = random.Random(seed), 0
    bodies = [path.read_bytes()[:-4] for path in PACKETS]
    for _ in range(rounds):
        body = bytearray(chance.choice(bodies))
        for _ in range(chance.randint(1, 3)):
            body[chance.randrange(5, 44)] = chance.choice(
                [0, 1, 2, 3, 4, 127, 129, 132, 255, chance.randrange(256)]
            )
        with suppress(ValueError):
            packet = ob.Packet.from_bytes(bytes(body) + struct.pack("<I", zlib.crc32(body)))
            accepted += 1
            assert packet.decode().shape == packet.shape
    return accepted


def fuzz_indexes(folder, rounds, file, seed=0):
    chance, data, refused = random.Random(seed), file.read_bytes(), 0
    start = len(data) - 12 - struct.unpack("<I", data[-12:-8])[0]
    values = [
        None,
        -1,
        0,
        1,
        40,
        2**70,
        1.5,
        True,
        "int8",
        "O",
        [],
        [0],
        [3],
        [2**40],
        ["a"],
        {},
        [[1]],
    ]
    for _ in range(rounds):
        index = json.loads(data[start:-12])
        for target in chance.choices([index, index["chunks"][0]], k=chance.randint(1, 2)):
            target[chance.choice(sorted(target))] = chance.choice(values)
        text = json.dumps(index).encode()
        (folder / "fuzz.1bit").unlink(missing_ok=True)
        (folder / "fuzz.1bit").write_bytes(
            data[:start] + text + struct.pack("<II", len(text), zlib.crc32(text)) + b"OB1F"
        )
        try:
            assert len(ob.PackedDataset(folder / "fuzz.1bit")[:][0]) == 40
        except ValueError:
            refused += 1
    return refused


def test_fuzzed_packets_never_crash():
    assert 0 < fuzz_packets(3000) < 3000


@pytest.mark.parametrize("file", [FIXTURES / "rows.1bit", V2 / "basis.1bit"], ids=["v1", "v2"])
def test_fuzzed_indexes_never_crash(tmp_path, file):
    assert 500 < fuzz_indexes(tmp_path, 1000, file) < 1000


def test_a_damaged_fit_is_named(tmp_path):
    data = (FIXTURES / "regression.fit").read_bytes()
    for broken in (data[:-3], data[:-1] + bytes([data[-1] ^ 1]), b""):
        (tmp_path / "fit").write_bytes(broken)
        with pytest.raises(ValueError, match="damaged"):
            ob.load_fit(tmp_path / "fit")


def restore_gradient_state(rank):
    state = ob.distributed.compress_gradients(DistributedDataParallel(torch.nn.Linear(3, 2)))
    stored = safetensors.torch.load_file(FIXTURES / "gradients.safetensors")
    state.load_state_dict(stored)
    torch.testing.assert_close(state.state_dict(), stored, rtol=0, atol=0)
    assert state.steps == 2


def test_the_stored_gradient_state_loads_whole():
    on_ranks(1, restore_gradient_state)


def test_the_entries_of_lightning_checkpoints_load():
    ranks = [safetensors.torch.load_file(FIXTURES / "covariance.safetensors")]
    module, feed = (
        ob.lightning.EstimatorModule(ob.Covariance()),
        ob.lightning.FeedEstimator(ob.Covariance(), ""),
    )
    module.trainer = Trainer(accelerator="cpu", logger=False)
    module.on_load_checkpoint({"onebit_estimator": {"version": 1, "ranks": ranks, "batches": [1]}})
    module.on_train_start()
    feed.load_state_dict({"version": 1, "ranks": ranks})
    feed.on_train_start(module.trainer, module)
    assert module.estimator.n_samples == feed.result.n_samples == 40


@pytest.mark.parametrize("name", ["levels1", "levels8", "levels_float64"])
def test_stored_levels_decode_as_they_did(name):
    expected = safetensors.torch.load_file(V3 / "levels_expected.safetensors")
    matrix = ob.PackedMatrix(V3 / f"{name}.1bit")
    assert torch.equal(matrix.to_dense(), expected[name])
    assert torch.equal(matrix.labels, torch.arange(len(matrix)))


@pytest.mark.parametrize("name", ["ElasticNet", "Logistic", "Ridge", "PCA"])
def test_stored_models_predict_as_they_did(name):
    expected = safetensors.torch.load_file(V3 / "levels_expected.safetensors")
    model = ob.models.load(FIXTURES / f"{name}.model")
    method = {"Logistic": "predict_proba", "PCA": "transform"}.get(name, "predict")
    found = getattr(model, method)(expected["levels8"][:5])
    torch.testing.assert_close(torch.from_numpy(found), expected[name])
