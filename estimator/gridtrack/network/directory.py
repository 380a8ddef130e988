"""What people call things: an id, or a name that only one thing has."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

from gridtrack.errors import InputError, suggestion

_MOST_NAMESAKES_SHOWN = 5


class Directory:
    """Looks up an id first, then a name. Case and padding count only to tell two ids apart.

    A name that is a number is not used: beside ids that are other numbers, it would hide a table
    that counts from the wrong end.
    """

    def __init__(self, noun: str, ids: Sequence[str], names: Sequence[str]) -> None:
        self.noun, self.ids, self._names = noun, ids, names
        self.index = {one: at for at, one in enumerate(ids)}

    def get(self, text: str) -> int | None:
        """None where nothing is called so; an error where several things are."""
        found = self._matches(text)
        if len(found) > 1:
            ids = ", ".join(repr(self.ids[at]) for at in found[:_MOST_NAMESAKES_SHOWN])
            raise InputError(f"{self.noun} {text!r:.60} is ambiguous; give one of the ids {ids}")
        return found[0] if found else None

    def find(self, text: str) -> int:
        if (found := self.get(text)) is None:
            raise InputError(f"unknown {self.noun} {text!r:.60}{self.hint(text)}")
        return found

    def hint(self, text: str) -> str:
        return suggestion(text, [*self.ids, *filter(_is_name, self._names)])

    def label(self, at: int) -> str:
        """The name, else the id; both where the name alone would not find it."""
        name = self._names[at]
        if not _is_name(name):
            return self.ids[at].strip()
        return name if self._matches(name) == [at] else f"{name} ({self.ids[at].strip()})"

    def _matches(self, text: str) -> list[int]:
        if text in self.index:
            return [self.index[text]]
        key = _key(text)
        return self._by_id.get(key) or self._by_name.get(key, [])

    @cached_property
    def _by_id(self) -> dict[str, list[int]]:
        return _grouped([_key(one) for one in self.ids])

    @cached_property
    def _by_name(self) -> dict[str, list[int]]:
        return _grouped([_key(name) if _is_name(name) else "" for name in self._names])


def _is_name(name: str) -> bool:
    return bool(name) and not name.isdecimal()


def _key(text: str) -> str:
    return " ".join(text.split()).casefold()


def _grouped(keys: list[str]) -> dict[str, list[int]]:
    groups = defaultdict(list)
    for at, key in enumerate(keys):
        if key:
            groups[key].append(at)
    return dict(groups)
