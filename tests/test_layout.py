"""Rules of the layout that the import contracts cannot state."""

import ast

from tests.support.paths import ROOT


def imported_by(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)


def test_tests_and_benchmarks_share_only_the_support_folder():
    of_tests, of_benchmarks = set(imported_by("tests")), set(imported_by("benchmarks"))
    assert not {name for name in of_tests if name.startswith("benchmarks")}
    shared = {name for name in of_tests | of_benchmarks if name.startswith("tests.")}
    assert shared and all(name.startswith("tests.support.") for name in shared)
