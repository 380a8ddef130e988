"""Gathers a file's problems, so that one run shows them all; and passes on notes about it."""

import warnings
from collections.abc import Callable
from pathlib import Path

from gridtrack.errors import InputError

_MOST_LISTED = 20

Note = Callable[[str], None]  # takes a sentence on what a reader passed over or assumed


class InputNote(UserWarning):
    """A note on a file, for a caller that gave the reader no `note` to call."""


def warn(text: str) -> None:
    warnings.warn(text, InputNote, stacklevel=2)


def ignore(text: str) -> None:
    """For a file that is read a second time."""


class Problems:
    def __init__(self, path: Path | str) -> None:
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
