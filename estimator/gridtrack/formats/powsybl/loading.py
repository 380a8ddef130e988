"""Hands a file to pypowsybl, which tells formats by their names, under the name that it needs."""

import contextlib
import io
import re
import tempfile
import zipfile
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import IO, Any, NamedTuple

from gridtrack.errors import InputError
from gridtrack.formats import files
from gridtrack.formats.powsybl.positions import Routes, read_routes, routes_of
from gridtrack.formats.powsybl.psse import refuse_dropped_equipment
from gridtrack.formats.source import Source
from gridtrack.formats.text import whole_text

_CGMES = "xml"
_SIGNS = {
    _CGMES: re.compile(r"<rdf:RDF\b"),
    "xiidm": re.compile(r"<(\w+:)?network\b[^>]*/schema/iidm/"),
    "jiidm": re.compile(r'\A\s*\{\s*"version".*"caseDate" ?:', re.S),
    "rawx": re.compile(r'\A\s*\{.*"caseid"\s*:\s*\{', re.S),
    "raw": re.compile(r"\A(\s*@!.*\n)*\s*[01] *[, ] *\d+\.\d* *[, ] *[23]\d\b"),
    "uct": re.compile(r"\A\s*##C"),
}
# These declare no encoding, and pypowsybl takes them as UTF-8 without a byte-order mark.
_PLAIN_TEXT = ("jiidm", "rawx", "raw", "uct")
_DEEPEST_ARCHIVE = 2  # a zip of zipped profiles is how CGMES is usually sent


class Loaded(NamedTuple):
    grid: Any  # pypowsybl's network
    routes: Routes


def is_powsybl(source: Source) -> bool:
    return source.content is None or _is_archive(source.content) or bool(_extension(source))


def load(source: Source) -> Loaded:
    library = _import_library(source.path)
    with tempfile.TemporaryDirectory() as scratch:
        try:
            parts = _Unpacker(source.path, Path(scratch)).unpack(source)
            routes = read_routes(part for part in parts if part.suffix == f".{_CGMES}")
            model = _as_one_file(parts, source.path)
        except files.DAMAGE as error:
            raise InputError(f"{source.path}: cannot be read: {error}") from None
        try:
            grid = library.network.load(model)
        except library.PyPowsyblError as error:
            cause = " ".join(str(error).replace(scratch, "").split())[:400]
            hint = "; are all its profiles there, the boundary set too?" * (model.suffix == ".zip")
            raise InputError(f"{source.path}: PowSyBl cannot read it: {cause}{hint}") from None
        if model.suffix in (".raw", ".rawx"):
            refuse_dropped_equipment(model, source.path, len(grid.get_static_var_compensators()))
    return Loaded(grid, routes | routes_of(grid))


def _import_library(path: Path) -> Any:
    try:
        with contextlib.redirect_stderr(io.StringIO()):  # it remarks on extras of its own
            return import_module("pypowsybl")
    except ImportError:
        raise InputError(
            f"{path}: CGMES, PSS/E, UCTE and XIIDM files need an extra package; "
            "install it with: pip install 'gridtrack[powsybl]'"
        ) from None


def _is_archive(file: IO[bytes]) -> bool:
    return files.head_of(file).startswith(files.ZIP_SIGNATURE)


def _extension(source: Source) -> str:
    head = source.head.replace("\r", "\n")
    by_name = "raw" if source.path.suffix.lower() == ".raw" else ""
    return next((name for name, sign in _SIGNS.items() if sign.search(head)), by_name)


class _Unpacker:
    """Copies every model file of a folder or an archive, within one limit for them all."""

    def __init__(self, path: Path, scratch: Path) -> None:
        self._path, self._scratch = path, scratch
        self._parts: list[Path] = []
        self._unpacked_bytes = 0

    def unpack(self, source: Source, depth: int = 0) -> list[Path]:
        if source.content is None or _is_archive(source.content):
            for inner in self._contents(source) if depth < _DEEPEST_ARCHIVE else ():
                self.unpack(inner, depth + 1)
        elif extension := _extension(source):
            self._parts.append(part := self._scratch / f"grid_{len(self._parts)}.{extension}")
            with part.open("wb") as copy:
                if extension in _PLAIN_TEXT:
                    copy.write(whole_text(source.content, self._path).encode())
                else:
                    files.copy_up_to(source.content, copy, self._path, files.LARGEST_UNPACKED_BYTES)
        return self._parts

    def _contents(self, source: Source) -> Iterator[Source]:
        if source.content is None:
            for path in sorted(source.path.iterdir()):
                if path.is_file() and not files.is_litter(path.name):
                    with files.opened(path, files.LARGEST_UNPACKED_BYTES) as file:
                        self._count(files.size_of(file))
                        yield Source(path, file)
            return
        with zipfile.ZipFile(source.content) as archive:
            self._count(sum(member.file_size for member in archive.infolist()))
            for member in files.members(archive):
                with archive.open(member) as file:
                    yield Source(Path(member.filename), file)

    def _count(self, size_bytes: int) -> None:
        self._unpacked_bytes += size_bytes
        files.refuse_larger(self._path, self._unpacked_bytes, files.LARGEST_UNPACKED_BYTES)


def _as_one_file(parts: list[Path], path: Path) -> Path:
    profiles = [part for part in parts if part.suffix == f".{_CGMES}"]
    if not parts:
        raise InputError(f"{path}: it holds no CGMES, PSS/E, UCTE or XIIDM file")
    if len(parts) > max(len(profiles), 1):
        raise InputError(f"{path}: it holds several networks; give one of them")
    if not profiles:
        return parts[0]
    with zipfile.ZipFile(bundle := parts[0].with_name("grid.zip"), "w") as archive:
        for profile in profiles:
            archive.write(profile, profile.name)
    return bundle
