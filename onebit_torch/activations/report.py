"""The account of bytes that activation compression saved."""

from typing import NamedTuple


class LayerBytes(NamedTuple):
    original: int
    stored: int


class Report:
    """`layers` maps each module's name to its bytes. A shared tensor counts for its first user."""

    def __init__(self) -> None:
        self.layers: dict[str, LayerBytes] = {}
        self._seen: set[object] = set()
        self.has_saved = False  # any bytes, in any forward so far

    @property
    def original_bytes(self) -> int:
        """What autograd would have kept, without the weights."""
        return sum(layer.original for layer in self.layers.values())

    @property
    def stored_bytes(self) -> int:
        """What it keeps now, side information included."""
        return sum(layer.stored for layer in self.layers.values())

    def metrics(self) -> dict[str, float]:
        """Under the names by which loggers know them."""
        sizes = {"original_bytes": self.original_bytes, "stored_bytes": self.stored_bytes}
        return {f"activations/{name}": size for name, size in sizes.items()}

    def restart(self, module: str) -> None:
        """Forget a module that runs again, and its parts."""
        inside = [n for n in self.layers if not module or f"{n}.".startswith(f"{module}.")]
        for name in inside:
            del self.layers[name]
        if inside or not self.layers:
            self._seen.clear()

    def add(self, module: str, tensor: object, original: int, stored: int) -> None:
        before = self.layers.get(module, LayerBytes(0, 0))
        self.has_saved |= stored < original
        original *= tensor not in self._seen
        self._seen.add(tensor)
        self.layers[module] = LayerBytes(before.original + original, before.stored + stored)

    def __repr__(self) -> str:
        rows = {name or "(model)": sizes for name, sizes in self.layers.items()}
        rows["total"] = LayerBytes(self.original_bytes, self.stored_bytes)
        width = max(map(len, rows))
        lines = [f"{'layer':{width}} {'original':>14} {'stored':>14} {'saved':>14}"]
        lines += [f"{name:{width}} {a:14,} {b:14,} {a - b:14,}" for name, (a, b) in rows.items()]
        return "\n".join(lines if self.has_saved else [*lines, "Nothing has been compressed."])
