"""Files to text: the one place that decodes."""

import codecs
import re
import unicodedata
from collections.abc import Iterator
from typing import IO

from gridtrack.errors import InputError
from gridtrack.formats.files import (
    BLOCK_BYTES,
    LARGEST_HELD_BYTES,
    ZIP_SIGNATURE,
    FilePath,
    head_of,
    opened,
    refuse_larger,
    size_of,
)

UNDECODED = "\ufffd"
SAVE_AS_UTF8 = "is in an unknown code page; save the file as UTF-8"

_LONGEST_LINE = 20_000_000  # a wide table of a million points
_LINE = re.compile(r"[^\n]*\n|[^\n]+")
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
    (ZIP_SIGNATURE, "a workbook, or a zip archive of several files"),
    (b"\xd0\xcf\x11\xe0", "an old or encrypted Excel workbook; save it as plain .xlsx or as CSV"),
    (b"MATLAB ", "a MAT-file; write it as a .m file with savecase"),
    (b"\x1f\x8b", "compressed twice; unpack it"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd; unpack it"),
    (b"7z\xbc\xaf", "a 7z archive; unpack it"),
)
_WESTERN = frozenset("äöüÄÖÜß\xa0°µ§±²€©®·×–—‘’“”„«»…")


def read_text(path: FilePath, *, lenient: bool = False) -> str:
    """Read UTF-8, UTF-16, UTF-32 or Windows-1252, and end every line with a line feed.

    Text in another code page becomes UNDECODED, and is refused unless it follows a `#`: a comment
    may be in any language. With `lenient`, the caller refuses it where it matters.
    """
    with opened(path) as file:
        text = whole_text(file, path)
    if not lenient and (found := _UNDECODED_OUTSIDE_COMMENT.search(text)):
        line = text.count("\n", 0, found.start()) + 1
        raise InputError(f"{path}, line {line}: the text {SAVE_AS_UTF8}")
    return text


def whole_text(file: IO[bytes], path: FilePath) -> str:
    refuse_larger(path, size_of(file), LARGEST_HELD_BYTES)
    text = Text(file, path)
    return text.tidied("".join(text.pieces()))


def decode_head(head: bytes) -> str:
    """Enough to tell a format by."""
    return head.decode(_marked_encoding(head) or "utf-8", "replace").lstrip("\ufeff")


class Text:
    """A file's text, which can be gone through any number of times without being held."""

    def __init__(self, file: IO[bytes], path: FilePath) -> None:
        self._file, self._path, self.size_bytes = file, path, size_of(file)
        head = head_of(file)
        for signature, advice in _BINARY_FORMATS:
            if head.startswith(signature):
                raise InputError(f"{path}: the file is {advice}")
        self._encoding = _marked_encoding(head) or ("utf-8" if self._is_utf8() else "cp1252")

    def lines(self) -> Iterator[str]:
        unfinished = ""
        for piece in self.pieces():
            text = unfinished + piece
            # A carriage return at the very end may be the first half of a line ending.
            cut = max(text.rfind("\n"), text.rstrip("\r").rfind("\r")) + 1
            yield from _LINE.findall(self.tidied(text[:cut]))
            if len(unfinished := text[cut:]) > _LONGEST_LINE:
                raise InputError(f"{self._path}: a line is over {_LONGEST_LINE:,} characters long")
        yield from _LINE.findall(self.tidied(unfinished))

    def pieces(self) -> Iterator[str]:
        for at, piece in enumerate(self._decoded(self._encoding)):
            yield piece if at else piece.lstrip("\ufeff")

    def tidied(self, text: str) -> str:
        if "\0" in (text := text.rstrip("\x1a\0")):
            raise InputError(f"{self._path}: this is not a text file")
        if self._encoding == "cp1252":
            text = re.sub(r"[^\0-\x7f]+", _keep_if_western, text)
        return re.sub(r"\r\r?\n|\r", "\n", text) if "\r" in text else text

    def _is_utf8(self) -> bool:
        try:
            for _ in self._decoded("utf-8"):
                pass
        except InputError:
            return False
        return True

    def _decoded(self, encoding: str) -> Iterator[str]:
        errors = "replace" if encoding == "cp1252" else "strict"
        decoder, start = codecs.getincrementaldecoder(encoding)(errors), 0
        while start < self.size_bytes:
            self._file.seek(start)  # another pass may have moved it
            block = self._file.read(min(BLOCK_BYTES, self.size_bytes - start))
            try:
                yield decoder.decode(block, start + len(block) == self.size_bytes)
            except UnicodeDecodeError as error:
                cause = f"damaged {encoding} text at byte {start + error.start}"
                raise InputError(f"{self._path}: {cause}") from None
            start += len(block) or self.size_bytes


def _marked_encoding(head: bytes) -> str | None:
    if encoding := next((name for mark, name in _MARKS if head.startswith(mark)), None):
        return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _keep_if_western(run: re.Match[str]) -> str:
    """Other scripts, read as Windows-1252, give long runs of accents, or stray symbols."""
    letters = [char for char in run[0] if char not in _WESTERN]
    plausible = len(letters) <= 2 and all(
        unicodedata.category(char) in ("Ll", "Lu") and char not in "ƒŸ" for char in letters
    )
    return run[0] if plausible else UNDECODED
