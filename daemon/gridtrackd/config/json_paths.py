"""Paths into JSON, such as `meter.phases[0]["u.rms"]`, and name templates made of them."""

import re
from typing import Any

JsonPath = tuple[str, ...]
MISSING: Any = object()

_STEP = re.compile(r"""\.([^.\[\]]+)|\[(\d+)\]|\["([^"]*)"\]|\['([^']*)'\]""")
_PLACEHOLDER = re.compile(r"\{([^{}]*)\}")


def parse_path(text: str) -> JsonPath:
    """The keys and list positions along a path. `$` is the whole document."""
    rest = text.strip()
    if rest == "$" or rest.startswith(("$.", "$[")):
        rest = rest[1:]
    elif not rest.startswith("["):
        rest = f".{rest}"
    if _STEP.sub("", rest):
        raise ValueError(f"{text!r} is not a path such as a.b[0].c")
    return tuple("".join(groups) for groups in _STEP.findall(rest))


def follow(document: Any, path: JsonPath) -> Any:
    """The value at a path, or `MISSING`."""
    for step in path:
        if isinstance(document, dict):
            document = document.get(step, MISSING)
        elif isinstance(document, list) and step.isdecimal() and int(step[:9]) < len(document):
            document = document[int(step[:9])]
        else:
            return MISSING
    return document


class Template:
    """Text with `{path}` for a value of the record, and `{2}` for the topic's second level."""

    def __init__(self, text: str) -> None:
        pieces = _PLACEHOLDER.split(text)
        if set("".join(pieces[::2])) & set("{}") or "0" in pieces[1::2]:
            raise ValueError(f"{text!r} needs matching braces around a path or a level from 1")
        self._literals = pieces[::2]
        self._places = [int(p) if p.isdecimal() else parse_path(p) for p in pieces[1::2]]

    def fill(self, levels: list[str], record: Any) -> str | None:
        """None where the topic or record lacks a part."""
        text = self._literals[0]
        for place, literal in zip(self._places, self._literals[1:], strict=True):
            if isinstance(place, int):
                part = levels[place - 1] if place <= len(levels) else MISSING
            else:
                part = follow(record, place)
            if type(part) not in (str, int):
                return None
            text += f"{part}{literal}"
        return text
