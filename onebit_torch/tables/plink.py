"""PLINK's binary genotypes, through bed-reader: a row is a sample, and a column a variant."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from onebit_torch.tables.sources import Batch, Source, batch_rows, by_row_number, require_width

MAGIC = b"\x6c\x1b"
MISSING = -9.0


def missing_phenotypes(phenotypes: np.ndarray) -> list[float]:
    """Return the numbers that mark a missing phenotype: -9, and among cases and controls 0."""
    seen = set(phenotypes[np.isfinite(phenotypes)].tolist()) - {MISSING}
    is_case_control = 2 in seen and seen <= {0, 1, 2}
    return [MISSING, 0.0] if is_case_control else [MISSING]


def _as_number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan


def _variant_names(bed: Any) -> list[str]:
    """Name each variant with its counted allele, in which cohorts often differ, as a .raw does."""
    parts = zip(bed.sid, bed.chromosome, bed.bp_position, bed.allele_1, strict=True)
    return [
        f"{chromosome}:{place}_{allele}" if name == "." else f"{name}_{allele}"
        for name, chromosome, place, allele in parts
    ]


class BedSource(Source):
    """The counts of each variant's first allele, and then the PHENOTYPE of the .fam file."""

    needs_parsing = False

    def __init__(self, path: Path) -> None:
        super().__init__()
        try:
            from bed_reader import open_bed
        except ImportError:
            raise ValueError(
                "A PLINK .bed file is read by bed-reader. Run `pip install bed-reader`."
            ) from None
        for suffix in (".bim", ".fam"):
            if not path.with_suffix(suffix).is_file():
                raise ValueError(
                    f"It is a PLINK .bed file, and needs {path.with_suffix(suffix).name} beside "
                    "it. Keep the three files together, outside any pipe or archive."
                )
        try:
            self._bed = open_bed(path.resolve())  # a path, which is never taken for an address
            self.names = [*_variant_names(self._bed), "PHENOTYPE"]
            self._phenotypes = np.array([_as_number(text) for text in self._bed.pheno])
        except (ValueError, IndexError, AssertionError) as error:
            raise ValueError(
                f"It, or its .bim or .fam, is damaged ({error}). Restore it."
            ) from None
        require_width(len(self.names))
        self._phenotypes[np.isin(self._phenotypes, missing_phenotypes(self._phenotypes))] = np.nan
        self.kinds = ["number"] * len(self.names)
        self.target = len(self.names) - 1
        self.roles = {self.target: "phenotype"}

    def batches(self, numbers: Sequence[int], texts: Sequence[int] = ()) -> Iterator[Batch]:
        size = batch_rows(len(self.names))
        wanted = np.array(numbers, np.int64)
        for start in range(0, len(self._phenotypes), size):
            rows = slice(start, start + size)
            try:
                genotypes = self._bed.read(np.s_[rows, :], "float32", "C")
            except ValueError as error:
                raise ValueError(f"It does not match its .bim and .fam ({error}).") from None
            whole = np.column_stack([genotypes, self._phenotypes[rows]])
            values = whole.take(wanted, 1)
            typed = [pa.array(whole[:, index]) for index in texts]
            yield Batch(values, typed, values.item, by_row_number(start))
