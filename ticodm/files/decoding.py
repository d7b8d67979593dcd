"""From a file's bytes to its text, through any compression and code page."""

import bz2
import codecs
import gzip
import hashlib
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from pathlib import Path, PurePosixPath
from typing import IO, Any

from ticodm.errors import InputError, list_some

_TABLE_SUFFIXES = {".csv", ".tsv", ".tab", ".xlsx", ".parquet"}
# A compression is told by a file's first bytes, and not by its name.
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh[1-9]1AY": bz2, b"\xfd7zXZ": lzma}
_DAMAGE = (EOFError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, gzip.BadGzipFile)

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORD = re.compile(r"[^\x00-@\[-`{-\x7f\xa0]+")  # ASCII letters, and all that is not ASCII
# The signs that Western text puts inside, before and after a word.
_INSIDE = "’–—·´\xad"
_BEFORE = "‘“„«»¿¡©°§•€µ–—"
_AFTER = "’”“»«°²³ºª®™…†€£–—"
_SIGNS_ALONE = re.compile("[“‘][£€]|[°€£²…][”’]|«»|“”|[–—†]+")
# The accented letters of French and Dutch, German, Iberian, Italian, Nordic and Celtic spelling.
_ALPHABETS = (
    *("àâçéèêëîïôöùûüÿœæ", "äöüßé", "áéíóúñüãõàâêôç", "àèéìíòóùúïüç", "åæøäöéüõšžá"),
    *("áðéíóúýþæöø", "âêîôûáéïöà"),
)


@contextmanager
def open_bytes(path: str | Path, *, member: str | None = None) -> Iterator[IO[bytes]]:
    """Stream a file, or the one table inside an archive. A workbook is left as it is.

    `member` names the file to take from a zip archive, which may then hold several tables.
    """
    with _plain_failures(path), ExitStack() as stack:
        stream: Any = stack.enter_context(Path(path).open("rb"))
        start = stream.peek(8)
        for magic, module in _COMPRESSIONS.items():
            if re.match(magic, start):
                stream = stack.enter_context(module.open(stream))
        if start.startswith(b"PK\x03\x04"):
            archive = stack.enter_context(zipfile.ZipFile(stream))
            if "xl/workbook.xml" in archive.namelist():
                stream.seek(0)
            else:
                stream = stack.enter_context(_open_member(archive, member, path))
        yield stream


def archive_names(path: str | Path) -> list[str]:
    """The files in a zip archive, or none for any other file."""
    with _plain_failures(path):
        if not Path(path).is_file() or not zipfile.is_zipfile(path):
            return []
        with zipfile.ZipFile(path) as archive:
            return _visible(archive)


def file_digest(path: str | Path) -> str:
    """The SHA-256 of a file, in hexadecimal."""
    with _plain_failures(path), Path(path).open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


@contextmanager
def _plain_failures(path: str | Path) -> Iterator[None]:
    """Turn the errors of reading or decompressing `path` into an `InputError`."""
    try:
        yield
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged or cut short ({error}). Get it again.") from error
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror or error}. Check the path."
        ) from error


def _visible(archive: zipfile.ZipFile) -> list[str]:
    """The names in an archive, without its folders and hidden files."""
    return [
        name
        for name in archive.namelist()
        if not name.endswith("/") and not PurePosixPath(name).name.startswith(".")
    ]


def _open_member(archive: zipfile.ZipFile, member: str | None, path: str | Path) -> IO[bytes]:
    """Open the named member of an archive, or else its only table."""
    names = _visible(archive)
    tables = [name for name in names if PurePosixPath(name).suffix.lower() in _TABLE_SUFFIXES]
    tables = tables or [name for name in names if name.lower().endswith(".txt")] or names
    if member is None and len(tables) != 1:
        raise InputError(
            f"{path} should hold one table, but holds {list_some(tables) or 'nothing'}. "
            "Unzip it and give the file you mean."
        )
    try:
        return archive.open(member or tables[0])
    except (RuntimeError, NotImplementedError) as error:
        raise InputError(f"Cannot open {path} ({error}). Unzip it and give the table.") from error


# From bytes to text, refusing a code page that could only be guessed


def decode_text(raw: bytes, source: str) -> tuple[str, str | None]:
    """Decode by the byte-order mark, else as UTF-16 or UTF-8 if it is, else as Windows-1252.

    Returns the text and, if Windows-1252 had to be assumed, a word whose spelling depends on that.
    """
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    start = raw[:2000]
    assumed = None
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding or raw.startswith(codecs.BOM_UTF8):
            raise InputError(
                f"{source} is not valid {encoding or 'UTF-8'} text. Save it again as UTF-8."
            ) from error
        text, assumed = _decode_western(raw, source)
    return text.rstrip("\x00\x1a").replace("\ufeff", "").replace("\u200b", ""), assumed


def is_western(text: str) -> bool:
    """Whether text is spelt as a Western language is, and not as another script misread."""
    return all(_is_western_word(word) for word in set(_WORD.findall(text)) if not word.isascii())


def _decode_western(raw: bytes, source: str) -> tuple[str, str]:
    """The text, with Windows-1252 for any line that is not UTF-8, and its first accented word.

    A line that then looks like another script misread is refused.
    """
    lines = []
    sample = ""
    for number, line in enumerate(raw.splitlines(keepends=True), 1):
        try:
            lines.append(line.decode())
        except UnicodeDecodeError:
            lines.append(line.decode("cp1252", errors="replace"))
            if not is_western(lines[-1]):
                raise InputError(
                    f"{source}, line {number}: the text is not UTF-8, UTF-16 or Windows-1252. "
                    "Save the file as UTF-8."
                ) from None
            sample = sample or next((w for w in _WORD.findall(lines[-1]) if not w.isascii()), "")
    return "".join(lines), sample


def _is_western_word(word: str) -> bool:
    """Whether a word's signs and accents stand where a Western language would put them."""
    if len(word) == 1:
        return word != "\ufffd" and not "\x80" <= word <= "\x9f"
    core = word.lstrip(_BEFORE).rstrip(_AFTER)
    if not core or re.fullmatch("[–—•‘][a-z]", word):  # the last is one character of Shift JIS
        return bool(_SIGNS_ALONE.fullmatch(word))
    parts = re.split(f"[{_INSIDE}]", core)
    if core.isascii() or all(part.isascii() and part for part in parts):
        return True
    return all(map(_is_spelt, parts)) and any(letter.isascii() for letter in core)


def _is_spelt(letters: str) -> bool:
    """Whether a word's accents fit one Western alphabet, are few, and match its letter case."""
    accents = {letter for letter in letters.lower() if not letter.isascii()}
    is_known = any(accents <= set(alphabet) for alphabet in _ALPHABETS)
    if not (letters and is_known) or re.search(r"[^A-Za-z]{4}", letters):
        return False
    cased = letters.replace("ß", "")
    for k, (before, letter) in enumerate(pairwise(cased), 1):
        is_accent = not (before + letter).isascii()
        is_inner_capital = before.islower() or not cased[k:].isupper()
        if is_accent and letter.isupper() and is_inner_capital:
            return False
    return True
