"""Options, and results kept one file a run so that an experiment resumes where it stopped."""

import hashlib
import json
import sys
from pathlib import Path
from typing import Any, TypeVar

from jsonargparse import auto_cli

from onebit_torch.storage import write_bytes

Options = TypeVar("Options")
CONFIGS = Path(__file__).parents[1] / "configs"


def parse(options: type[Options], arguments: list[str] | None, config: Path) -> Options:
    """A dataclass of options from flags and a YAML file: `config`, unless --config names one."""
    arguments = sys.argv[1:] if arguments is None else arguments
    if not any(argument.startswith("--config") for argument in arguments):
        arguments = ["--config", str(config), *arguments]
    parsed: Options = auto_cli(options, args=arguments, as_positional=False)
    return parsed


class Ledger:
    """Results by the settings that produced them, so that a changed setting is run again."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder) / "results"
        self.folder.mkdir(parents=True, exist_ok=True)

    def _path(self, settings: Any) -> Path:
        return self.folder / f"{hashlib.sha256(repr(settings).encode()).hexdigest()[:20]}.json"

    def __contains__(self, settings: Any) -> bool:
        return self._path(settings).exists()

    def __getitem__(self, settings: Any) -> Any:
        return json.loads(self._path(settings).read_text())

    def __setitem__(self, settings: Any, result: Any) -> None:
        write_bytes(self._path(settings), json.dumps(result).encode())
