"""A network file, opened once, in the forms that the formats look at."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, Any

from gridtrack.errors import InputError
from gridtrack.formats.files import LARGEST_UNPACKED_BYTES, FilePath, head_of, opened
from gridtrack.formats.records import load_json
from gridtrack.formats.text import decode_head, whole_text

_HEAD_BYTES = 16_384  # room for a licence above the first line that counts


@dataclass(frozen=True)
class Source:
    path: Path
    content: IO[bytes] | None  # None for a folder

    @property
    def file(self) -> IO[bytes]:
        if self.content is None:
            raise InputError(f"{self.path}: cannot be read: this folder holds no CGMES files")
        return self.content

    @cached_property
    def head(self) -> str:
        return "" if self.content is None else decode_head(head_of(self.content, _HEAD_BYTES))

    @property
    def is_json(self) -> bool:
        return self.head.lstrip().startswith("{")

    @cached_property
    def text(self) -> str:
        return whole_text(self.file, self.path)

    @cached_property
    def document(self) -> dict[str, Any]:
        """Empty unless the file is JSON."""
        return load_json(self.text, self.path) if self.is_json else {}

    @property
    def name(self) -> str:
        is_packed = self.path.suffix.lower() in (".gz", ".bz2", ".xz")
        return Path(self.path.stem).stem if is_packed else self.path.stem


@contextmanager
def open_source(path: FilePath) -> Iterator[Source]:
    try:
        is_folder = Path(path).is_dir()
    except OSError:
        is_folder = False  # opening it gives the cause
    if is_folder:
        yield Source(Path(path), None)
    else:
        with opened(path, LARGEST_UNPACKED_BYTES) as file:
            yield Source(Path(path), file)
