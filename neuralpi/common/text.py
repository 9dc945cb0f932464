"""The one place where a user's text file becomes a string."""

import codecs
import locale
import logging
import os
from pathlib import Path

from neuralpi.common.errors import InputError

MAX_TEXT_BYTES = 200 * 2**20

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """Read UTF-8, UTF-16, UTF-32 or a Windows code page, and turn every line end into a newline."""
    try:
        with path.open("rb") as file:
            raw = file.read(max_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if len(raw) > max_bytes:
        raise InputError(
            f"{path}: larger than the limit of {max_bytes // 2**20} MB. "
            "Check that it is the right file."
        )
    text = _decode(raw, path).rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path}: not a text file. Save it as plain text in UTF-8.")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _decode(raw: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), _unmarked_utf16(raw))
    if encoding:
        try:
            return raw.decode(encoding)
        except UnicodeDecodeError as error:
            raise InputError(
                f"{path}: not valid {encoding.upper()} at byte {error.start}. "
                "Save it again as UTF-8."
            ) from None
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError as error:
        # Keys and numbers are ASCII in every Windows code page; only names can come out wrong.
        code_page = locale.getencoding() if os.name == "nt" else "cp1252"
        logging.getLogger(__name__).warning(
            "%s:%d: not UTF-8, so it is read as %s. If names look wrong, save it as UTF-8.",
            *(path, raw.count(b"\n", 0, error.start) + 1, code_page),
        )
        return raw.decode(code_page, errors="replace")


def _unmarked_utf16(raw: bytes) -> str | None:
    """Mostly-ASCII text in UTF-16 has a zero in every second byte."""
    head = raw[:2000]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[0::2])):
        if high_bytes and high_bytes.count(0) > 0.7 * len(high_bytes):
            return encoding
    return None
