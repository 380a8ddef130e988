"""Files to text: the one place that decodes."""

import codecs
import os
import re
import unicodedata
from pathlib import Path

from gridtrack.errors import InputError

FilePath = str | os.PathLike[str]

UNDECODED = "\ufffd"
SAVE_AS_UTF8 = "is in an unknown code page; save the file as UTF-8"

_UNDECODED_OUTSIDE_COMMENT = re.compile(f"^[^#\\n{UNDECODED}]*+{UNDECODED}", re.MULTILINE)
# UTF-32 goes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_BINARY_FORMATS = (
    (b"PK\x03\x04", "a workbook or zip archive; save the sheet as CSV"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook; save the sheet as CSV"),
    (b"MATLAB ", "a MAT-file; write it as a .m file with savecase"),
    (b"\x1f\x8b", "compressed; unpack it"),
)
_WESTERN = frozenset("äöüÄÖÜß\xa0°µ§±²€©®·×–—‘’“”„«»…")


def read_text(path: FilePath, *, lenient: bool = False) -> str:
    """Read UTF-8, UTF-16, UTF-32 or Windows-1252, and end every line with a line feed.

    Text in another code page becomes UNDECODED, and is refused unless it follows a `#`: a comment
    may be in any language. With `lenient`, the caller refuses it where it matters.
    """
    try:
        data = Path(path).read_bytes()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read: {cause}") from None
    for signature, advice in _BINARY_FORMATS:
        if data.startswith(signature):
            raise InputError(f"{path}: the file is {advice}")
    text = _decode(data, path).lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file")
    if "\r" in text:
        text = re.sub(r"\r\r?\n|\r", "\n", text)
    if not lenient and (found := _UNDECODED_OUTSIDE_COMMENT.search(text)):
        line = text.count("\n", 0, found.start()) + 1
        raise InputError(f"{path}, line {line}: the text {SAVE_AS_UTF8}")
    return text


def _decode(data: bytes, path: FilePath) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None:
        # Without a mark, UTF-16 shows in the zero half of each ASCII character.
        head = data[:4096]
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 4:
            encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise InputError(f"{path}: damaged {encoding} text at byte {error.start}") from None
    return re.sub(r"[^\0-\x7f]+", _keep_if_western, data.decode("cp1252", "replace"))


def _keep_if_western(run: re.Match[str]) -> str:
    """Other scripts, read as Windows-1252, give long runs of accents, or stray symbols."""
    letters = [char for char in run[0] if char not in _WESTERN]
    plausible = len(letters) <= 2 and all(
        unicodedata.category(char) in ("Ll", "Lu") and char not in "ƒŸ" for char in letters
    )
    return run[0] if plausible else UNDECODED
