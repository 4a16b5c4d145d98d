"""A text file as chunks of whole lines, whatever its compression, encoding and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, Any

CHUNK = 1 << 20  # characters, and then the rest of a line
MAX_LINE = 1 << 26  # characters: 32 for each of the most columns
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_COMPRESSIONS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_FALLBACK = "onebit_torch.cp1252"
_SPACE_BEFORE_QUOTE = re.compile(r'(^|[,;\t|]) +"', re.MULTILINE)


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    """Decode bytes that are not Unicode as Windows-1252. It is an error handler for `codecs`."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_FALLBACK, _as_windows_text)


def _opener(path: Path) -> Any:
    """Return the function that opens the file, and decompresses it if it is gzip, bz2 or xz."""
    with path.open("rb") as file:
        start = file.read(10)
    return next((own for magic, own in _COMPRESSIONS.items() if re.match(magic, start)), open)


def is_compressed(path: Path) -> bool:
    return _opener(path) is not open


@contextmanager
def _open_bytes(path: Path) -> Iterator[Any]:
    """Open the file for its decompressed bytes."""
    try:
        with _opener(path)(path, "rb") as file:
            yield file
    except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
        if getattr(error, "errno", None):  # the disk's fault, and not the file's
            raise
        raise ValueError(
            f"{path} is a damaged gzip, bz2 or xz file ({error}). Fetch it again."
        ) from None


def head(path: Path) -> bytes:
    """Return the file's first bytes, decompressed."""
    with _open_bytes(path) as file:
        return bytes(file.read(4096))


def _encoding_of(path: Path) -> str:
    """Return the encoding that a byte-order mark or many zero bytes show, and otherwise UTF-8."""
    start = head(path)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    if start.count(0) > len(start) // 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return "utf-8-sig"


def guessed_code_page(path: Path) -> bool:
    """Return whether the start of the file is not Unicode, and so is read as Windows-1252."""
    try:
        codecs.getincrementaldecoder(_encoding_of(path))().decode(head(path))
    except UnicodeError:
        return True
    return False


def _read_chunk(file: IO[str], path: Path) -> str:
    """Read `CHUNK` characters, and then on to the end of a line that is outside any quotes."""
    text = file.read(CHUNK)
    parts = [text]
    quotes = text.count('"') if '"' in text else 0
    size = 0
    while size <= CHUNK:
        line = file.readline(MAX_LINE + 1)
        if not line:
            break
        parts.append(line)
        quotes += line.count('"')
        size += len(line)
        completes_cut_line = len(parts) == 2
        if completes_cut_line and len(line) + len(text) - text.rfind("\n") > MAX_LINE + 2:
            raise ValueError(
                f"{path} has a line of over {MAX_LINE:,} characters. Save it as .npy or Parquet."
            )
        if quotes % 2 == 0:  # not inside a quoted cell
            break
    return "".join(parts)


def chunks(path: Path, encoding: str | None) -> Iterator[tuple[int, str]]:
    """Yield (number of the first line, text) for about a million characters of whole lines."""
    try:
        errors = "strict" if encoding else _FALLBACK
        with (
            _open_bytes(path) as raw,
            io.TextIOWrapper(raw, encoding or _encoding_of(path), errors) as file,
        ):
            line = 1
            while text := _read_chunk(file, path):
                if "\0" in text:
                    raise ValueError(
                        f"{path} is not a text table. Save it as CSV, Parquet or .npy."
                    )
                text = _SPACE_BEFORE_QUOTE.sub(r'\1"', text) if '"' in text else text
                yield line, text.removeprefix("\ufeff").removesuffix("\x1a")
                line += text.count("\n")
    except (UnicodeError, LookupError) as error:
        raise ValueError(f"{path} cannot be decoded ({error}). Name its --encoding.") from None


def start_of(path: Path, encoding: str | None) -> str:
    """Return the first lines, from which a table's dialect is read."""
    return "".join(chunk for _, chunk in islice(chunks(path, encoding), 2))


def lines(path: Path, encoding: str | None) -> Iterator[tuple[int, str]]:
    """Yield each line with its number."""
    for first, chunk in chunks(path, encoding):
        yield from enumerate(chunk.removesuffix("\n").split("\n"), first)


def plain_copy(path: Path, encoding: str | None, copy: Path) -> Path:
    """Write the file as uncompressed UTF-8 that ends in a newline, for another library's reader."""
    with copy.open("w", encoding="utf-8", newline="") as file:
        for _, chunk in chunks(path, encoding):
            file.write(chunk.removesuffix("\n") + "\n")
    return copy
