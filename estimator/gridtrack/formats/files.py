"""Opening users' files: compression, and the limits on size."""

import bz2
import gzip
import lzma
import os
import stat
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from gridtrack.errors import InputError

FilePath = str | os.PathLike[str]

# What is held whole takes ten times its size in memory, or more. MATPOWER's largest case is 20 MB.
LARGEST_HELD_BYTES = 250_000_000
# What is unpacked to disk and then read piece by piece: CGMES, and readings for a replay.
LARGEST_UNPACKED_BYTES = 1_000_000_000
BLOCK_BYTES = 1 << 20
ZIP_SIGNATURE = b"PK\x03\x04"
# RuntimeError is how zipfile reports a password, or a method that it lacks.
DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)

_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}


@contextmanager
def opened(path: FilePath, largest_bytes: float = LARGEST_HELD_BYTES) -> Iterator[IO[bytes]]:
    """The content, to be read any number of times: a pipe is stored, and a lone file unpacked."""
    largest_copy = min(largest_bytes, LARGEST_UNPACKED_BYTES)
    with ExitStack() as stack:
        try:
            file: IO[bytes] = stack.enter_context(Path(path).open("rb"))
            if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
                file = _stored(file, path, largest_copy, stack)
            refuse_larger(path, size_of(file), largest_bytes)
            if packed := _packed_content(file, path, largest_copy):
                file = _stored(stack.enter_context(packed), path, largest_copy, stack)
        except InputError:
            raise
        except (*DAMAGE, ValueError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"{path}: cannot be read: {cause}") from None
        file.seek(0)
        yield file


def head_of(file: IO[bytes], count: int = 4096) -> bytes:
    file.seek(0)
    head = file.read(count)
    file.seek(0)
    return head


def size_of(file: IO[bytes]) -> int:
    return file.seek(0, os.SEEK_END)


def members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    """Its files, without the ones that macOS adds."""
    listed = archive.infolist()
    return [one for one in listed if not (one.is_dir() or is_litter(one.filename))]


def is_litter(name: str) -> bool:
    return Path(name).name.startswith(".") or "__MACOSX" in name


def refuse_larger(path: FilePath, size_bytes: int, largest_bytes: float) -> None:
    if size_bytes > largest_bytes:
        raise InputError(
            f"{path}: too large: the limit is {largest_bytes / 1e6:,.0f} MB, unpacked size included"
        )


def copy_up_to(source: IO[bytes], target: IO[bytes], path: FilePath, largest_bytes: float) -> None:
    while block := source.read(BLOCK_BYTES):
        refuse_larger(path, target.tell() + len(block), largest_bytes)
        target.write(block)


def _stored(source: IO[bytes], path: FilePath, largest_bytes: float, stack: ExitStack) -> IO[bytes]:
    copy = stack.enter_context(tempfile.SpooledTemporaryFile(8 * BLOCK_BYTES))  # noqa: SIM115
    copy_up_to(source, copy, path, largest_bytes)
    return copy


def _packed_content(file: IO[bytes], path: FilePath, largest_bytes: float) -> IO[bytes] | None:
    head = head_of(file)
    for signature, decompress in _DECOMPRESSORS.items():
        if head.startswith(signature):
            content: IO[bytes] = decompress(file)
            return content
    if not head.startswith(ZIP_SIGNATURE):
        return None
    if not zipfile.is_zipfile(file):
        raise InputError(
            f"{path}: a damaged workbook or archive; save it again, or save the sheet as CSV"
        )
    archive = zipfile.ZipFile(file)
    # zipfile never gives more of a member than the size that it declares.
    refuse_larger(path, sum(one.file_size for one in archive.infolist()), largest_bytes)
    files = members(archive)
    return archive.open(files[0]) if len(files) == 1 else None
