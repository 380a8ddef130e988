"""Evaluates the MATLAB arithmetic found in case files. Every value is a real matrix."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from gridtrack.arrays import Floats, Ints
from gridtrack.formats.matpower.scanner import NAME, Scanner

Matrix = np.ndarray[Any, Any]  # two-dimensional, of floats or, from comparisons, of booleans

_MOST_ELEMENTS = 20_000_000
_NUMBER = re.compile(r"(?:\d+(?:\.(?![*/^]|\.\.)\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?", re.ASCII)
_OPERATOR = re.compile(r"\|\|?|&&?|[<>=~]=|[<>:+-]|\.?[*/^]")
_PLAIN_ROW = re.compile(r"([-+0-9.eE \t,]++)(?:;[ \t]*+)?(?:%[^\n]*+)?\n")
_TRANSPOSE = re.compile(r"\.?'")
_UNARY_RANK = 7
_BINARY: dict[str, tuple[int, Callable[[Matrix, Matrix], Matrix]]] = {
    **dict.fromkeys(("|", "||"), (1, np.logical_or)),
    **dict.fromkeys(("&", "&&"), (2, np.logical_and)),
    "==": (3, np.equal),
    "~=": (3, np.not_equal),
    "<": (3, np.less),
    "<=": (3, np.less_equal),
    ">": (3, np.greater),
    ">=": (3, np.greater_equal),
    "+": (5, np.add),
    "-": (5, np.subtract),
    **dict.fromkeys(("*", ".*"), (6, np.multiply)),
    **dict.fromkeys(("/", "./"), (6, np.divide)),
    **dict.fromkeys(("^", ".^"), (8, np.power)),
}
_RANGE_RANK = 4
_CONSTANTS = {"pi": math.pi, "true": True, "false": False}
_CONSTANTS |= {"Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan}
_FUNCTIONS: dict[str, Callable[[Matrix], Matrix]] = {
    "abs": np.abs,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "isinf": np.isinf,
    "isnan": np.isnan,
    "find": lambda x: (np.flatnonzero(x.T) + 1.0).reshape((1, -1) if len(x) == 1 else (-1, 1)),
}


class Evaluator:
    """Reads one expression at the scanner's position, and computes it on the way."""

    def __init__(self, scanner: Scanner) -> None:
        self.scanner = scanner
        self.variables: dict[str, Matrix] = {}
        self.last_literal: tuple[Matrix, list[int]] | None = None  # with each row's line
        self._ends: list[int] = []  # what `end` means inside subscripts

    def expression(self, rank: int = 0, in_row: bool = False) -> Matrix:
        """An expression whose operators bind tighter than `rank`."""
        scanner = self.scanner
        left = self._operand(in_row)
        while True:
            before = scanner.at
            spaced = scanner.skip_blanks()
            symbol = scanner.match(_OPERATOR)
            own_rank = _BINARY[symbol][0] if symbol in _BINARY else _RANGE_RANK
            # Between brackets `1 -2` is two elements, while `1 - 2` and `1-2` are one.
            starts_element = (
                in_row and spaced and symbol in ("+", "-") and scanner.text[scanner.at] not in " \t"
            )
            if not symbol or own_rank <= rank or starts_element:
                scanner.at = before
                return left
            right = self.expression(own_rank, in_row)
            if symbol == ":":
                left = self._range(left, right, in_row)
            else:
                left = self._apply(symbol, left, right)

    def subscripts(self, matrix: Matrix) -> tuple[Ints, Ints]:
        """The rows and columns named after an opening parenthesis, counted from 0."""
        rows = self._subscript(matrix.shape[0])
        if not self.scanner.accept(","):
            self.scanner.fail("only subscripts of the form (rows, columns) are supported")
        columns = self._subscript(matrix.shape[1])
        self.scanner.expect(")")
        self._limit(len(rows) * len(columns))
        return rows, columns

    def _subscript(self, length: int) -> Ints:
        if self.scanner.accept(":"):
            return np.arange(length)
        self._ends.append(length)
        chosen = self.expression().T.ravel()
        self._ends.pop()
        if chosen.dtype == np.bool_:
            chosen = np.flatnonzero(chosen) + 1
        if not np.all((chosen >= 1) & (chosen <= length) & (chosen == np.floor(chosen))):
            self.scanner.fail(f"a subscript is not a whole number from 1 to {length}")
        return chosen.astype(np.int64) - 1

    def _operand(self, in_row: bool) -> Matrix:
        scanner = self.scanner
        if (sign := scanner.peek()) in ("-", "+", "~"):
            scanner.at += 1
            # In 2^-1^2 the sign belongs to the exponent alone.
            is_exponent = scanner.text[max(scanner.at - 9, 0) : scanner.at - 1].rstrip()[-1:] == "^"
            value = self.expression(_UNARY_RANK + is_exponent, in_row)
            return value == 0 if sign == "~" else value * (-1.0 if sign == "-" else 1.0)
        if number := scanner.match(_NUMBER):
            value = np.array([[float(number.lower().replace("d", "e"))]])
        elif name := scanner.match(NAME):
            value = self._named(name, in_row)
        elif scanner.accept("("):
            value = self.expression()
            scanner.expect(")")
        elif scanner.accept("["):
            value = self._literal()
        else:
            scanner.fail("expected a number")
        while scanner.match(_TRANSPOSE):
            value = value.T
        return value

    def _named(self, name: str, in_row: bool) -> Matrix:
        scanner = self.scanner
        called = (scanner.text[scanner.at] == "(" or not in_row) and scanner.accept("(")
        if name in self.variables:
            value = self.variables[name]
            return value[np.ix_(*self.subscripts(value))] if called else value
        if called and name in _FUNCTIONS:
            argument = self.expression().astype(np.float64)
            scanner.expect(")")
            return self._real(_FUNCTIONS[name](argument), argument)
        if not called and name in _CONSTANTS:
            return np.array([[_CONSTANTS[name]]])
        if called or name != "end" or not self._ends:
            scanner.fail(f"{name!r:.60} is not a number, a variable or a supported function")
        return np.array([[float(self._ends[-1])]])

    def _apply(self, symbol: str, left: Matrix, right: Matrix) -> Matrix:
        scalars = (left.size == 1, right.size == 1)
        by_element = {"*": any(scalars), "/": scalars[1], "^": all(scalars)}
        if not by_element.get(symbol, True):
            self.scanner.fail(f"{symbol} between matrices is not supported")
        if not any(scalars) and left.shape != right.shape:
            self.scanner.fail("the sizes of two matrices do not agree")
        result = _BINARY[symbol][1](left.astype(np.float64), right.astype(np.float64))
        return self._real(result, left + 0.0 + right) if "^" in symbol else result

    def _real(self, result: Matrix, argument: Matrix) -> Matrix:
        if np.isnan(result).any() and not np.isnan(argument).any():
            self.scanner.fail("the result is not a real number")
        return result

    def _range(self, first: Matrix, second: Matrix, in_row: bool) -> Floats:
        step, last = np.ones((1, 1)), second
        if self.scanner.text[self.scanner.at] == ":" or (not in_row and self.scanner.peek() == ":"):
            self.scanner.at += 1
            step, last = second, self.expression(_RANGE_RANK, in_row)
        if any(part.size != 1 or not np.isfinite(part).all() for part in (first, step, last)):
            self.scanner.fail("a range needs finite numbers")
        start, stride = float(first.item()), float(step.item())
        count = max((last.item() - start) / stride + 1 + 1e-10, 0) if stride else 0
        self._limit(count)
        return (start + stride * np.arange(int(count), dtype=np.float64))[None, :]

    def _literal(self) -> Matrix:
        """A matrix after its opening bracket. Rows of plain numbers bypass the parser."""
        scanner = self.scanner
        blocks: list[list[list[float]] | Matrix] = []
        lines: list[int] = []
        width = 0
        while True:
            start, line = scanner.at, scanner.line
            row: list[float] | Matrix | None = self._plain_row()
            if row is None:
                if scanner.accept("]"):
                    break
                if scanner.accept(";") or scanner.accept("\n"):
                    continue
                row = self._computed_row()
            height, length = (1, len(row)) if isinstance(row, list) else row.shape
            if not height * length:
                continue
            if width and length != width:
                scanner.at = start
                scanner.fail(f"this row has {length} columns and those above have {width}")
            width = length
            lines += [line] * height
            self._limit(len(lines) * width)
            if not isinstance(row, list):
                blocks.append(row)
            elif blocks and isinstance(blocks[-1], list):
                blocks[-1].append(row)
            else:
                blocks.append([row])
        matrix = np.vstack([np.array(block) for block in blocks]) if blocks else np.empty((0, 0))
        self.last_literal = matrix, lines
        return matrix

    def _plain_row(self) -> list[float] | None:
        found = _PLAIN_ROW.match(self.scanner.text, self.scanner.at)
        if found is None:
            return None
        try:
            row = list(map(float, found[1].replace(",", " ").split()))
        except ValueError:
            return None
        self.scanner.at = found.end()
        return row

    def _computed_row(self) -> Matrix:
        scanner = self.scanner
        parts, size = [], 0
        while scanner.peek() not in ("]", ";", "\n"):
            if not scanner.peek():
                scanner.fail("the file ends inside a matrix")
            part = self.expression(in_row=True)
            if scanner.text[scanner.at] not in " \t\xa0,;]\n%#" and not scanner.skip_blanks():
                scanner.fail("expected a number")
            scanner.accept(",")
            if part.size:
                parts.append(part)
                size += part.size
                self._limit(size)
        if len({len(part) for part in parts}) > 1:
            scanner.fail("the sizes of two matrices do not agree")
        return np.hstack(parts) if parts else np.empty((0, 0))

    def _limit(self, elements: float) -> None:
        if elements > _MOST_ELEMENTS:
            self.scanner.fail(f"a matrix has more than {_MOST_ELEMENTS:,} elements")
