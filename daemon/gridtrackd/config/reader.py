"""Fills typed sections from a TOML file and the environment, and collects every problem."""

import contextlib
import dataclasses
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args, get_origin, get_type_hints

import msgspec
from msgspec import inspect

from gridtrack.errors import InputError, suggestion
from gridtrack.formats.registry import is_network_file
from gridtrack.formats.source import open_source
from gridtrack.formats.text import read_text
from gridtrackd.config.lines import Lines, fold

ENVIRONMENT_PREFIX = "GRIDTRACK_"

_MUST_BE_READABLE = msgspec.Meta(description="a file that must exist")
InputFile = Annotated[Path, _MUST_BE_READABLE]
InputFileOrFolder = Annotated[Path, msgspec.Meta(description="a file or folder that must exist")]
_NETWORK_SECTION = re.compile(r"^\s*(\[\s*network\s*\]|network\s*[.=])", re.I | re.M)


class Secret(str):
    """Text that stays out of every repr, and so out of logs and tracebacks."""

    def __repr__(self) -> str:
        return "'***'"


class Section(msgspec.Struct, frozen=True):
    def problems(self) -> Iterator[str]:
        """What is wrong beyond each key's type, as "key: cause"."""
        return iter(())


@dataclasses.dataclass(frozen=True)
class _Override:
    variable: str
    text: str


Root = TypeVar("Root", bound=Section)


def is_config(path: Path) -> bool:
    """As against a network file. What is neither is taken for what its name suggests."""
    try:
        if path.suffix.lower() == ".toml" or path.is_fifo():  # looking would use up a pipe
            return True
        with open_source(path) as source:
            if _NETWORK_SECTION.search(source.head):
                return True
        return not (path.suffix.lower() == ".m" or is_network_file(path))
    except (InputError, OSError):
        return False  # reading it as a network gives the cause


def read_config(path: Path, root: type[Root], environment: Mapping[str, str]) -> Root:
    """A network file stands for a config that names it, and has the defaults."""
    if is_config(path):
        document = _parse_toml(text := read_text(path), path)
    else:
        text, document = "", {"network": {"case": str(path.absolute()), "standard_plan": True}}
    reader = _Reader(path, Lines(path, text))
    tables = reader.fold_keys(document, "")
    kinds = get_type_hints(root)
    optional = [name for name, kind in kinds.items() if type(None) in get_args(kind)]
    kinds |= {name: get_args(kinds[name])[0] for name in optional}
    for name in [name for name in tables if name not in kinds]:
        homes = [section for section, kind in kinds.items() if name in _keys_of(kind)]
        if homes and not isinstance(tables[name], dict):
            reader.note(f"key {name!r} belongs under [{'] or ['.join(homes)}]")
        else:
            reader.note(f"unknown section [{name}]{suggestion(name, kinds)}")
    overrides = reader.overrides(environment, kinds)
    sections: dict[str, Any] = {}
    for name, kind in kinds.items():
        if get_origin(kind) is tuple:
            listed = tables.get(name, [])
            sections[name] = tuple(
                reader.section(f"[[{name}]] {number}", get_args(kind)[0], table, {})
                for number, table in enumerate(listed if isinstance(listed, list) else [listed], 1)
            )
        elif name not in optional or name in tables or name in overrides:
            table = tables.get(name, {})
            sections[name] = reader.section(f"[{name}]", kind, table, overrides.get(name, {}))
    if reader.problems:
        raise InputError(*reader.problems)
    config = root(**sections)
    if problems := [reader.lines.place(problem) for problem in config.problems()]:
        raise InputError(*problems)
    return config


