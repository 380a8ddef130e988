"""A cursor over MATLAB source that knows its line."""

import re
from pathlib import Path
from typing import NoReturn

from gridtrack.errors import InputError

NAME = re.compile(r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*", re.ASCII)
STRING = re.compile(r"""'(?:[^'\n]|'')*+'|"[^"\n]*\"""")

_BLANK = re.compile(r"(?:[ \t\xa0]+|\.\.\.[^\n]*\n?|[%#][^\n]*)*+")
_BLOCK_MARK = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
# A quote straight after a value transposes it; anywhere else it opens a string.
_PIECE = re.compile(
    rf"""\.\.\.[^\n]*\n?|[%#][^\n]*|(?<![\w)\]}}.'])(?:{STRING.pattern})"""
    r"""|(?:[^][(){}'"%#;,\n.]|\.(?!\.\.))++|[\s\S]"""
)
_INSIDE_BRACKETS = re.compile(r"""[^][(){}'"%#]*+""")


class Scanner:
    def __init__(self, text: str, path: Path) -> None:
        self.text = _without_block_comments(text) + "\n"
        self.path = path
        self.at = 0
        self._counted_to, self._line = 0, 1

    @property
    def line(self) -> int:
        if self.at >= self._counted_to:
            self._line += self.text.count("\n", self._counted_to, self.at)
        else:
            self._line -= self.text.count("\n", self.at, self._counted_to)
        self._counted_to = self.at
        return self._line

    def fail(self, cause: str) -> NoReturn:
        self.at = min(self.at, len(self.text) - 1)
        start, end = self.text.rfind("\n", 0, self.at) + 1, self.text.find("\n", self.at)
        source = " ".join(self.text[start:end].split())[:100]
        raise InputError(f"{self.path}, line {self.line}: {cause}: {source!r}")

    def skip_blanks(self) -> bool:
        """Pass spaces, comments and continuations, and say whether there were any."""
        before = self.at
        self.match(_BLANK)
        return self.at > before

    def match(self, pattern: re.Pattern[str]) -> str:
        """Consume and return what the pattern matches right here; empty if nothing."""
        found = pattern.match(self.text, self.at)
        if found is None:
            return ""
        self.at = found.end()
        return found[0]

    def peek(self) -> str:
        """The next character that counts; empty at the end of the file."""
        self.skip_blanks()
        return self.text[self.at : self.at + 1]

    def accept(self, symbol: str) -> bool:
        self.skip_blanks()
        found = self.text.startswith(symbol, self.at)
        self.at += len(symbol) * found
        return found

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            self.fail(f"expected {symbol!r}")

    def skip_statement(self) -> None:
        start, depth = self.at, 0
        while self.at < len(self.text):
            if depth == 0 and self.text[self.at] in ";,\n":
                return
            piece = self.match(_PIECE)
            depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
            if depth < 0:
                self.fail("a bracket closes that was not opened")
            if depth:
                self.match(_INSIDE_BRACKETS)
        if depth:
            self.at = start
            self.fail("a bracket is not closed")


def _without_block_comments(text: str) -> str:
    if "%{" not in text and "#{" not in text:
        return text
    kept, start, depth = [], 0, 0
    for mark in _BLOCK_MARK.finditer(text):
        if mark[1] == "{":
            if depth == 0:
                kept.append(text[start : mark.start()])
                start = mark.start()
            depth += 1
        elif depth:
            depth -= 1
            if depth == 0:
                kept.append("\n" * text.count("\n", start, mark.end()))
                start = mark.end()
    return "".join(kept) + ("" if depth else text[start:])
