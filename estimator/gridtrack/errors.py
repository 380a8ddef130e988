"""The error that bad input raises, and the wording that helps to mend it."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A file, option or reading cannot be used. Each problem names its place and cause."""

    def __init__(self, *problems: str) -> None:
        super().__init__("\n".join(problems))
        self.problems = problems


def suggestion(typed: str, known: Iterable[str]) -> str:
    """Return "; did you mean 'x'?" for the closest known name, or nothing if none is close."""
    by_folded = {name.casefold(): name for name in known}
    closest = difflib.get_close_matches(typed.casefold()[:100], by_folded, n=1)
    return f"; did you mean {by_folded[closest[0]]!r}?" if closest else ""
