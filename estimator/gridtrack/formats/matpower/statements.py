"""Runs a case file's assignments. Nothing is executed, and what is not understood is refused."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gridtrack.formats.matpower.expressions import Evaluator, Matrix
from gridtrack.formats.matpower.scanner import NAME, STRING, Scanner

_HEADER = re.compile(r"[ \t]*(?:(\w+)|\[([\w \t,]*)\])[ \t]*=")
_TARGETS = re.compile(r"\[(?:[\w \t,~]|\.\.\.[^\n]*\n)*+\]")
_TEXT_OR_COMMENT = re.compile(rf"{STRING.pattern}|[%#][^\n]*")
_FIELDS = ("baseMVA", "bus", "gen", "branch", "dcline")
_BLOCKS = ("if", "for", "while", "switch", "try", "parfor")
_ENDS = ("end", "endif", "endfor", "endwhile", "endswitch", "endfunction")


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# MATPOWER's column numbers, in the order in which its functions return them.
_COLUMN_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
}


@dataclass(frozen=True)
class Field:
    """A field of the case, and the line on which each of its rows stands."""

    values: Matrix
    lines: list[int]
    line: int


class Case(NamedTuple):
    fields: dict[str, Field]  # those that describe the network
    other_fields: dict[str, int]  # the line of every other one that is not empty
    texts: dict[str, list[str]]  # those among them that are plain lists of text, such as names


def run_case(text: str, path: Path) -> Case:
    script = _Script(Scanner(text, path))
    try:
        with np.errstate(all="ignore"):
            script.run()
    except RecursionError:
        script.scanner.fail("brackets or blocks are nested too deeply")
    return Case(script.fields(), script.other_fields, script.texts)


def _texts(assignment: str) -> list[str]:
    """The items of `= {'a'; 'b'}`. Any other statement leaves no list to trust."""
    if not re.match(r"=\s*\{", assignment):
        return []
    quoted = [piece for piece in _TEXT_OR_COMMENT.findall(assignment) if piece[0] in "'\""]
    return [piece[1:-1].replace("''", "'") for piece in quoted]


class _Script:
    def __init__(self, scanner: Scanner) -> None:
        self.scanner = scanner
        self.evaluator = Evaluator(scanner)
        self.variables = self.evaluator.variables
        self.prefix = "mpc."
        self.origins: dict[str, tuple[list[int], int]] = {}
        self.other_fields: dict[str, int] = {}
        self.texts: dict[str, list[str]] = {}
        self.returned = False

    def fields(self) -> dict[str, Field]:
        return {
            field: Field(self.variables[name].astype(np.float64), *self.origins[name])
            for field in _FIELDS
            if (name := self.prefix + field) in self.variables and name in self.origins
        }

    def run(self) -> None:
        self._to_statement()
        start = self.scanner.at
        if self.scanner.match(NAME) == "function":
            self._header()
        else:
            self.scanner.at = start
        closing = self._block(active=True)
        if closing in ("else", "elseif"):
            self.scanner.fail(f"{closing} without if")
        if closing in _ENDS and self._to_statement() and self.scanner.match(NAME) != "function":
            self.scanner.fail("a statement follows the end of the function")

    def _header(self) -> None:
        header = _HEADER.match(self.scanner.text, self.scanner.at)
        if header is None:
            self.scanner.fail("this function returns no case")
        outputs = (header[1] or header[2]).replace(",", " ").split()
        # Version 1 of the format returns the matrices one by one.
        self.prefix = outputs[0] + "." if len(outputs) == 1 else ""
        self.scanner.skip_statement()

    def _to_statement(self) -> bool:
        while self.scanner.peek() in (";", ",", "\n"):
            self.scanner.at += 1
        return bool(self.scanner.peek())

    def _block(self, active: bool) -> str:
        """Run or pass over statements, and return the keyword that ends them."""
        scanner = self.scanner
        while self._to_statement():
            name = scanner.match(NAME)
            if name in (*_ENDS, "else", "elseif", "function"):
                return name
            running = active and not self.returned
            if name == "if" or (name in _BLOCKS and not running):
                self._conditional(running)
            elif not running:
                scanner.skip_statement()
            else:
                self._statement(name)
                if scanner.peek() not in (";", ",", "\n", ""):
                    scanner.fail("this statement is not supported")
        return ""

    def _conditional(self, active: bool) -> None:
        start, keyword = self.scanner.at, "elseif"
        while keyword in ("elseif", "else"):
            taken = active
            if keyword == "elseif" and active:
                condition = self.evaluator.expression()
                taken = bool(condition.size and condition.all())
            elif keyword == "elseif":
                self.scanner.skip_statement()
            keyword = self._block(taken)
            active = active and not taken
        if keyword not in _ENDS:
            self.scanner.at = start
            self.scanner.fail("this block has no end")

    def _statement(self, name: str) -> None:
        scanner = self.scanner
        field = name.removeprefix(self.prefix).split(".")[0]
        if name == "return":
            self.returned = True
        elif name == "define_constants":
            for columns in _COLUMN_FUNCTIONS.values():
                self._define(list(columns), columns)
        elif not name and (targets := scanner.match(_TARGETS)):
            scanner.expect("=")
            scanner.skip_blanks()
            names = re.findall(r"\w+|~", re.sub(r"\.\.\..*", "", targets))
            columns = _COLUMN_FUNCTIONS.get(scanner.match(NAME), {})
            if not 0 < len(names) <= len(columns):
                scanner.fail("this statement is not supported")
            self._define(names, columns)
        elif not name or name + "." == self.prefix or scanner.peek() not in ("=", "(", "{"):
            scanner.fail("this statement is not supported")
        elif self.prefix and name.startswith(self.prefix) and field not in _FIELDS:
            # Costs, names and the like. Using one in a later statement is an error.
            line, start = scanner.line, scanner.at
            scanner.skip_statement()
            if not re.fullmatch(r"=\s*\[\s*\]\s*", scanner.text[start : scanner.at]):
                self.other_fields.setdefault(field, line)
            self.texts[field] = _texts(scanner.text[start : scanner.at])
        elif scanner.accept("="):
            self._assign(name)
        elif name in self.variables and scanner.accept("("):
            self._assign_part(name)
        else:
            scanner.fail("this statement is not supported")

    def _define(self, names: list[str], columns: dict[str, int]) -> None:
        for name, number in zip(names, columns.values(), strict=False):
            self.variables[name] = np.array([[float(number)]])

    def _assign(self, name: str) -> None:
        scanner = self.scanner
        line = scanner.line
        is_text = scanner.peek() == "{" or STRING.match(scanner.text, scanner.at)
        if is_text and name.removeprefix(self.prefix) not in _FIELDS:
            scanner.skip_statement()
            self.variables.pop(name, None)
            return
        value = self.variables[name] = self.evaluator.expression()
        literal = self.evaluator.last_literal
        lines = literal[1] if literal and literal[0] is value else [line] * len(value)
        self.origins[name] = lines, line

    def _assign_part(self, name: str) -> None:
        rows, columns = self.evaluator.subscripts(self.variables[name])
        self.scanner.expect("=")
        value, shape = self.evaluator.expression(), (len(rows), len(columns))
        if 1 in shape and value.shape == shape[::-1]:
            value = value.T
        if value.size != 1 and value.shape != shape:
            self.scanner.fail("the two sides differ in size")
        changed = self.variables[name].astype(np.result_type(self.variables[name], value))
        changed[np.ix_(rows, columns)] = value
        self.variables[name] = changed
