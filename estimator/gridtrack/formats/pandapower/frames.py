"""The tables of a file from pandapower's `to_json`, read as plain data."""

from collections import defaultdict
from pathlib import Path
from typing import Any

from gridtrack.errors import InputError
from gridtrack.formats.records import Record, as_id, load_json

Tables = defaultdict[str, list[Record]]

# No equipment in these, and their indices need not be numbers.
_PASSED_OVER = ("controller", "group", "output_writer", "protection", "poly_cost", "pwl_cost")


def unpack_net(document: dict[str, Any], path: Path) -> tuple[Record, Tables]:
    """The net's own settings, and its tables by name."""
    net = document.get("_object", document)
    if isinstance(net, str):
        net = load_json(net, path, "the net")
    if not isinstance(net, dict):
        raise InputError(f"{path}: the pandapower net is not a JSON object")
    settings: dict[str, Any] = {}
    tables: Tables = defaultdict(list)
    for name, entry in net.items():
        if not isinstance(entry, dict) or "_object" not in entry:
            settings[name] = entry
        elif entry.get("_class") not in ("DataFrame", "GeoDataFrame"):
            settings[name] = entry["_object"]  # a NumPy number, for one
        elif _describes_network(name):
            tables[name] = _records(name, entry["_object"], path)
    if damaged := [name for name in settings if f"res_{name}" in net]:
        raise InputError(*(f"{path}: {name} is not a table" for name in damaged))
    return Record("net", "settings", settings), tables


def _describes_network(name: str) -> bool:
    is_result = name.startswith(("res_", "_")) and name != "res_bus"
    return not (is_result or name == "line_geodata" or name in _PASSED_OVER)


def _records(name: str, packed: object, path: Path) -> list[Record]:
    frame = load_json(packed, path, f"table {name}") if isinstance(packed, str) else packed
    if isinstance(frame, dict):
        columns, index, rows = (frame.get(key) for key in ("columns", "index", "data"))
        if (
            isinstance(columns, list)
            and isinstance(index, list)
            and isinstance(rows, list)
            and len(index) == len(rows)
            and all(isinstance(row, list) and len(row) == len(columns) for row in rows)
        ):
            keys = [str(column) for column in columns]
            return [
                Record(name, as_id(label) or repr(label), dict(zip(keys, row, strict=True)))
                for label, row in zip(index, rows, strict=True)
            ]
    raise InputError(f"{path}, table {name}: expected matching columns, index and data")
