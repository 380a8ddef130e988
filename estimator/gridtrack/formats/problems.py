"""Gathers a file's problems, so that one run shows them all."""

from pathlib import Path

from gridtrack.errors import InputError

_MOST_LISTED = 20


class Problems:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._found: list[str] = []

    def add(self, place: str, cause: str) -> None:
        """Note a problem. Past the cap this raises, so a wholly wrong file is refused quickly."""
        if len(self._found) == _MOST_LISTED:
            raise InputError(*self._found, f"{self.path}: further problems are not listed")
        self._found.append(f"{self.path}, {place}: {cause}")

    def raise_any(self) -> None:
        if self._found:
            raise InputError(*self._found)
