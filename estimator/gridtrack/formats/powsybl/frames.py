"""pypowsybl's data frames as records."""

from typing import Any

from gridtrack.formats.records import Record


def records(frame: Any, table: str) -> list[Record]:
    """Each under the first level of the frame's index; the other levels are fields."""
    key = frame.index.names[0]
    return [Record(table, str(row[key]), row) for row in frame.reset_index().to_dict("records")]


def elements(grid: Any, table: str) -> list[Record]:
    return records(getattr(grid, f"get_{table}")(all_attributes=True), table.removesuffix("s"))


def by_id(grid: Any, table: str) -> dict[str, Record]:
    return {record.id: record for record in elements(grid, table)}
