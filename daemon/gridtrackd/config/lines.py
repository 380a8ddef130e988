"""Finds the line that a problem is about. tomllib keeps no positions."""

import re
from pathlib import Path

_HEADING = re.compile(r"""\s*\[\[?\s*["']?([\w -]+?)["']?\s*(?:\.\s*([\w-]+)\s*)?\]\]?\s*(#.*)?$""")
_ASSIGNMENT = re.compile(r"""\s*["']?([\w -]+?)["']?\s*(?:\.\s*["']?([\w -]+?)["']?\s*)?=""")
# How problems begin: "[mqtt] port: …", "[[input]] 2 unknown key 'x'", "key 'host' belongs …".
_SUBJECT = re.compile(
    r"(?:(?:unknown section )?\[+(?P<section>[^]]+)\]+(?: (?P<number>\d+))? ?)?"
    r"(?:(?:unknown )?key '(?P<quoted>[^']*)'|(?P<key>\w+):)?"
)


def fold(name: str) -> str:
    return name.strip().lower().replace("-", "_")


class Lines:
    def __init__(self, path: Path, text: str) -> None:
        self._path = path
        # By section, its number among those of that name, and key; "" for the heading.
        self._lines: dict[tuple[str, int, str], int] = {}
        counts: dict[str, int] = {}
        section = ""
        for number, line in enumerate(text.split("\n"), 1):
            if heading := _HEADING.match(line[:1000]):
                section = fold(heading[1])
                counts[section] = counts.get(section, 0) + (not heading[2])
                self._lines.setdefault((section, counts[section], fold(heading[2] or "")), number)
            elif assignment := _ASSIGNMENT.match(line[:1000]):
                key, inner = fold(assignment[1]), fold(assignment[2] or "")
                self._lines[section, counts.get(section, 1), key] = number
                if not section:  # mqtt.port = 1, or mqtt = {port = 1}
                    self._lines.setdefault((key, 1, ""), number)
                    self._lines.setdefault((key, 1, inner), number)

    def place(self, problem: str) -> str:
        """The problem, after the file and the line of its key, or else of its section."""
        found = _SUBJECT.match(problem)
        assert found  # every part of it is optional
        section = found["section"] or "", int(found["number"] or 1)
        key = found["quoted"] or found["key"] or ""
        line = self._lines.get((*section, key)) or self._lines.get((*section, ""))
        is_in_file = line and "(from GRIDTRACK_" not in problem
        return f"{self._path}, line {line}: {problem}" if is_in_file else f"{self._path}: {problem}"
