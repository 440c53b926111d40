"""Text as people and spreadsheets save it."""

from __future__ import annotations

import codecs
import hashlib
import os
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from waveforms.errors import InputError
from waveforms.files.text.wording import suggest

PathLike = str | os.PathLike[str]

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_BYTES_AT_ONCE = 2**24
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_PLAIN_SPACES = dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000", " ") | dict.fromkeys("\ufeff\u200b", "")
_FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")


def read_text(path: PathLike, limit: int) -> tuple[str, str]:
    """The text of a file of at most `limit` bytes, with plain newlines and spaces, and its SHA-256."""
    parts, digest = read_parts(path, limit)
    return "".join(parts), digest


def read_parts(path: PathLike, limit: int) -> tuple[Iterator[str], str]:
    """The same text in parts that end with a line, since one Greek letter doubles the memory of a string."""
    content = _read_bytes(Path(path), limit)
    return map(_plain, _decode(content, os.fspath(path))), hashlib.sha256(content).hexdigest()


def _plain(text: str) -> str:
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii():
        for odd, plain in _PLAIN_SPACES.items():
            text = text.replace(odd, plain)
        text = unicodedata.normalize("NFC", text)  # so that a name with an accent matches in every file
    return text.removesuffix("\x1a")


def _read_bytes(path: Path, limit: int) -> bytes:
    if os.path.isdir(path):  # noqa: PTH112 (never raises)
        raise InputError(f"{path}: this is a folder. Name a file in it.")
    try:
        if (size := path.stat().st_size) <= limit:
            with path.open("rb") as stream:
                # Asking for the limit would reserve that much memory, but a pipe states no size.
                content = stream.read(size + 1)
                if len(content) > size:
                    content += stream.read(limit - size)
            if len(content) <= limit:
                return content
    except FileNotFoundError:
        hint = suggest(path.name, _neighbours(path)) or " Check the path."
        raise InputError(f"{path}: there is no such file.{hint}") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: the file cannot be read ({cause}).") from None
    raise InputError(f"{path}: the file is larger than the limit of {limit // 2**20} MiB for its kind.")


def _neighbours(path: Path) -> list[str]:
    try:
        return [entry.name for entry in path.parent.iterdir()]
    except OSError:
        return []


def _decode(content: bytes, origin: str) -> Iterator[str]:
    if content.startswith(_WORKBOOKS):
        raise InputError(f"{origin}: this is a workbook or an archive, not text. Save it as CSV or YAML.")
    encoding, start, lines = _encoding(content), 0, 0
    while start < len(content):
        found = content.find(b"\n", start + _BYTES_AT_ONCE) if encoding.startswith("utf-8") else -1
        end = found + 1 or len(content)
        text = _decode_part(content[start:end], encoding, origin)
        if "\0" in text:
            line = lines + text.count("\n", 0, text.index("\0")) + 1
            raise InputError(
                f"{origin}, line {line}: there is a zero byte, so this is not text. Save it as UTF-8."
            )
        start, lines = end, lines + text.count("\n")
        yield text


def _decode_part(content: bytes, encoding: str, origin: str) -> str:
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        if not encoding.startswith("utf-8"):
            raise InputError(
                f"{origin}: this {encoding} text is cut short or damaged. Save it again."
            ) from None
        # Byte by byte, since a UTF-8 file may have had one line added by an older editor.
        legacy = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
        return content.decode(encoding, "surrogateescape").translate(legacy)


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:400]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.7 * len(high_bytes):
            return encoding
    return "utf-8"


def spreadsheet_safe(name: str) -> str:
    """A cell that a spreadsheet will not run as a formula."""
    return f"'{name}" if _FORMULA.match(name) else name


def from_spreadsheet(cell: str) -> str:
    """The name that `spreadsheet_safe` made this cell of."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
