"""No command overwrites a file."""

import os
from collections.abc import Iterable
from pathlib import Path

from gridtrack.errors import InputError


def refuse_existing(paths: Iterable[Path]) -> None:
    if taken := [path for path in paths if os.path.lexists(path)]:
        raise InputError(*(f"{path}: exists already, and is left as it is" for path in taken))
