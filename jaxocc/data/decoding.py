"""From a file's bytes to its text: compression, encodings, and formats that are not text at all."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TextIO

from jaxocc.errors import InputError, listing, warn

_RESAVE = 'Save it as UTF-8 ("CSV UTF-8" in Excel).'
_COMPRESSED: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh\d(1AY&SY|\x17rE8P)": bz2.open, rb"\xfd7zXZ": lzma.open}
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an Excel workbook",
    rb"PAR1[\x00-\x1f]": "a Parquet file",
    rb"ARROW1\x00": "an Arrow file",
    rb"RD[ABX][23]\n|X\n\x00\x00": "an R data file",
    rb"\x89HDF|CDF[\x01\x02]": "a netCDF or HDF5 file",
    rb"SQLite format": "a database",
    rb"%PDF-": "a PDF",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar[ \x00]": "an archive other than zip, gzip, bzip2 or xz",
    rb"\s*<(!(?i:doctype)|html|\?xml)": "a web page or XML",
    rb"\s*(\[\s*)?\{\s*\"": "JSON",
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp932", "gbk", "cp949", "cp950"]


def _foreign(path: Path, what: str) -> InputError:
    return InputError(f"{path.name} is {what}, which jaxocc does not read. Save it as CSV, or pass a DataFrame.")


def _member(path: Path, archive: zipfile.ZipFile) -> str:
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX/")]
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise _foreign(path, "a workbook or an office document")
    if len(names) != 1:
        raise InputError(f"{path.name} should hold one file, but holds {listing(names) or 'none'}. Unzip the table.")
    return names[0]


@contextmanager
def _open_bytes(path: Path) -> Iterator[Any]:
    """The file's content, unpacked according to its first bytes, whatever its name."""
    try:
        with ExitStack() as stack:
            stream: Any = stack.enter_context(path.open("rb"))
            start = stream.peek(10)
            if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
                archive = stack.enter_context(zipfile.ZipFile(stream))
                stream = stack.enter_context(archive.open(_member(path, archive)))
            for magic, unpack in _COMPRESSED.items():
                if re.match(magic, start):
                    stream = stack.enter_context(unpack(stream))
            yield stream
    except PermissionError:
        raise InputError(f"Cannot open {path}. Close it in other programs, and check its permissions.") from None
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"{path.name} is cut short, damaged or locked ({error}). Copy or save it again.") from None


@contextmanager
def open_text(path: Path, encoding: str) -> Iterator[TextIO]:
    """The file's text, with every kind of line end read as a newline."""
    with _open_bytes(path) as stream, io.TextIOWrapper(stream, encoding) as text:
        yield text


def apparent_encoding(path: Path) -> str:
    """The encoding that the first bytes show, or else UTF-8. Refuses a file that is not text."""
    with _open_bytes(path) as stream:
        start = stream.read(4096)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    for magic, what in _FOREIGN.items():
        if re.match(magic, start, re.DOTALL):
            raise _foreign(path, what)
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 + 2 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > len(start) / 50:
        raise _foreign(path, "a binary file")
    return "utf-8-sig"


def _decodes(cell: bytes, encoding: str) -> bool:
    try:
        cell.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def code_page(path: Path, tried: str) -> str:
    """The Windows encoding of a file that `tried` could not decode. No file declares one, so the choice is reported."""
    if tried != "utf-8-sig":
        raise InputError(f"{path.name} starts as {tried.upper()} text, but is cut short or damaged. {_RESAVE}")
    cells: dict[bytes, int] = {}
    with open_text(path, "latin-1") as text:
        for number, line in enumerate(text, 1):
            if not line.isascii() and len(cells) < 100_000:
                for cell in re.findall(r'[^,;\t\n"]+', line):
                    if not cell.isascii():
                        cells.setdefault(cell.encode("latin-1"), number)
    legacy = [cell for cell in cells if not _decodes(cell, "utf-8")]
    if not legacy:
        raise InputError(f"{path.name} mixes UTF-8 with another encoding. {_RESAVE}")
    where = f"{path.name}, row {cells[legacy[0]]}"
    sample = b"\n".join(legacy[:2000])
    # Western languages put an accent here and there among plain letters; other scripts have long runs of such bytes.
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff](?:[@-~]?[\x80-\xff]){2,}", sample)))
    western = in_runs < len(re.findall(rb"[\x80-\xff]", sample)) / 2
    if len(legacy) < len(cells) and (western or len(legacy) <= len(cells) / 2):
        raise InputError(
            f"{where}: {legacy[0].decode(errors='replace')!r} is not UTF-8, though other rows are, so one name could "
            f"be read as two. Type it again. {_RESAVE}"
        )
    encoding = "cp1252"
    if not western or not _decodes(sample, encoding):
        from charset_normalizer import from_bytes

        if (best := from_bytes(sample, cp_isolation=_CODE_PAGES).best()) is None:
            raise InputError(f"{where}: the text is not UTF-8, and its encoding cannot be told. {_RESAVE}")
        encoding = best.encoding
    warn(
        f"{path.name} is not UTF-8, so it was read as {encoding}: row {cells[legacy[0]]} has "
        f"{legacy[0].decode(encoding, errors='replace')!r}. Is that misspelt? {_RESAVE}"
    )
    return encoding
