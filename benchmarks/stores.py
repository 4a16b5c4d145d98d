"""Packed files of activations and embeddings, beside faiss's quantizers."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader, RandomSampler

import onebit_torch as ob
from benchmarks.measure import Setup, in_new_process, median_seconds, peak_megabytes, table

_ROWS, _TRAINING_ROWS = 12_288, 4096  # every method learns from the first rows, and is scored after
_LENGTH, _SPLICED = 128, 16  # tokens in a sequence; sequences whose loss is measured
_OPQ_ROUNDS = 10  # its default of 50 takes five times as long, for about 2% less error
_QUERIES = 500
_NEIGHBOURS = 10


class Stored(NamedTuple):
    decoded: Tensor
    bits: float  # a value, without the basis or the codebooks
    shared_bytes: int
    seconds: float
    read: Callable[[], object]  # every row once, in shuffled batches of 256


def _packed(basis: bool, x: Tensor, folder: Path) -> Stored:
    path = folder / f"{basis}.1bit"
    started = time.perf_counter()
    with ob.PackedWriter(path, basis=basis, seed=0) as writer:
        writer.write(x)
    seconds = time.perf_counter() - started
    data = ob.PackedDataset(path)
    rows = sum(packet.nbytes for packet, _ in data.packets())
    loader = DataLoader(data, 256, shuffle=True)
    size = path.stat().st_size
    return Stored(
        data[:], 8 * rows / x.numel(), size - rows, seconds, lambda: sum(map(len, loader))
    )


def _faiss(kind: str, x: Tensor, folder: Path) -> Stored:
    import faiss

    width = x.shape[1]
    started = time.perf_counter()
    product = f"PQ{width // 8}x8np"
    recipes = {"PQ": product, "OPQ": f"OPQ{width // 8},{product}", "RaBitQ": "RR,RaBitQ"}
    index: Any = faiss.index_factory(width, recipes[kind])
    if kind == "OPQ":
        rotation: Any = faiss.downcast_VectorTransform(index.chain.at(0))
        rotation.niter = _OPQ_ROUNDS
    index.train(x[:_TRAINING_ROWS].numpy())
    codes = index.sa_encode(x.numpy())
    seconds = time.perf_counter() - started
    shared = len(faiss.serialize_index(index))

    def read() -> object:
        return [
            len(index.sa_decode(codes[rows.numpy()])) for rows in torch.randperm(len(x)).split(256)
        ]

    bits = 8 * codes.nbytes / x.numel()
    return Stored(torch.from_numpy(index.sa_decode(codes)), bits, shared, seconds, read)


_METHODS = {
    "ours": partial(_packed, False),
    "ours with a basis": partial(_packed, True),
    **{f"faiss {kind}": partial(_faiss, kind) for kind in ("PQ", "OPQ", "RaBitQ")},
}
Case = tuple[
    Tensor, Tensor, Callable[[Tensor], str]
]  # the rows, which are scored, and a use of them


def _activations(text: str) -> Case:
    from transformers import AutoModelForCausalLM, AutoTokenizer

    name = "distilbert/distilgpt2"
    model: Any = AutoModelForCausalLM.from_pretrained(name).eval()
    tokens = AutoTokenizer.from_pretrained(name)(text[: 8 * _ROWS], verbose=False).input_ids
    ids = torch.tensor(tokens[:_ROWS]).view(-1, _LENGTH)
    states = [
        model.transformer(b, output_hidden_states=True).hidden_states[3] for b in ids.split(8)
    ]
    x = torch.cat(states).flatten(0, 1)

    def loss(rows: Tensor) -> float:
        spliced = rows.view(*ids.shape, -1)[-_SPLICED:]
        with model.transformer.h[3].register_forward_pre_hook(lambda _, a: (spliced, *a[1:])):
            return float(model(ids[-_SPLICED:], labels=ids[-_SPLICED:]).loss)

    exact = loss(x)
    places = torch.arange(len(x))
    scored = (places >= _TRAINING_ROWS) & (places % _LENGTH > 0)
    return x, scored, lambda decoded: f"loss {loss(decoded) / exact - 1:+.1%}"


def _embeddings(text: str) -> Case:
    from transformers import AutoModel, AutoTokenizer

    name = "sentence-transformers/all-MiniLM-L6-v2"
    model = AutoModel.from_pretrained(name).eval()
    tokenizer = AutoTokenizer.from_pretrained(name)
    lines = list(dict.fromkeys(line for line in text.splitlines() if 30 < len(line) < 60))
    means = []
    for start in range(0, _ROWS + _QUERIES, 256):
        batch = tokenizer(lines[start : start + 256], padding=True, return_tensors="pt")
        means.append((model(**batch).last_hidden_state * batch.attention_mask.unsqueeze(2)).sum(1))
    unit = torch.nn.functional.normalize(torch.cat(means))
    x = unit[:_ROWS]
    queries = unit[_ROWS:][:_QUERIES]

    def nearest(rows: Tensor) -> Tensor:
        return (queries @ rows[_TRAINING_ROWS:].T).topk(_NEIGHBOURS).indices

    def recall(decoded: Tensor) -> str:
        found = nearest(decoded).unsqueeze(1) == nearest(x).unsqueeze(2)
        return f"recall {found.any(2).float().mean():.2f}"

    return x, torch.arange(len(x)) >= _TRAINING_ROWS, recall


def _by_whole_batches(folder: Path) -> float:
    """Return the shuffled rows of 768 a second, when the sampler asks for 256 at once."""
    with ob.PackedWriter(folder / "batches.1bit") as writer:
        writer.write(torch.randn(_ROWS, 768))
    data = ob.PackedDataset(folder / "batches.1bit")
    loader = DataLoader(data, None, sampler=BatchSampler(RandomSampler(data), 256, False))
    return _ROWS / median_seconds({"": lambda: sum(map(len, loader))}, 9)[""]


def _peaks(folder: Path) -> list[float]:
    """After packing and reading 20,000 rows of 768, and after ten times as many."""
    peaks = []
    for batches in (20, 200):
        with ob.PackedWriter(folder / "long.1bit") as writer:
            for _ in range(batches):
                writer.write(torch.randn(1000, 768))
        for _ in DataLoader(ob.PackedDataset(folder / "long.1bit"), 256, shuffle=True):
            pass
        peaks.append(peak_megabytes())
    return peaks


@torch.no_grad()
def run(setup: Setup) -> str:
    text = (setup.data / "shakespeare.txt").read_text()[1_000_000:]
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        _packed(False, torch.randn(64, 64), Path(folder))  # loads the kernels
        for name, case in (("distilgpt2", _activations), ("MiniLM", _embeddings)):
            x, scored, use = case(text)
            for method, store in _METHODS.items():
                stored = store(x, Path(folder))
                reading = median_seconds({method: stored.read}, 9)[method]
                error = (stored.decoded - x)[scored].square().mean() / x[scored].var(0).mean()
                size = f"{stored.bits:.2f} + {stored.shared_bytes / 1e3:,.0f} kB"
                speed = f"{stored.seconds:.1f} s", f"{len(x) / reading:,.0f}"
                rows.append([name, method, size, f"{error:.3f}", use(stored.decoded), *speed])
        batched = _by_whole_batches(Path(folder))
        short, long = in_new_process(_peaks, Path(folder))
    header = "rows | method | bits a value + shared | error | in use | packing | rows read a second"
    memory = f"The process peaks at {short:,.0f} MB on 20,000 rows of 768, and {long:,.0f} MB"
    speed_note = f"With a batch sampler, we read {batched:,.0f} rows of 768 a second."
    return f"{table(header, rows)}\n\n{speed_note}\n{memory} on 200,000."
