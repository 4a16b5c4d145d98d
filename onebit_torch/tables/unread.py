"""Formats that users bring and that we do not read. Each is refused by name, with a way out."""

import re
from pathlib import Path
from typing import NamedTuple

from onebit_torch.tables import text


class _Format(NamedTuple):
    """A format, known by how a file starts once it is decompressed."""

    start: bytes  # a pattern
    name: str
    remedy: str
    suffix: str = ""  # needed as well, where the start alone does not tell


def _by_plink(flags: str, program: str = "plink2") -> str:
    return f"Convert it with `{program} {flags} --make-bed --out NAME`, and give NAME.bed"


def _by_python(call: str) -> str:
    return f"Read it with `{call}`, and save the table as Parquet or .npy"


_HDF5 = rb"\x89HDF\r\n"
_TWO_ALLELES = "--max-alleles 2"  # a .bed file holds no more
_BY_BIOM = "Convert it with `biom convert -i FILE -o table.tsv --to-tsv`, and add --transpose"
_BY_VCF = _by_plink(f"--vcf FILE {_TWO_ALLELES}")
_BY_PGEN = _by_plink(f"--pfile PREFIX {_TWO_ALLELES}")
_BY_COUNTING = "Count its reads first, as `featureCounts` or `salmon quant` does"
# The first that fits is named.
_FORMATS = (
    _Format(rb"##fileformat=VCF", "a VCF file", _BY_VCF),
    _Format(rb"#", "a PLINK .pvar file", _BY_PGEN, ".pvar"),
    _Format(rb"(##[^\n]*\n)*#CHROM\sPOS\sID\sREF\sALT\sQUAL\sFILTER\sINFO", "a VCF file", _BY_VCF),
    _Format(rb"BCF[\x02\x04]", "a BCF file", _by_plink(f"--bcf FILE {_TWO_ALLELES}")),
    _Format(rb"\x6c\x1b[\x02-\x21]", "a PLINK .pgen file", _BY_PGEN),
    _Format(
        rb"(\S+[ \t]+){5}\S+\s", "a PLINK .bim file", "Give the .bed that has its genotypes", ".bim"
    ),
    _Format(
        rb"(\S+[ \t]+){6}([ACGTDI0-4][ \t]+){3}",
        "a PLINK .ped file",
        _by_plink("--file PREFIX", "plink"),
        ".ped",
    ),
    _Format(rb"\S", "a PLINK .tped file", _by_plink("--tfile PREFIX", "plink"), ".tped"),
    _Format(
        rb".{3}\0.{12}bgen", "a BGEN file", _by_plink("--bgen FILE ref-first --sample SAMPLES")
    ),
    _Format(
        rb"(\S+ ){2,3}\d+ [A-Z]+ [A-Z]+ [\d.]",
        "an Oxford .gen file",
        _by_plink("--gen FILE ref-first --sample SAMPLES"),
        ".gen",
    ),
    _Format(rb"COREARRAYx0A", "a GDS file", "Convert it with `snpgdsGDS2BED` of R's SNPRelate"),
    _Format(rb"BAM\x01|CRAM[\x01-\x04]|@HD\tVN:|@SQ\tSN:", "a SAM, BAM or CRAM file", _BY_COUNTING),
    _Format(rb"[@>][^\n]*\n[ACGTUNacgtun]{10,}\r?\n", "a FASTQ or FASTA file", _BY_COUNTING),
    _Format(rb"(\x89HDF|\s*\{).*(biom-format|Biological Observation M)", "a BIOM file", _BY_BIOM),
    _Format(rb"\x89HDF|\s*\{", "a BIOM file", _BY_BIOM, ".biom"),
    _Format(_HDF5, "an AnnData file", _by_python("anndata.read_h5ad(FILE).to_df()"), ".h5ad"),
    _Format(_HDF5, "a Loom file", _by_python("loompy.connect(FILE)[:, :].T"), ".loom"),
    _Format(_HDF5, "a GCTX file", _by_python("cmapPy.pandasGEXpress.parse.parse"), ".gctx"),
    _Format(_HDF5, "a NetCDF file", _by_python("xarray.open_dataset"), ".nc"),
    _Format(rb"CDF[\x01\x02\x05]", "a NetCDF file", _by_python("xarray.open_dataset")),
    _Format(
        _HDF5,
        "an HDF5 file",
        "Read it with `h5py.File`, or 10x's with `scanpy.read_10x_h5`, and save the matrix as .npy",
    ),
    _Format(
        rb"\^(DATABASE|SERIES|DATASET|PLATFORM|SAMPLE) = ",
        "a GEO SOFT file",
        "Use the series matrix file, or convert it with `getGEO` of R's GEOquery",
    ),
    _Format(rb"MATLAB 7\.3 MAT-file", "a MATLAB 7.3 file", _by_python("h5py.File")),
    _Format(rb"MATLAB 5\.0 MAT-file", "a MATLAB file", _by_python("scipy.io.loadmat")),
    _Format(
        rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]",
        "an RDS or RData file",
        "Load it in R, and save the table with `write.csv`",
    ),
    _Format(rb"\$FL[23]@", "an SPSS file", _by_python("pandas.read_spss")),
    _Format(
        rb"<stata_dta>|[\x6e-\x73][\x01\x02]\x01", "a Stata file", _by_python("pandas.read_stata")
    ),
    _Format(
        rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}", "a SAS file", _by_python("pandas.read_sas")
    ),
    _Format(
        rb"\x80[\x02-\x05]", "a pickle", "If you trust it, load it and save it as Parquet or .npy"
    ),
    _Format(
        rb"SQLite format 3\0", "an SQLite database", "Export a table with `sqlite3 -header -csv`"
    ),
    _Format(rb".{8}DUCK.\0", "a DuckDB database", "Export one with `COPY name TO 'name.parquet'`"),
    _Format(rb"ORC[\0-\x08\n\x11]", "an ORC file", _by_python("pandas.read_orc"), ".orc"),
    _Format(rb"Obj\x01", "an Avro file", _by_python("fastavro.reader")),
    _Format(rb"\xff{4}..\0\0", "an Arrow stream", _by_python("pyarrow.ipc.open_stream")),
    _Format(rb"FCS[23]\.\d {4}", "an FCS file", _by_python("flowio.FlowData")),
    _Format(rb"SIMPLE  = {20}T", "a FITS file", _by_python("astropy.io.fits.getdata")),
    _Format(rb".{344}n\+1\0|.{4}n\+2\0", "a NIfTI image", _by_python("nibabel.load")),
    _Format(rb"\xd0\xcf\x11\xe0", "a workbook in the old .xls format", "Save it as .xlsx or CSV"),
    _Format(rb"PK\x03\x04.{26}mimetype", "an OpenDocument file", "Save it as .xlsx or CSV"),
    _Format(rb"PK\x03\x04", "a workbook in the .xlsb format", "Save it as .xlsx or CSV", ".xlsb"),
    _Format(
        rb"PK\x03\x04",
        "a QIIME 2 artifact",
        "Unpack it with `qiime tools export`, and convert its table with `biom convert --to-tsv`",
        ".qza",
    ),
    _Format(rb"\x28\xb5\x2f\xfd", "compressed by zstd", "Unpack it with `zstd -d`"),
    _Format(rb"\x04\x22\x4d\x18", "compressed by LZ4", "Unpack it with `lz4 -d`"),
    _Format(rb"7z\xbc\xaf|Rar!\x1a", "a 7z or RAR archive", "Unpack it with `7z x`"),
    _Format(rb".{257}ustar(\0|  \0)", "a tar archive", "Unpack it with `tar -xf`"),
    _Format(rb"\s*<\?xml.*<(indexedmzML|mzML)", "an mzML file", _by_python("pyteomics.mzml.read")),
    _Format(rb"(?i)\s*<(!doctype html|html)", "an HTML page", _by_python("pandas.read_html")),
    _Format(rb"\s*<\?xml", "an XML file", _by_python("pandas.read_xml")),
    _Format(  # a tab between values marks a table with JSON in its first column
        rb'(?![^\n]*\S\t)\s*(\{\s*"[^"\n]*"\s*:|\[\s*[\[{]|\[[-+\d\s.,eE]+\]\r?\n)',
        "JSON or JSON Lines",
        _by_python("pandas.read_json"),
    ),
    _Format(
        rb"([^\n]*\n)*?\d+(,\d+)+( \d+:[-+.\deE]+){2,} *\r?\n",
        "svmlight with several labels to a row",
        _by_python("sklearn.datasets.load_svmlight_file(FILE, multilabel=True)"),
    ),
)
_READ_IN_PLACE = re.compile(rb"\x6c\x1b[\0\x01]|PAR1.*\0|ARROW1\0|\x93NUMPY|OB1F.\0", re.DOTALL)


