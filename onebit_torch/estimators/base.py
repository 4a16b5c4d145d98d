"""What every estimator shares: its state, merging, saving, and the account of bits spent."""

import math
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from onebit_torch.checks import require_finite, require_nonnegative
from onebit_torch.devices import destination, float64_home
from onebit_torch.quantize.keys import KeyStream
from onebit_torch.quantize.packet import Packet
from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.schemes.levels import SCALAR_SCHEMES

State = dict[str, Tensor]

STATE_VERSION = 1
_COUNTS = ("samples", "entries", "bytes")
_WEIGHTS = ("weight", "squared_weight")


class Estimator(nn.Module):
    """The base of the estimators. `decay` multiplies the weight of the past at each update.

    The sums are neither buffers nor parameters: casts and DDP's broadcasts leave them alone.
    """

    def __init__(self, decay: float | None, check_finite: bool) -> None:
        super().__init__()
        self.decay = 1.0 if decay is None else require_nonnegative(decay, "decay")
        if not 0 < self.decay <= 1:
            raise ValueError(f"decay must be above 0 and at most 1 (no decay), not {decay!r}.")
        self.check_finite = check_finite
        self._device: torch.device | None = None  # until moved, the first batch decides
        self._clear()

    def _clear(self) -> None:
        self._sums: State = {}
        self._counts = dict.fromkeys(_COUNTS, 0)
        self._weight = self._squared_weight = 0.0

    def reset(self) -> None:
        """Forget the data. The dither goes on with fresh keys."""
        self._clear()
        for quantizer in self._quantizers().values():
            quantizer.stream = quantizer.stream.without_rows()

    @property
    def n_samples(self) -> int:
        return self._counts["samples"]

    @property
    def bits_per_entry(self) -> float:
        """The size of the packets so far, everything counted, over the numbers in them."""
        return 8 * self._counts["bytes"] / max(self._counts["entries"], 1)

    @property
    def clipped_share(self) -> float:
        return float(self._sums.get("clipped", 0)) / max(self._counts["entries"], 1)

    def forward(self, *batch: Any) -> None:
        self.update(*batch)

    def update(self, *batch: Any) -> None:
        raise NotImplementedError

    def compute(self) -> Any:
        raise NotImplementedError

    def _empty_sums(self, like: State, device: torch.device) -> State:
        """Zero sums with the sizes that `like` implies. The shapes validate loaded state."""
        raise NotImplementedError

    def _merged_sums(self, other: "Estimator", theirs: State) -> State:
        raise NotImplementedError

    def _options(self) -> dict[str, Any]:
        """What two estimators must share for their sums to mean the same."""
        schemes = {name: (q.scheme, q.bits) for name, q in self._quantizers().items()}
        return {"type": type(self).__name__, "decay": self.decay, **schemes}

    def _quantizers(self) -> dict[str, Quantizer]:
        return {
            name: child for name, child in self._modules.items() if isinstance(child, Quantizer)
        }

    def _home(self, batch: Tensor | Packet) -> torch.device:
        return self._device or float64_home(batch.device)

    def _packets(self, *inputs: tuple[str, Quantizer, Tensor | Packet]) -> list[Packet]:
        """A packet for each (name, quantizer, batch). If one is refused, no quantizer advances."""
        streams = [quantizer.stream for _, quantizer, _ in inputs]
        try:
            packets = [self._packet(*item) for item in inputs]
            if len(packets) == 2 and packets[0]._key.tolist() == packets[1]._key.tolist():
                if isinstance(inputs[1][2], Packet):
                    raise ValueError(
                        "x and y were encoded with one dither, which would bias their products. "
                        "Give their quantizers different seeds."
                    )
                packets[1] = self._packet(*inputs[1])
        except BaseException:
            for (_, quantizer, _), stream in zip(inputs, streams, strict=True):
                quantizer.stream = stream
            raise
        return [packet.to(self._home(packets[0])) for packet in packets]

    def _packet(self, name: str, quantizer: Quantizer, batch: Tensor | Packet) -> Packet:
        packet = quantizer.encode(batch, check_finite=False) if isinstance(batch, Tensor) else batch
        if packet._side is None or packet._layout[2] != 1:
            raise ValueError(
                f"{name} must be encoded along its last dimension with one of the schemes "
                f"{SCALAR_SCHEMES}; got {packet!r}."
            )
        if self.check_finite and not packet._side.is_finite():
            if isinstance(batch, Tensor):
                require_finite(batch, name)
            raise ValueError(
                f"{name} was encoded from NaN, inf or overflowing values. Clean or rescale them."
            )
        return packet

    def _account(self, rows: int, packets: list[Packet]) -> None:
        self._device = self._sums["clipped"].device
        self._weight = self.decay * self._weight + rows
        self._squared_weight = self.decay**2 * self._squared_weight + rows
        self._counts["samples"] += rows
        for packet in packets:
            self._counts["entries"] += math.prod(packet.shape)
            self._counts["bytes"] += packet.nbytes
            self._sums["clipped"] = self._sums["clipped"] + packet._clipped

    def _require_data(self) -> None:
        if not self.n_samples:
            raise ValueError(f"This {type(self).__name__} has seen no data. Call update() first.")

    @property
    def _effective_samples(self) -> float:
        return self._weight**2 / self._squared_weight

    def merge(self, other: "Estimator") -> Self:
        """Add what `other` has seen to this estimator, and return it. `other` is unchanged."""
        if not isinstance(other, Estimator) or other is self:
            raise ValueError("merge() takes another estimator of the same kind.")
        ours = self._options()
        for name, value in other._options().items():
            if ours.get(name) != value:
                raise ValueError(
                    f"Cannot merge unlike estimators: {name} is {ours.get(name)} here and {value} "
                    "in the other. Build both with the same options."
                )
        if other.n_samples:
            device = self._device or other._device
            theirs = {name: value.to(device) for name, value in other._sums.items()}
            if self.n_samples:
                clipped = self._sums["clipped"] + theirs["clipped"]
                self._sums = {**self._merged_sums(other, theirs), "clipped": clipped}
            else:
                self._sums = {name: value.clone() for name, value in theirs.items()}
            self._device = device
            self._weight += other._weight
            self._squared_weight += other._squared_weight
            self._counts = {name: self._counts[name] + other._counts[name] for name in _COUNTS}
        return self

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        source = self._device or torch.device("cpu")
        if (target := destination(fn, source)) != source:
            self._device = target
            self._sums = {name: value.to(target) for name, value in self._sums.items()}
        super()._apply(fn, recurse)
        return self

    def _header(self) -> Tensor:
        options = repr(sorted(self._options().items())).encode()
        return torch.tensor([STATE_VERSION, *options], dtype=torch.uint8, device="cpu")

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        weights = [self._weight, self._squared_weight]
        destination[prefix + "format"] = self._header()
        destination[prefix + "counts"] = torch.tensor([*self._counts.values()], device="cpu")
        destination[prefix + "weights"] = torch.tensor(weights, dtype=torch.float64, device="cpu")
        # Copies, because updates write in place and a snapshot must stay one.
        destination.update({prefix + name: value.clone() for name, value in self._sums.items()})

    def _load_from_state_dict(
        self,
        state_dict: Mapping[str, Any],
        prefix: str,
        local_metadata: Any,
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        saved = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
        if not saved:
            missing_keys.append(prefix + "format")
            return
        try:
            sums, counts, weights = self._parse(saved)
        except (KeyError, IndexError, TypeError, AttributeError, RuntimeError) as error:
            raise ValueError(
                f"This is not a whole saved {type(self).__name__} ({error!r}). Load what its "
                "state_dict() returned."
            ) from error
        self._sums, self._counts = sums, counts
        self._weight, self._squared_weight = weights
        if sums:
            self._device = sums["clipped"].device

    def _parse(self, saved: State) -> tuple[State, dict[str, int], list[float]]:
        version, *options = saved.pop("format").tolist()
        if version != STATE_VERSION:
            raise ValueError(f"The saved state has version {version}. Upgrade onebit_torch.")
        if options != (ours := self._header().tolist()[1:]):
            raise ValueError(
                f"The state was saved with {bytes(options).decode(errors='replace')}, and this "
                f"estimator has {bytes(ours).decode()}. Build it with the same options."
            )
        for name in self._quantizers():
            KeyStream.load(saved.pop(f"{name}._extra_state"))
        counts = dict(zip(_COUNTS, saved.pop("counts").tolist(), strict=True))
        weights = saved.pop("weights").view(len(_WEIGHTS)).tolist()
        if not counts["samples"]:
            return {}, counts, weights
        for name, empty in self._empty_sums(saved, torch.device("meta")).items():
            if (saved[name].shape, saved[name].dtype) != (empty.shape, empty.dtype):
                raise TypeError(f"{name} has the wrong shape or dtype")
        device = self._device or saved["clipped"].device
        return {name: value.to(device, copy=True) for name, value in saved.items()}, counts, weights