class _Reader:
    def __init__(self, path: Path, lines: Lines) -> None:
        self._path, self.lines = path, lines
        self.problems: list[str] = []

    def note(self, problem: str) -> None:
        self.problems.append(self.lines.place(problem))

    def fold_keys(self, table: dict[str, Any], place: str) -> dict[str, Any]:
        folded: dict[str, Any] = {}
        for typed, value in table.items():
            key = fold(typed)
            if key in folded:
                self.note(f"{place} {key}: given twice, in different spellings".lstrip())
            folded[key] = value
        return folded

    def overrides(
        self, environment: Mapping[str, str], kinds: dict[str, Any]
    ) -> dict[str, dict[str, _Override]]:
        found: dict[str, dict[str, _Override]] = {}
        plain = [name for name, kind in kinds.items() if get_origin(kind) is not tuple]
        for variable, text in environment.items():
            # Kubernetes sets GRIDTRACK_PORT and the like for a service of that name.
            if variable.startswith(ENVIRONMENT_PREFIX) and "__" in variable:
                section, _, key = variable.removeprefix(ENVIRONMENT_PREFIX).lower().partition("__")
                if section in plain:
                    found.setdefault(section, {})[key] = _Override(variable, text)
                else:
                    hint = suggestion(section, plain)
                    self.problems.append(f"{variable}: no section {section!r} to override{hint}")
        return found

    def section(self, place: str, kind: Any, table: Any, overrides: dict[str, _Override]) -> Any:
        if not isinstance(table, dict):
            self.note(f"{place} must be one section with keys under it")
            return None
        hints = _keys_of(kind)
        given = self.fold_keys(table, place) | overrides
        values = {}
        for key, value in given.items():
            source = f" (from {value.variable})" if isinstance(value, _Override) else ""
            if key not in hints:
                self.note(f"{place} unknown key {key!r}{source}{suggestion(key, hints)}")
                continue
            try:
                values[key] = self._value(kind, key, hints[key], value)
            except InputError as error:
                self.note(f"{place} {error}{source}")
        if not issubclass(kind, Section):
            return kind(**values)
        required = [entry.name for entry in msgspec.structs.fields(kind) if entry.required]
        for key in required:
            if key not in given:
                self.note(f"{place} {key}: is required")
        if not values.keys() >= set(required):
            return None
        section = kind(**values)
        for problem in section.problems():
            if problem.partition(":")[0] not in given.keys() - values.keys():
                self.note(f"{place} {problem}")
        return section

    def _value(self, kind: Any, key: str, hint: Any, given: Any) -> Any:
        errors = []
        for candidate in _readings_of(given.text if isinstance(given, _Override) else given):
            try:
                if not issubclass(kind, Section):  # it checks itself, and words its own errors
                    return getattr(kind(**{key: candidate}), key)
                value = msgspec.convert(candidate, hint, dec_hook=self._custom)
            except InputError as error:
                errors.append(error)
            except msgspec.ValidationError:
                shown = "the value" if Secret in get_args(hint) else repr(candidate)[:80]
                expected = _describe(inspect.type_info(hint))
                errors.append(InputError(f"{key}: {shown} is not {expected}"))
            else:
                is_folder = hint == InputFileOrFolder and os.path.isdir(value)  # noqa: PTH112
                if not is_folder and any(
                    one in (InputFile, InputFileOrFolder) for one in (hint, *get_args(hint))
                ):
                    _check_readable(key, value)
                return value
        raise errors[0]

    def _custom(self, kind: type, value: Any) -> Any:
        if not isinstance(value, str) or not value or "\0" in value:
            raise TypeError
        if kind is Secret:
            return Secret(value)
        try:
            return self._path.absolute().parent / Path(value.strip()).expanduser()
        except RuntimeError:  # ~name of no user
            raise TypeError from None


def _keys_of(kind: Any) -> dict[str, Any]:
    return {} if get_origin(kind) else get_type_hints(kind, include_extras=True)


def _readings_of(value: Any) -> Iterator[Any]:
    """The value, then what else its writer can have meant: "1883", "Full", protocol = 5."""
    yield value
    if isinstance(value, str):
        yield value.strip().lower()
        for text in (value, value.lower()):
            with contextlib.suppress(ValueError, RecursionError):
                yield tomllib.loads(f"value = {text}")["value"]
    elif isinstance(value, float) and value.is_integer():
        yield int(value)
    elif type(value) is int:
        yield str(value)


def _check_readable(key: str, path: Path) -> None:
    try:
        if not path.is_fifo():  # opening a pipe would use it up
            path.open("rb").close()
    except OSError as error:
        raise InputError(f"{key}: cannot read {path}: {error.strerror}") from None


def _describe(kind: inspect.Type) -> str:
    match kind:
        case inspect.Metadata():
            return _describe(kind.type)
        case inspect.UnionType():
            options = [part for part in kind.types if not isinstance(part, inspect.NoneType)]
            return " or ".join(map(_describe, options))
        case inspect.LiteralType():
            return f"one of {', '.join(map(repr, kind.values))}"
        case inspect.BoolType():
            return "true or false"
        case inspect.IntType() | inspect.FloatType():
            noun = "a whole number" if isinstance(kind, inspect.IntType) else "a number"
            if kind.le is None:
                return noun
            low = f"from {kind.ge:g}" if kind.gt is None else f"above {kind.gt:g} and up"
            return f"{noun} {low} to {kind.le:,.0f}"
        case inspect.DictType():
            return f"a table whose values are {_describe(kind.value_type)}"
        case inspect.CollectionType():
            return f"a list whose items are {_describe(kind.item_type)}"
    return "text"


_SYNTAX_HINTS = (
    (r"^[^#\"']*\xa0", "replace the no-break space with a plain one"),
    (r"[“”„‘’]", "use straight quotes"),
    (r'"[^"]*\\', "write a Windows path with / or in 'single quotes'"),
    (r"=\s*-?\d+,\d", "use a decimal point, not a comma"),
    (r"=\s*(True|False)\b", "write true and false in lower case"),
    (r"=\s*[^\s\"'\[{]", "put text in quotes"),
    (r"^\s*\w+\s*:", "write key = value"),
)


def _parse_toml(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: nested too deeply to be a config") from None
    except ValueError as error:
        # The line itself is not quoted: it may hold a password.
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1][:1000]
        hints = (f"; {hint}" for pattern, hint in _SYNTAX_HINTS if re.search(pattern, line))
        hint = "" if "overwrite" in str(error) else next(hints, "")
        raise InputError(f"{path}: not valid TOML: {error}{hint}") from None
