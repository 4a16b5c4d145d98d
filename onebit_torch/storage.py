"""Files that are replaced whole or not at all, and tensors stored without pickle."""

import json
import os
import secrets
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import safetensors.torch
import torch
from torch import Tensor

PathLike = str | os.PathLike[str]
_VERSIONS = {
    "fit": 2,
    "checkpoint": 1,
    "model": 1,
}  # the newest of each kind; all earlier ones are read
_READERS = {"fit": "load_fit", "model": "models.load"}
_LONGEST_DETAILS = 99_000_000  # bytes, once escaped; safetensors reads no header over 10⁸


@contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """Yield a file that takes the place of `path` once the block has ended without an error."""
    target = Path(path)
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_bytes(path: PathLike, data: bytes) -> None:
    with replacing(path) as file:
        file.write(data)


def _checksum(tensors: dict[str, Tensor], details: str) -> str:
    crc = zlib.crc32(details.encode())
    for name, tensor in sorted(tensors.items()):
        crc = zlib.crc32(f"{name}{tensor.dtype}{tuple(tensor.shape)}".encode(), crc)
        if tensor.numel():
            crc = zlib.crc32(tensor.reshape(-1).view(torch.uint8).numpy().data, crc)
    return str(crc)


def save_tensors(path: PathLike, kind: str, tensors: dict[str, Tensor], details: Any) -> None:
    """Write a safetensors file, with JSON `details`, a version and a checksum as its metadata."""
    tensors = {
        name: tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
        for name, tensor in tensors.items()
    }
    text = json.dumps(details)
    if len(text) + text.count('"') + text.count("\\") > _LONGEST_DETAILS:
        raise ValueError(f"The names are too long to store in {path}. Shorten them, or use fewer.")
    metadata = {"kind": kind, "version": str(_VERSIONS[kind]), "details": text}
    metadata["crc32"] = _checksum(tensors, text)
    write_bytes(path, safetensors.torch.save(tensors, metadata))


def kind_of(path: PathLike) -> str | None:
    """Return what a saved file says that it is, or None."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            return (file.metadata() or {}).get("kind")
    except safetensors.SafetensorError:
        return None


def load_tensors(path: PathLike, kind: str) -> tuple[dict[str, Tensor], Any]:
    """Return the tensors and details that `save_tensors` wrote. Damage raises ValueError."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            names = file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is damaged, or is not a saved {kind} ({error}).") from None
    if metadata.get("kind") != kind:
        reader = _READERS.get(metadata.get("kind", ""))
        remedy = f" Read it with {reader}." if reader else ""
        raise ValueError(f"{path} is not a {kind} saved by onebit_torch.{remedy}")
    if metadata.get("version") not in [str(known + 1) for known in range(_VERSIONS[kind])]:
        raise ValueError(
            f"{path} has format version {metadata.get('version')}. Upgrade onebit_torch."
        )
    if metadata.get("crc32") != _checksum(tensors, metadata.get("details", "")):
        raise ValueError(f"{path} is damaged: its checksum fails. Restore it, or make it again.")
    return tensors, json.loads(metadata["details"])