def refuse_unread_format(path: Path) -> None:
    """Raise if the file or the folder is in a format that is known, and is not read."""
    if path.is_dir():
        if any((path / name).exists() for name in (".zgroup", ".zarray", "zarr.json")):
            raise ValueError(f"It is a Zarr store, which is not read. {_by_python('zarr.open')}.")
        matrix = next(path.glob("*matrix.mtx*"), None)
        if matrix is not None and not any(path.glob("*.1bit")) and not any(path.rglob("*.parquet")):
            raise ValueError(f"It is a 10x folder. Give its {matrix.name}, and add --transpose.")
        return
    head = text.head(path).removeprefix(b"\xef\xbb\xbf")  # UTF-8's byte-order mark
    is_safetensors = head[4:9] == b"\0\0\0\0{"  # its first bytes are a length, and may be any
    if is_safetensors or _READ_IN_PLACE.match(head):
        if text.is_compressed(path):
            raise ValueError("It is a binary table inside gzip, bz2 or xz. Unpack it first.")
        return
    suffixes = ["", *map(str.lower, path.suffixes[-1 - text.is_compressed(path) :])]
    for form in _FORMATS:
        if form.suffix in suffixes and re.match(form.start, head, re.DOTALL):
            raise ValueError(f"It is {form.name}, which is not read. {form.remedy}.")
