"""The elements of a network file, with checked access to their fields."""

import json
import math
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from gridtrack.errors import InputError
from gridtrack.formats.problems import Problems

T = TypeVar("T")

_NO_LIMITS = (math.inf, -math.inf, "inf", "+inf", "-inf", sys.float_info.max, -sys.float_info.max)


def load_json(text: str, path: Path, within: str = "") -> dict[str, Any]:
    """A JSON object. `within` names the part of the file that holds the text, if not the whole."""
    place = f"{path}, {within}" if within else str(path)
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}"
        raise InputError(f"{place}, {where}: not valid JSON: {error.msg}") from None
    except RecursionError:
        raise InputError(f"{place}: the JSON is nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{place}: {error}") from None
    if not isinstance(document, dict):
        raise InputError(f"{place}: expected a JSON object")
    return document


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    merged: dict[str, Any] = {}
    for key, value in pairs:
        if merged.setdefault(key, value) is not value and merged[key] != value:
            raise ValueError(f"the key {key!r:.60} appears twice in one object")
    return merged


def as_id(value: object) -> str | None:
    """Both formats number their elements, and pandas may write 4 as 4.0."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else None


def tidy_name(text: str) -> str:
    """One line of printable text."""
    return " ".join("".join(char if char.isprintable() else " " for char in text).split())


@dataclass(frozen=True)
class Record:
    table: str
    id: str
    fields: Mapping[str, Any]

    def has(self, key: str) -> bool:
        value = self.fields.get(key)
        return value is not None and value == value

    def text(self, key: str) -> str:
        """A name or the like; empty where there is none, or it cannot be shown."""
        value = self.fields.get(key)
        return as_id(value) or (tidy_name(value) if isinstance(value, str) else "")

    def number(self, key: str, default: float | None = None) -> float:
        if not self.has(key):
            if default is None:
                raise InputError(f"{key} is missing")
            return default
        return _finite(key, self.fields[key])

    def positive(self, key: str, default: float | None = None) -> float:
        if (number := self.number(key, default)) <= 0:
            raise InputError(f"{key} {number:g} is not above zero")
        return number

    def limit(self, key: str, default: float) -> float:
        """A bound or a rating, which may be infinite."""
        unbounded = self.fields.get(key) in _NO_LIMITS
        return default if unbounded else self.number(key, default)

    def flag(self, key: str, default: bool | None = None) -> bool:
        if not self.has(key):
            if default is None:
                raise InputError(f"{key} is missing")
            return default
        if self.fields[key] not in (0, 1):
            raise InputError(f"{key} {self.fields[key]!r:.60} is not true or false")
        return bool(self.fields[key])

    def word(self, key: str, choices: Iterable[str], default: str | None = None) -> str:
        value = self.fields[key] if self.has(key) else default
        if value not in (choices := tuple(choices)):
            raise InputError(
                f"{key} {value!r:.60} is not one of {', '.join(filter(None, choices))}"
            )
        return str(value)

    def find(self, key: str, known: Mapping[str, T], noun: str) -> T:
        found = known.get(as_id(self.fields.get(key)) or "")
        if found is None:
            raise InputError(f"{key}: there is no {noun} {self.fields.get(key)!r:.60}")
        return found

    def changed(self, **fields: Any) -> "Record":
        return Record(self.table, self.id, {**self.fields, **fields})


def _finite(key: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e308:
        raise InputError(f"{key} {value!r:.60} is not a finite number")
    return float(value)


def for_each(records: Iterable[Record], problems: Problems, read: Callable[[Record], None]) -> None:
    """Read every record, and note each one's problem under its name."""
    for record in records:
        try:
            read(record)
        except InputError as error:
            problems.add(f"element {record.table} {record.id}", str(error))
        except ArithmeticError:
            problems.add(f"element {record.table} {record.id}", "its parameters are out of range")
