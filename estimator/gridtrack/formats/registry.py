"""The formats of network files. A new one is a folder and a row of `_FORMATS`."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from gridtrack.errors import InputError
from gridtrack.formats.matpower.reader import is_matpower, read_matpower
from gridtrack.formats.meters import Embedded
from gridtrack.formats.pandapower.reader import is_pandapower, read_pandapower
from gridtrack.formats.power_grid_model.reader import is_power_grid_model, read_power_grid_model
from gridtrack.formats.powsybl.loading import is_powsybl
from gridtrack.formats.powsybl.reader import read_powsybl
from gridtrack.formats.problems import Note
from gridtrack.formats.source import Source, open_source


class Format(NamedTuple):
    name: str
    recognises: Callable[[Source], bool]
    read: Callable[[Source, Note], Embedded]


_FORMATS = (
    Format("CGMES, PSS/E, UCTE or XIIDM", is_powsybl, read_powsybl),
    Format("pandapower JSON", is_pandapower, read_pandapower),
    Format("power-grid-model JSON", is_power_grid_model, read_power_grid_model),
    Format("a MATPOWER case", is_matpower, read_matpower),
)


def read_source(source: Source, note: Note) -> Embedded:
    for candidate in _FORMATS:
        if candidate.recognises(source):
            return candidate.read(source, note)
    if source.is_json:
        raise InputError(
            f"{source.path}: this JSON is neither a pandapower net nor power-grid-model input"
        )
    text = source.text
    line = text[: len(text) - len(text.lstrip())].count("\n") + 1
    names = ", nor ".join(candidate.name for candidate in reversed(_FORMATS))
    raise InputError(f"{source.path}, line {line}: this is not {names}")


def is_network_file(path: Path) -> bool:
    """Whether it is meant as one, sound or not."""
    with open_source(path) as source:
        return source.is_json or any(candidate.recognises(source) for candidate in _FORMATS)
