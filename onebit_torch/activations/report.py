"""The report of how many bytes activation compression saved."""

from typing import NamedTuple


class LayerBytes(NamedTuple):
    """The bytes that one module keeps for backward, without and with compression."""

    original: int
    stored: int


class Report:
    """The bytes that a model keeps for backward, without and with compression.

    `layers` maps each module's name to its bytes. A shared tensor counts for its first user.
    """

    def __init__(self) -> None:
        self.layers: dict[str, LayerBytes] = {}
        self._seen: set[object] = set()
        self.has_saved = False  # whether any tensor so far was stored in fewer bytes

    @property
    def original_bytes(self) -> int:
        """The bytes that autograd would have kept, without the weights."""
        return sum(layer.original for layer in self.layers.values())

    @property
    def stored_bytes(self) -> int:
        """The bytes that autograd keeps now, side information included."""
        return sum(layer.stored for layer in self.layers.values())

    def metrics(self) -> dict[str, float]:
        """Return the two totals, under the names by which they are logged."""
        sizes = {"original_bytes": self.original_bytes, "stored_bytes": self.stored_bytes}
        return {f"activations/{name}": size for name, size in sizes.items()}

    def restart(self, module: str) -> None:
        """Forget the bytes of a module that runs again, and of its parts. "" is the whole model."""
        prefix = f"{module}." if module else ""
        inside = [name for name in self.layers if f"{name}.".startswith(prefix)]
        for name in inside:
            del self.layers[name]
        if inside or not self.layers:
            self._seen.clear()

    def add(self, module: str, tensor: object, original: int, stored: int) -> None:
        """Add a tensor's bytes to a module's. `tensor` is a key, whose `original` counts once."""
        if stored < original:
            self.has_saved = True
        if tensor in self._seen:
            original = 0
        self._seen.add(tensor)
        before = self.layers.get(module, LayerBytes(0, 0))
        self.layers[module] = LayerBytes(before.original + original, before.stored + stored)

    def __repr__(self) -> str:
        rows = {name or "(model)": sizes for name, sizes in self.layers.items()}
        rows["total"] = LayerBytes(self.original_bytes, self.stored_bytes)
        width = max(map(len, rows))
        lines = [f"{'layer':{width}} {'original':>14} {'stored':>14} {'saved':>14}"]
        for name, (original, stored) in rows.items():
            lines.append(f"{name:{width}} {original:14,} {stored:14,} {original - stored:14,}")
        if not self.has_saved:
            lines.append("Nothing has been compressed.")
        return "\n".join(lines)
