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
_WESTERN_SIGNS = frozenset("\xa0°µ§±²€£©®·×–—‘’“”„«»…")


def read_text(path: FilePath, *, lenient: bool = False) -> str:
    """Read UTF-8, UTF-16, UTF-32 or Windows-1252, and end every line with a line feed.

    Text in another code page is refused. With `lenient` it becomes UNDECODED instead, for readers
    that refuse it only where it matters: a comment may be in any language.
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
    if not lenient and UNDECODED in text:
        line = text.count("\n", 0, text.index(UNDECODED)) + 1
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
    letters = [char for char in run[0] if char not in _WESTERN_SIGNS]
    plausible = len(letters) <= 2 and all(
        unicodedata.category(char) in ("Ll", "Lu") and char != "ƒ" for char in letters
    )
    return run[0] if plausible else UNDECODED
