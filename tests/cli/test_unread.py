"""A format that is not read is refused in one line, with its name and a converter."""

import gzip
import io
import json
import pickle
import sqlite3
import tarfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io
import scipy.sparse

from onebit_torch.tables.dialect import Hints
from onebit_torch.tables.table import Table
from tests.cli.helpers import assert_fails_in_one_line

FRAME = pd.DataFrame({"a": [1.5, 2, 4], "b": [3, 1, 2.5]})
VCF = (
    b"#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\tS0\n1\t9\t.\tA\tG\t9\t.\t.\tGT\t0/1\n"
)
HDF5 = b"\x89HDF\r\n\x1a\n" + bytes(99)
BIOM = json.dumps({"id": None, "format": "Biological Observation Matrix 1.0.0"}).encode()
FILES = [
    ("t", b"##fileformat=VCFv4.2\n" + VCF, "VCF file.*plink2 --vcf"),
    ("t", VCF, "VCF file"),
    ("t", b"BCF\x02\x02" + bytes(9), "BCF file.*plink2 --bcf"),
    ("t", b"\x6c\x1b\x10" + bytes(9), "pgen file.*plink2 --pfile"),
    ("t.pvar", b"#CHROM\tPOS\tID\tREF\tALT\n1\t9\t.\tA\tG\n", "pvar file"),
    ("t.bim", b"1\trs1\t0\t9\tA\tG\n", "bim file"),
    ("t.ped", b"1 1 0 0 1 2 1 1 1 2\n", "ped file"),
    ("t", b"\x14\0\0\0" * 4 + b"bgen", "BGEN"),
    ("t", BIOM, "BIOM file.*biom convert"),
    ("t", HDF5 + b"http://biom-format.org", "BIOM file"),
    ("t.biom", HDF5, "BIOM file"),
    ("t.h5ad", HDF5, "AnnData"),
    ("t", HDF5, "HDF5 file.*h5py"),
    ("t", b"X\n\0\0\0\x03\0\x04", "RDS"),
    ("t", pickle.dumps([1]), "pickle"),
    ("t", FRAME.to_json().encode(), "JSON"),
    ("t", FRAME.to_json(orient="records", indent=2).encode(), "JSON"),
    ("t", b"[1, 2.5, 3]\n[4, 5, 6]\n", "JSON"),
    ("t", b"1 1:2 3:1\n1,2 1:2 3:1\n", "several labels"),
    ("t", pa.compress(b"a,b\n", "zstd", asbytes=True), "zstd -d"),
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def refused(name, message):
    with pytest.raises(ValueError, match=message):
        Table(Path(name), Hints())


@pytest.mark.parametrize(("name", "content", "message"), FILES, ids=[file[2] for file in FILES])
def test_a_format_is_named_also_inside_gzip(name, content, message):
    Path(name).write_bytes(content)
    refused(name, message)
    Path(f"{name}.gz").write_bytes(gzip.compress(content))
    refused(f"{name}.gz", message)


def test_what_other_libraries_write_is_named():
    FRAME.to_stata("stata")
    scipy.io.savemat("matlab", {"x": FRAME.to_numpy()}, appendmat=False)
    with closing(sqlite3.connect("sqlite")) as connection:
        FRAME.to_sql("t", connection)
    with tarfile.open("tar", "w:gz") as archive:
        archive.add("stata")
    with pa.ipc.new_stream("arrow", pa.table(FRAME).schema) as stream:
        stream.write(pa.table(FRAME))
    np.save(buffer := io.BytesIO(), FRAME)
    Path("binary").write_bytes(gzip.compress(buffer.getvalue()))
    scipy.sparse.save_npz("sparse.npz", scipy.sparse.csr_array(FRAME))
    refused("sparse.npz", "mmwrite")
    for name in ("stata", "matlab", "sqlite", "tar", "arrow", "binary"):
        refused(name, f"(?i)It is an? {name}")


@pytest.mark.parametrize("first", ["BCF", "ORC", "[m]", '{"k": 1}', "#CHROM"])
@pytest.mark.parametrize("name", ["t.ped", "t.biom.tsv", "t.bim.tsv"])
def test_a_table_that_only_resembles_such_a_format_is_read(name, first):
    FRAME.rename_axis(first).to_csv(name, sep="\t", quoting=3)
    assert Table(Path(name), Hints()).names == [first, "a", "b"]


@pytest.mark.parametrize(
    "command", ["covariance", "regression", "completion", "pack", "fit", "unpack"]
)
def test_every_command_names_the_format(command, capsys):
    Path("g.pgen").write_bytes(b"\x6c\x1b\x10" + bytes(99))
    assert_fails_in_one_line(f"{command} g.pgen --out o", "g.pgen: It is a PLINK .pgen", capsys)
    Path("g.bed").write_bytes(b"\x6c\x1b\x01" + bytes(99))
    assert_fails_in_one_line(f"{command} g.bed --out o", "PLINK .bed", capsys)
